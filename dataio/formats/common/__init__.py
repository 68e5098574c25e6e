"""What all formats share.

Start with `reader.py`, the interface of a reader. `columns.py` finds the columns that a user named
in a file, and `rows.py` holds the rows on their way to a writer. `compression.py` decompresses, and
`signatures.py` says what a file is when it cannot be read.
"""
