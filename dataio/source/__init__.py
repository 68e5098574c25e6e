"""Files as a source of blocks. Read `file_source.py` first.

There are three steps. `survey.py` takes a quick look at the input before a job starts.
`planning.py` cuts it into splits. `reading.py` reads one split, once for each pass, and
`batching.py` turns its records into batches of keys. `opening.py` is where jobs come in.
"""
