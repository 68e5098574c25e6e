"""A worker's side of a job: it runs a bundle for each piece, and reports what that has written.

Dask computes a lost result again, although other tasks may have used a part of the first. A step
may well give something else the second time: a new listing, or another random name. So a bundle's
report holds its small outputs, which are never computed again, and a digest of each large one.
"""

import collections
import contextlib
import dataclasses
import hashlib
import pickle
import shutil
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from freqbeam.algorithms.errors import FreqbeamError, OptionError
from freqbeam.dataio.storage.object_stores import job_cache, job_storage
from freqbeam.dataio.storage.range_cache import CacheSettings, drop_cache
from freqbeam.pipelines.launch.machine import versions
from freqbeam.pipelines.launch.stages.steps import Chunks

_CACHE_SETTING = "freqbeam.cache-size"
_CACHE_SIZE = "10GB"
_MOST_OF_FREE_DISK = 0.25  # Dask spills there too

_running: collections.Counter[str] = collections.Counter()  # bundles in this process, by job
_stopped: set[str] = set()


class LargeOutput(NamedTuple):
    """What a report says of an output that stays on its worker."""

    readers: list[int]
    digest: bytes


class BundleReport(NamedTuple):
    """What the launcher learns of a bundle. `cached_on` is its worker, if that keeps input."""

    outputs: list[Chunks | LargeOutput]
    cached_on: str | None


class BundleResult(NamedTuple):
    """A bundle's outputs, with the report on them."""

    report: BundleReport
    outputs: list[Chunks]


@dataclasses.dataclass(frozen=True)
class PackedStage:
    """A stage as it travels.

    Attributes:
      job: the id of this run of the pipeline.
      pickled: the stage's program, the pipeline's options, and the classes of the main script.
      most_reported: for each output, the most bytes that a report holds.
      use_cache: whether a worker keeps what it fetches from a store.
      launched_with: the launcher's versions, which a worker needs in order to unpickle the rest.
    """

    job: str
    pickled: bytes = dataclasses.field(repr=False)
    most_reported: Sequence[int]
    use_cache: bool
    launched_with: versions.Versions

    def run(
        self, bundle: int, inputs: Sequence[bytes], sides: Sequence[Sequence[bytes]]
    ) -> BundleResult:
        from apache_beam.io.filesystems import FileSystems
        from distributed import get_worker

        worker = get_worker()
        versions.check_dask_worker(worker.address, self.launched_with)
        program, options, classes = pickle.loads(self.pickled)
        vars(sys.modules["__main__"]).update(classes)  # where Beam's coders look for them
        FileSystems.set_options(options)  # for Beam's own connectors, which know of no job
        settings = self._cache_in(worker.local_directory) if self.use_cache else None
        with self._counted(), job_storage(options, settings):
            with program.open(sides, self._check) as running:
                running.feed(bundle, inputs)
            outputs = running.drain()
            cache = job_cache()
            cached_on = worker.address if cache and not cache.is_empty else None
        reported = list(map(_reported, outputs, self.most_reported))
        return BundleResult(BundleReport(reported, cached_on), outputs)

    def _cache_in(self, folder: str) -> CacheSettings:
        import dask

        size = dask.config.get(_CACHE_SETTING, _CACHE_SIZE)
        try:
            most = dask.utils.parse_bytes(str(size))
        except ValueError as error:
            raise OptionError(f"a worker's {_CACHE_SETTING} is {size!r}, not a size") from error
        free = shutil.disk_usage(folder).free
        return CacheSettings(self.job, folder, min(most, int(free * _MOST_OF_FREE_DISK)))

    @contextlib.contextmanager
    def _counted(self) -> Iterator[None]:
        _running[self.job] += 1
        try:
            self._check()
            yield
        finally:
            _running[self.job] -= 1

    def _check(self) -> None:
        if self.job in _stopped:
            raise FreqbeamError("the job was stopped")


def verified(result: BundleResult, output: int, first: LargeOutput | None, stage: str) -> Chunks:
    """A large output, which must be the one that was first reported, if that is given."""
    if first is not None and first != result.report.outputs[output]:
        raise FreqbeamError(
            f"a worker was lost, and stage {stage!r} gave other output when it ran again: "
            "its input has changed, or one of its steps is not deterministic"
        )
    return result.outputs[output]


def stop(job: str) -> bool:
    """Ends a job in this process and frees its cache. Returns whether its bundles have stopped."""
    _stopped.add(job)
    have_stopped = not _running[job]
    drop_cache(job)  # second, since a bundle that still runs may yet make one
    return have_stopped


def _reported(chunks: Chunks, most: int) -> Chunks | LargeOutput:
    if sum(map(len, chunks.values())) <= most:
        return chunks
    digests = b"".join(hashlib.sha256(chunk).digest() for chunk in chunks.values())
    return LargeOutput(list(chunks), hashlib.sha256(digests).digest())
