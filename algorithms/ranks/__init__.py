"""Which record of a key stays, where that is not simply the first.

Read `ranks.py` first. `claims.py` settles the few keys that collided.
"""
