"""Predicts the bytes that a job or a sketch takes, for `freqbeam plan`.

Read `prediction.py` first, for the answer's fields. `exact` and `sketches` work them out, from how
often keys repeat (`count_shapes`) and from the lengths of the `codes`.
"""
