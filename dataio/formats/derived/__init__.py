"""A file of any format, as `where` and `define` show it.

`reader.py` wraps the format's own reader. It gets the columns that expressions name from
`inputs.py`, and applies the expressions to them with `evaluation.py`.
"""
