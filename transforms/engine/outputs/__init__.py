"""What is made of the counts: rows, records, top keys and sketches.

The passes keep no keys, so an output reads the blocks again. Each is a Consumer of blocks whose
records carry their key's count: read `consumer.py` first. `reread.py` runs a consumer after the
passes, and `drafts.py` runs it during pass 2 to spare that read. `top_keys.py` is a small example.
"""
