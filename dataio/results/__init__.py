"""Result folders: staging their files, publishing them whole, and opening them.

Read `publish.py` first. It publishes a local folder in one step through `swap.py`, and any other
file by file through `journal.py` and `sweep.py`. `manifest.py` reads and writes `summary.json`.
"""
