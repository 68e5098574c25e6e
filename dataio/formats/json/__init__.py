"""JSON Lines and JSON arrays.

Start with `reader.py`, and then `scanner.py`, which checks each line and finds the wanted fields in
steps from `tokens.py`, with a short cut in `template.py`. `as_lines.py` first rewrites any other
layout as lines. `containers.py` takes arrays and objects apart: for `items.py`, where each item is
a key, and for `nested_keys.py`, where the whole value is. `to_arrow.py` converts whole records.
"""
