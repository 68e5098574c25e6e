"""How values become bytes, to be shuffled or stored.

Read `wire.py` first. `structs` and `envelope` build on its varints. `codes` and `packing` hold the
bit-level codes for cells and counts, and `snappy` is a decoder that the Parquet reader uses.
"""
