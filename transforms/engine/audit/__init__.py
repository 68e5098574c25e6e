"""What workers find out besides a job's output, and how it is added up.

Every step outputs a Tally of small figures. Among them are the receipts of `ledger.py`, which prove
that no element was lost, and the files that are to be published. Read `tally.py` first.
"""
