"""The passes of an exact count, as functions that any engine can run.

Read `passes.py` first, and then `local.py`, which runs them in a loop. Blocks send `partials` to
the partitions, which keep `layers` and send `replies`. `recovery` and `verification` then find the
collisions, `layers` corrects their counts, and `annotation` tells each record its key's count.
"""
