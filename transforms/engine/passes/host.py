"""The one place where the engine asks what runs it."""

from collections.abc import Callable
from typing import NamedTuple

import apache_beam as beam

from freqbeam.transforms.engine.passes.scan import BlockReader, Scan

_USUAL_PROCESSES = 16
_SIZE_OPTIONS = ("max_num_workers", "num_workers", "parallelism", "direct_num_workers")


class Host(NamedTuple):
    """About how many worker processes there are, and how they should read blocks."""

    processes: int
    reader: Callable[[Scan], BlockReader]


def host_of(pipeline: beam.Pipeline) -> Host:
    """What the pipeline's runner says in its attributes `worker_processes` and `block_reader`."""
    processes = getattr(pipeline.runner, "worker_processes", None)
    if processes is None:
        processes = _processes_in_options(pipeline)
    reader = getattr(pipeline.runner, "block_reader", _without_cache)
    return Host(processes, reader)


def _processes_in_options(pipeline: beam.Pipeline) -> int:
    given = pipeline.options.get_all_options(drop_default=True)
    for name in _SIZE_OPTIONS:
        size = given.get(name) or 0
        if size > 0:
            return size
    return _USUAL_PROCESSES


def _without_cache(scan: Scan) -> BlockReader:
    return scan
