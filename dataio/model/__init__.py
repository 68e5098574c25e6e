"""The values that the data layer passes around.

Read `files.py` first: it holds the options of an input. `block_source.py` is all that the engine
asks of an input, and `batch.py` is what it gets back.
"""
