"""The store behind a URL, with the settings of the job that is asking."""

import contextvars
import dataclasses
import errno
import functools
import json
import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, NamedTuple

from freqbeam.dataio.storage.azure import AzureStore
from freqbeam.dataio.storage.beam_store import (
    BeamStore,
    azure_settings,
    gcs_settings,
    process_options,
    s3_settings,
)
from freqbeam.dataio.storage.gcs import GcsStore
from freqbeam.dataio.storage.range_cache import CacheSettings, RangeCache, using_cache
from freqbeam.dataio.storage.s3 import S3Store
from freqbeam.dataio.storage.store import Store, bucket_and_name

if TYPE_CHECKING:
    from freqbeam.dataio.storage.beam_store import PipelineOptions

_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")


class _Cloud(NamedTuple):
    """How to reach one kind of store, and the extra of freqbeam's that installs its library."""

    connect: Callable[..., Store]
    settings: "Callable[[PipelineOptions], dict[str, object]]"
    extra: str


_CLOUDS = {
    "s3": _Cloud(S3Store, s3_settings, "aws"),
    "gs": _Cloud(GcsStore, gcs_settings, "gcp"),
    **dict.fromkeys(("az", "abfs", "abfss"), _Cloud(AzureStore, azure_settings, "azure")),
}


@dataclasses.dataclass
class _JobStorage:
    """A job's options, its cache, and its stores by scheme, bucket and process."""

    options: "PipelineOptions | None"
    cache: RangeCache | None = None
    stores: dict[tuple[str, str, int], Store] = dataclasses.field(default_factory=dict)


_of_task: contextvars.ContextVar[_JobStorage | None] = contextvars.ContextVar("job", default=None)
_of_process = functools.lru_cache(1)(_JobStorage)
_connecting = threading.Lock()


def is_remote(path: str) -> bool:
    return _SCHEME.match(path) is not None


@contextmanager
def job_storage(options: "PipelineOptions", cache: CacheSettings | None = None) -> Iterator[None]:
    """A block in which stores follow one job's options, and not those of the process.

    It holds in this thread, in those of `in_threads`, and for the files that are opened in them.
    """
    with using_cache(cache) if cache else nullcontext() as opened:
        token = _of_task.set(_JobStorage(options, opened))
        try:
            yield
        finally:
            _of_task.reset(token)


def job_cache() -> RangeCache | None:
    job = _of_task.get()
    return job.cache if job else None


def store_of(path: str) -> Store:
    """The store of a URL. Raises OSError if its library is missing or its settings are wrong."""
    job = _of_task.get() or _of_process(process_options())
    # A forked child must not share its parent's connections.
    key = path.partition(":")[0], bucket_and_name(path)[0], os.getpid()
    if key not in job.stores:
        with _connecting:
            job.stores[key] = _find_store(path, job.options)
    return job.stores[key]


def _find_store(path: str, options: "PipelineOptions | None") -> Store:
    scheme = path.partition(":")[0]
    cloud = _CLOUDS.get(scheme)
    if cloud is None:
        return BeamStore(path, options)
    try:
        settings = cloud.settings(options) if options else {}
        if cloud.connect is AzureStore:
            settings["host"] = bucket_and_name(path)[0].partition("@")[2]
        return _shared_store(cloud, json.dumps(settings, sort_keys=True), os.getpid())
    except ImportError as error:
        cause = f"{scheme}:// needs {error.name}; install freqbeam[{cloud.extra}]"
        raise OSError(errno.ENOTSUP, cause, path) from error
    except Exception as error:  # each library has its own for missing credentials or settings
        raise OSError(errno.EINVAL, f"cannot connect: {error}", path) from error


@functools.lru_cache(32)
def _shared_store(cloud: _Cloud, settings: str, process: int) -> Store:
    """One client for all the tasks and jobs that have the same settings."""
    return cloud.connect(**json.loads(settings))
