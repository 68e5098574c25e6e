"""The engine that commands run on by default, and the Beam runner of one of its jobs."""

import contextlib
import functools
from collections.abc import Iterator

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions, TypeOptions
from apache_beam.runners.runner import PipelineResult, PipelineRunner, PipelineState
from apache_beam.utils.shared import Shared

from freqbeam.pipelines.launch.common.engine import Build, Engine
from freqbeam.pipelines.launch.on_cores.bundles import Workers
from freqbeam.pipelines.launch.on_cores.processes import Processes
from freqbeam.pipelines.launch.on_cores.schedule import Schedule
from freqbeam.pipelines.launch.on_cores.spill import CachedScan, SpillFiles
from freqbeam.pipelines.launch.on_cores.threads import Threads
from freqbeam.pipelines.launch.stages.fusion import fuse
from freqbeam.pipelines.launch.stages.translation import translate
from freqbeam.transforms.engine.passes.scan import BlockReader, Scan

# The launcher holds a locator for each pair of pieces, and a worker holds one piece's chunks.
_MOST_PIECES = 1024


class QuickOptions(PipelineOptions):
    """Options that make each of their views once. All views share their values.

    Beam asks for a view several times for each transform, and would build a parser each time.
    """

    @functools.lru_cache(64)  # noqa: B019
    def view_as(self, cls: type[PipelineOptions]) -> PipelineOptions:
        return super().view_as(cls)


class CoresEngine(Engine):
    """Runs pipelines as stages, on threads unless it has forked worker processes."""

    def __init__(self, options: PipelineOptions, *, use_cache: bool) -> None:
        super().__init__(options, use_cache=use_cache)
        options.view_as(TypeOptions).pipeline_type_check = False  # a tenth of a small job's time
        self._spill_handle = Shared()
        self._spill = self._spill_handle.acquire(SpillFiles)
        self._processes: Processes | None = None

    @property
    def has_processes(self) -> bool:
        return bool(self._processes)

    @contextlib.contextmanager
    def forked(self) -> Iterator[None]:
        with self._spill_opened():
            try:
                if self._most_workers > 1:
                    self._processes = Processes(self._most_workers, self._spill)
                yield
            finally:
                if self._processes:
                    self._processes.stop()

    def run(self, build: Build, *, is_small: bool) -> None:
        count = self._worker_count(is_small=is_small)
        processes = self._processes if count > 1 else None
        runner = _JobRunner(
            processes or Threads(count, self._spill),
            self._spill_handle,
            processes=len(processes) if processes else 1,
            pieces=1 if is_small and count == 1 else _MOST_PIECES,
            use_cache=self._use_cache,
        )
        pipeline = beam.Pipeline(runner, self._options)
        build(pipeline)
        with self._spill_opened():
            try:
                pipeline.run()
            finally:
                self._spill.clear()

    def _spill_opened(self) -> contextlib.AbstractContextManager[None]:
        if self._spill.descriptors or not self._use_cache:
            return contextlib.nullcontext()
        return self._spill.opened(self._most_workers)


class _JobRunner(PipelineRunner):
    is_on_one_machine = True
    runs_at_once = True

    def __init__(
        self,
        workers: Workers,
        spill_handle: Shared,
        *,
        processes: int,
        pieces: int,
        use_cache: bool,
    ) -> None:
        self.worker_processes = processes
        self._workers = workers
        self._spill_handle = spill_handle
        self._pieces = pieces
        self._use_cache = use_cache

    def block_reader(self, scan: Scan) -> BlockReader:
        return CachedScan(scan, self._spill_handle) if self._use_cache else scan

    def run_pipeline(self, pipeline: beam.Pipeline, options: PipelineOptions) -> PipelineResult:
        stages = fuse(translate(pipeline), self._pieces)
        Schedule(stages, self._workers, self._spill_handle.acquire(SpillFiles)).run()
        return PipelineResult(PipelineState.DONE)
