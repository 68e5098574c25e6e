"""Parquet, Arrow and ORC, and the data files of lakehouse tables (Delta and Iceberg).

Start with `reader.py`, which the three formats share, and then `orc.py`, the smallest of them.
Arrow decodes them all, except that `parquet_strings.py` decodes large columns of strings itself.
`table_reader.py` reads a file by its lakehouse table's schema, through `projection.py`.
"""
