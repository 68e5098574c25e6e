"""Beam's in-process engine, for a user's own pipeline and for `--runner DirectRunner`."""

import contextlib
import functools
import logging
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions, PipelineOptions
from apache_beam.pipeline import AppliedPTransform, PipelineVisitor
from apache_beam.portability.api import beam_runner_api_pb2
from apache_beam.pvalue import PValue
from apache_beam.runners.pipeline_context import PipelineContext
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.runners.runner import PipelineResult
from apache_beam.utils.shared import Shared

from freqbeam.algorithms.errors import OptionError
from freqbeam.pipelines.launch.common.engine import Build, Engine
from freqbeam.pipelines.launch.common.failures import as_first_raised
from freqbeam.pipelines.launch.local_queue import Queues, TakeTurns
from freqbeam.pipelines.launch.machine.resources import worker_count
from freqbeam.pipelines.launch.on_cores.bundles import SECONDS_TO_STOP
from freqbeam.pipelines.launch.on_cores.spill import CachedScan, SpillFiles
from freqbeam.transforms.engine.base import typed
from freqbeam.transforms.engine.coders import SelfCoder
from freqbeam.transforms.engine.passes.scan import BlockReader, Scan
from freqbeam.transforms.engine.passes.splits import Split


class LocalRunner(FnApiRunner):
    """Beam's in-process engine, set up for freqbeam's transforms. Give it to `beam.Pipeline`.

    Its workers are threads, which the kernels and Arrow let run side by side.

    Args:
      workers: how many; by default Beam's `direct_num_workers` if that is above 1, or else as many
        as this machine or container has room for.
      cache: whether to keep blocks' ids and large elements in a temporary file. Later passes then
        need not parse the input again, and shuffles stay out of memory.

    Example:
      >>> with beam.Pipeline(LocalRunner(workers=2)) as pipeline:
      ...     histogram = pipeline | ExactHistogram.FromFiles(Files("visits.csv", key="url"))
      ...     _ = histogram.statistics | beam.Map(lambda found: print(found.distinct))
      2
    """

    worker_processes = 1
    is_on_one_machine = True

    def __init__(self, *, workers: int | None = None, cache: bool = True) -> None:
        super().__init__()
        self._workers = workers
        self._cache = cache
        self._spill_handle = Shared()
        self._spill = self._spill_handle.acquire(SpillFiles)
        self._queues_handle = Shared()
        self._queues = self._queues_handle.acquire(Queues)
        logging.getLogger(FnApiRunner.__module__).setLevel(logging.ERROR)  # it doubts threads

    def block_reader(self, scan: Scan) -> BlockReader:
        return CachedScan(scan, self._spill_handle) if self._cache else scan

    def balanced(self, label: str, elements: beam.PCollection, *sides: object) -> beam.PCollection:
        """The input of a step, with splits going to the threads as those come free."""
        if elements.element_type is not Split:
            return elements
        # With the step's side inputs, the queue runs in the step's stage and not in the one before.
        queue = beam.ParDo(TakeTurns(self._queues_handle), *sides)
        return typed(elements | f"{label} (queue)" >> queue, Split)

    def run_pipeline(self, pipeline: beam.Pipeline, options: PipelineOptions) -> PipelineResult:
        pipeline.visit(_RefuseStreams())
        self._queues.start()
        direct = options.view_as(DirectOptions)
        if self._workers or direct.direct_num_workers <= 1:
            direct.direct_num_workers = self._workers or worker_count()
        return super().run_pipeline(pipeline, options)

    def run_via_runner_api(
        self, pipeline_proto: beam_runner_api_pb2.Pipeline, options: PipelineOptions
    ) -> PipelineResult:
        with contextlib.ExitStack() as stack:
            if self._cache:
                self._park_large_elements(pipeline_proto)
                workers = options.view_as(DirectOptions).direct_num_workers
                stack.enter_context(self._spill.opened(workers))
            stack.callback(self._queues.stop, SECONDS_TO_STOP)
            return super().run_via_runner_api(pipeline_proto, options)

    def _park_large_elements(self, pipeline_proto: beam_runner_api_pb2.Pipeline) -> None:
        """Swaps each of freqbeam's coders for one that writes to the temporary files."""
        context = PipelineContext(pipeline_proto.components)
        for name, coder_proto in pipeline_proto.components.coders.items():
            if coder_proto.component_coder_ids:
                continue
            coder = context.coders[name]
            if isinstance(coder, SelfCoder):
                parking = _ParkingCoder(coder, self._spill_handle)
                coder_proto.CopyFrom(parking.to_runner_api(context))


class BeamEngine(Engine):
    """Runs a command's pipelines on `LocalRunner`."""

    def run(self, build: Build, *, is_small: bool) -> None:
        runner = LocalRunner(workers=self._worker_count(is_small=is_small), cache=self._use_cache)
        pipeline = beam.Pipeline(runner, self._options)
        build(pipeline)
        try:
            pipeline.run().wait_until_finish()
            return
        except Exception as error:
            failure = as_first_raised(error)
        raise failure


class _ParkingCoder(beam.coders.Coder):
    """Codes as another coder does, but leaves a large element in the file and gives its place."""

    def __init__(self, coder: beam.coders.Coder, handle: Shared) -> None:
        self._coder = coder
        self._handle = handle

    @functools.cached_property
    def _files(self) -> SpillFiles:
        return self._handle.acquire(SpillFiles)

    def encode(self, value: Any) -> bytes:
        return self._files.park([self._coder.encode(value)])[0]

    def decode(self, encoded: bytes) -> Any:
        return self._coder.decode(self._files.fetch(encoded))

    def estimate_size(self, value: Any) -> int:
        """Beam samples sizes for metrics that nobody reads here, and would park a copy for each."""
        return 0

    def __reduce__(self) -> tuple[type, tuple[beam.coders.Coder, Shared]]:
        return type(self), (self._coder, self._handle)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ParkingCoder) and self._coder == other._coder

    def __hash__(self) -> int:
        return hash(self._coder)


class _RefuseStreams(PipelineVisitor):
    def visit_value(self, value: PValue, producer_node: AppliedPTransform) -> None:
        if not value.is_bounded:
            raise OptionError(
                f"LocalRunner runs bounded pipelines, and {producer_node.full_label!r} gives a "
                "stream: use Beam's BundleBasedDirectRunner or PrismRunner on one machine, or "
                "Dataflow or Flink"
            )
