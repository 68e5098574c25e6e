"""Runs a job's pipeline, on this machine or on a cluster. Read `runner` first.

Its `Runner` picks the engine that the flags ask for. `on_cores` is freqbeam's own engine and the
default, and `local` is Beam's in-process one. `submit` hands a pipeline to any other runner, such
as Flink, Dataflow or `on_dask`. `stages` cuts a pipeline up for `on_cores` and `on_dask`.
"""
