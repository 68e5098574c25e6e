"""Lakehouse tables, whose log says which files are live: Delta, Iceberg and Spark's streams.

Read `table_formats.py` first, which recognises them. Each of the other files reads one format's
log into a `Snapshot`. "Table" in this package always means a lakehouse table.
"""
