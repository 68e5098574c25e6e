"""The nightly job, which counts each day's input and compares it with the days before.

Start with `run.py`, which is one night from start to end. `config.py` reads the job's TOML file,
`job_settings.py` shares its values out among the jobs, and `results.py` runs those. `days.py` opens
a stored day, `trend.py` compares it with earlier ones, and `first_seen.py` keeps the history of
`[dedup]` in order.
"""
