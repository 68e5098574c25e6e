"""Ordinary jobs on a web log and on real text, each beside DuckDB. `jobs.py` lists them."""
