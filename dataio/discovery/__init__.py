"""Which files an input stands for. `docs/folders.md` gives the rules.

Read `listing.py` first. It has `walk.py` follow a path or glob, `result_files.py` tell freqbeam's
own files from data, `hugging_face.py` pick a dataset's files, and `snapshots.py` a lakehouse
table's.
"""
