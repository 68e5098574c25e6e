"""The counting passes as Beam stages.

`counting.py` wires them together, so read it first. `block_steps.py` and `partition_steps.py` are
the two sides of each pass, `exchange.py` is how the second answers the first, and `accounting.py`
is the proof. `job.py` holds the settings that every step gets. `guesses.py` wraps the first
read of an input that has small splits of CSV.
"""
