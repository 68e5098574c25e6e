"""The data layer: files in and out, with Arrow. Nothing here needs Beam for a local path.

An input is described by `model/files.py`, and read through `source/file_source.py`. Start with
those two. On the way, `discovery/` lists its files, `storage/` fetches their bytes, `formats/`
finds their records, and `keys/` turns those into keys. `results/` publishes what a job writes.
`expressions/` has the SQL of `where` and `define`, and `values/` reads numbers and times in text.
"""
