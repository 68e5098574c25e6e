"""From Arrow columns to keys.

A value is first *spelled*: written as the canonical bytes that are hashed, so that equal values
are one key in every format. Read `spelling.py` first. `record_keys.py` then applies the key rules,
through `extraction.py`. `weights.py` and `ranks.py` read spelled columns as numbers, and
`ordering.py` sorts rows by them.
"""
