"""CSV and TSV.

Start with `reader.py`. It has `dialect.py` work out a file's delimiter and header, and `scanner.py`
find the fields. `joined.py` reads many tiny files as one.
"""
