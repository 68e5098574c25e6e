"""Data frames as the input of a call.

A job reads files, so a frame is written to a temporary Arrow file. Only the columns that the job
needs are written. `dedup` and `filter` get the rows' numbers too, and the rows that they keep are
then taken from the user's own frame, so the other columns never pass through Arrow.

Read `frame.py` first. `sending.py` chooses and writes the columns, and `taken.py` holds the rows
that come back.
"""
