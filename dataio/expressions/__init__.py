"""The SQL expressions of `where` and `define`, which DuckDB parses and evaluates.

Read `expressions.py` first: it holds what the user wrote, as syntax trees from `syntax.py` that
`safety.py` has checked. CSV and JSON have no types, so `inference.py` decides from each use of a
column how to read it, and `readings.py` reads it so. `formula.py` evaluates one tree on a batch,
by way of `comparison.py` if it only compares a column with a constant.

DuckDB is imported only once a job has an expression.
"""
