"""From a command's words to a job's options. Read `jobs.py` first.

`flags.py` makes a flag of each declared option, `beam_flags.py` sets Beam's own flags apart, and
`parser.py` keeps the help tidy and a usage error short.
"""
