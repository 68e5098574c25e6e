"""The table: a stored histogram without its keys, with its look-ups and statistics.

Read `sorted_counts.py` first. A `shard` holds one partition's counts, and a `count_table` all.
"""
