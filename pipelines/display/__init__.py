"""Outcomes and progress as text for people, which the command line and the Python calls share.

`outcomes.py` picks the description of an outcome, and each job's own is in a file of its name.
`progress_line.py` draws a job's progress in a terminal or a notebook.
"""
