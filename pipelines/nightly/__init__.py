"""The nightly job, which counts each day's input and compares it with the days before.

Start with `run.py`, which is one night from start to end. `config.py` reads the job's TOML file,
and `results.py` writes a day's results. `days.py` opens a stored day, `trend.py` compares it with
earlier ones, and `first_seen.py` keeps the history of `[dedup]` in order.
"""
