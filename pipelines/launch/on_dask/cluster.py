"""Reaches a Dask cluster, or starts one on this machine."""

import contextlib
import importlib.util
import logging
import os
import tempfile
from collections.abc import Iterator
from typing import TYPE_CHECKING

from freqbeam.algorithms.errors import FreqbeamError, OptionError
from freqbeam.dataio.model import progress
from freqbeam.pipelines.launch.machine import process, resources

if TYPE_CHECKING:
    from distributed import Client, LocalCluster, Worker

_LOOPBACK = "127.0.0.1"
_LOCAL_SETTINGS = {
    # Sampling the threads' stacks can deadlock Python 3.11, and there is no dashboard to show them.
    "distributed.worker.profile.enabled": False,
    # Dask spills chunks as memory fills. To pause or kill a worker would not make a block smaller.
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.terminate": False,
}
_FILES_PER_WORKER = 16  # in the launcher, which holds the scheduler and each worker's nanny


def local_worker_count(asked: int | None) -> int:
    """How many workers to start on this machine."""
    count = resources.within_file_limit(asked or resources.process_count(), _FILES_PER_WORKER)
    if asked and count < asked:
        progress.tell([resources.file_limit_note(count)])
    return count


def require_dask() -> None:
    if not all(map(importlib.util.find_spec, ("distributed", "pandas"))):
        raise OptionError("running on Dask needs freqbeam's `dask` extra")


@contextlib.contextmanager
def connect(scheduler: "str | Client | LocalCluster") -> Iterator["Client"]:
    """A client of the scheduler at an address. A client that is passed in stays open."""
    from distributed import Client

    if isinstance(scheduler, Client):
        yield scheduler
        return
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise FreqbeamError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from error
    with client:
        yield client


@contextlib.contextmanager
def start_locally(workers: int) -> Iterator["Client"]:
    """A client of new worker processes, all of whose ports are on loopback."""
    import dask

    # Dask would leave its own folder behind, with two lock files in it.
    parent = dask.config.get("temporary-directory", None)
    if parent:
        os.makedirs(parent, exist_ok=True)
    with (
        tempfile.TemporaryDirectory(prefix="freqbeam-", dir=parent) as folder,
        _local_cluster(workers, folder) as cluster,
        connect(cluster) as client,
    ):
        yield client


def _local_cluster(workers: int, folder: str) -> "LocalCluster":
    import dask
    from distributed import LocalCluster

    memory = resources.memory_limit()
    with dask.config.set({**_LOCAL_SETTINGS, "temporary-directory": folder}):
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=max(memory - resources.PROCESS_BYTES, memory // 2) // workers,
            host=_LOOPBACK,
            # With no dashboard the scheduler still serves its health, by default to everyone.
            dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.ERROR,  # the scheduler warns of every shuffle
            preload=[__name__],
        )


def dask_setup(worker: "Worker") -> None:
    """The hook that Dask calls in each local worker as it starts."""
    process.tune()
