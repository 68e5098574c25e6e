"""The sizes that a job chooses for its blocks, partitions and cells, and its choice of exchange.

Read `sizing.py` first. Nothing here imports a kernel, so that `plan` starts at once.
"""
