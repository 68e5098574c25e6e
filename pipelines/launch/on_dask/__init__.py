"""Runs a Beam pipeline on Dask, which does the scheduling, shuffling, spilling and retries.

Read `runner` first. `schedule` starts a Dask task for each of a stage's `bundles` that has work,
and `transfers` brings it its input. Here a bundle takes one piece, and has that piece's number. The
package `stages` defines those words. Dask is imported only once a job needs it.
"""
