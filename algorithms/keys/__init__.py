"""The way from a value to its canonical bytes, and from those to its id.

Read `canonical.py` first, and then `hashing.py`. `rules.py` lists the steps that a user may put
between the two, which `tokens`, `lower_case` and `normal_form` carry out on many keys at once.
"""
