"""Avro object container files.

Start with `reader.py`. It takes blocks from `container.py`, turns the schema (`schema.py`) into a
short program (`program.py`), runs that over the records (`scanner.py`), and spells the values that
it found (`values.py`). `to_arrow.py` converts whole records, and the two writers make Avro files.
"""
