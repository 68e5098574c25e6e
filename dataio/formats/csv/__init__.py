"""CSV and TSV.

Start with `reader.py`. It has `dialect.py` work out a file's delimiter and header, and `scanner.py`
find the fields. `cutting.py` finds where a part of a file begins, and `joined.py` reads many tiny
files as one.
"""
