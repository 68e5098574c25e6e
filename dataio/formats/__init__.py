"""Each file format's reader and writer.

Start with `common/reader.py`, the interface of a reader, and then `detection.py`, which picks one
for a file. Each family of formats has a folder of its own. The other modules here serve them all:

- `row_writers.py` writes the `(key, count)` rows of a count.
- `record_writers.py` writes whole records in the format that they came in. `added_columns.py` and
  `replaced_field.py` edit them on the way.
- `to_arrow.py` and `from_arrow.py` convert records from one format to another.
"""
