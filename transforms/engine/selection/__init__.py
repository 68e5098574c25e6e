"""Runs a job that gives records back, as `dedup`, `filter` and their transforms do.

`running.py` joins the passes, the judging of records and their matches into one transform.
`top_ngrams.py` adds the count of which n-grams removed the most records.
"""
