"""The jobs, which the command line, the Python calls and the nightly run all share.

A job is a function of its options, which are frozen and checked, and of a `JobContext`, which
says where it runs and who hears of its progress. It returns an outcome, and prints nothing. Its
Beam pipeline is in `pipelines.graphs`, and is imported only when it runs. Read `count.py` first.
"""
