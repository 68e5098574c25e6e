"""A result, or a folder of nightly results, as one self-contained HTML page.

Start with `contents.py`, which chooses the sections for a folder. `result_page.py` draws one
result and `nightly_page.py` a nightly job's days, out of the parts in `markup.py` and `charts.py`.
"""
