"""The Beam pipeline of each job, from opened input to a published result.

Each module builds one job's pipeline and runs it: read `count.py` first. Workers stage the files,
and one last step proves the totals and commits the result. `publishing.py` has what the jobs share
for that, and `summary.py` makes `summary.json`.
"""
