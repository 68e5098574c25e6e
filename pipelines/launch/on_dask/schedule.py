"""The launcher's side of a job: it starts each stage once those that it needs have reported.

By then it is known which bundles have any input, and only those become tasks. A split keeps
its bundle's number from stage to stage, so a bundle goes to the worker that has cached its splits.
"""

import collections
import contextlib
import functools
import graphlib
import itertools
import operator
import sys
import threading
import weakref
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import cloudpickle
from apache_beam.options.pipeline_options import PipelineOptions

from freqbeam.pipelines.launch.machine import versions
from freqbeam.pipelines.launch.on_dask import transfers
from freqbeam.pipelines.launch.on_dask.bundles import BundleReport, LargeOutput, PackedStage
from freqbeam.pipelines.launch.stages.fusion import Stage, StageOutput

if TYPE_CHECKING:
    from distributed import Client, Future, as_completed

_LARGE_REPORT = 2**27
_SMALL_REPORT = 2**16


class _Running(NamedTuple):
    """A bundle that has been submitted, with the future of its whole result."""

    stage: Stage
    bundle: int
    result: "Future"


class Schedule:
    """The stages of a job, and what they have written so far."""

    def __init__(
        self,
        client: "Client",
        job: str,
        stages: Sequence[Stage],
        options: PipelineOptions,
        use_cache: bool,
    ) -> None:
        self._client = client
        self._job = job
        self._use_cache = use_cache
        classes = _classes_of_the_main_script()
        self._pickled = {one: cloudpickle.dumps((one.program, options, classes)) for one in stages}
        self._waiting = list(stages)
        self._written: dict[StageOutput, dict[int, transfers.Written]]  # by bundle
        self._written = collections.defaultdict(dict)
        self._sides: dict[StageOutput, Future] = {}
        self._homes: dict[int, str] = {}  # by bundle, the worker that has cached its splits
        self._running: dict[Future, _Running] = {}  # by the future of the report
        self._futures: weakref.WeakSet[Future] = weakref.WeakSet()
        self._lock = threading.Lock()
        self._is_stopped = False

    def run(self) -> None:
        """Returns when the job has ended. Raises the error of the first bundle that fails."""
        from distributed import as_completed

        order = graphlib.TopologicalSorter(
            {stage: [output.stage for output in stage.needs] for stage in self._waiting}
        )
        order.prepare()
        reports = as_completed(loop=self._client.loop)
        unreported: dict[Stage, int] = {}
        while order.is_active():
            for stage in order.get_ready():
                with self._lock:
                    if self._is_stopped:
                        return
                    unreported[stage] = self._start(stage, reports)
            if all(unreported.values()):
                reported = self._take(next(reports))
                unreported[reported] -= 1
            for stage in [stage for stage, left in unreported.items() if not left]:
                del unreported[stage]
                self._finish(stage)
                order.done(stage)

    def stop(self) -> None:
        """Withdraws the job's tasks from the scheduler. Any thread may call it."""
        with self._lock:
            self._is_stopped = True
            # `Client.cancel` breaks the connection if a dependent task has no future of its own.
            for future in list(self._futures):
                future.release()

    def _start(self, stage: Stage, reports: "as_completed") -> int:
        """Submits the stage's bundles, adds their reports to `reports`, and says how many."""
        deliveries = self._deliveries(stage)
        if not deliveries:
            return 0
        sides = [self._side_input(side) for side in stage.sides]
        packed = self._pack(stage, len(deliveries))

        threads = self._client.nthreads()
        turns = itertools.cycle(_threads_in_turn(threads))
        name = f"{stage.title}-{self._job}{id(stage):x}"
        staying_name = transfers.staying_key(name)
        report_name = transfers.staying_key("report")
        for bundle, delivery in deliveries.items():
            is_cached = stage.takes_splits and self._homes.get(bundle) in threads
            if is_cached:
                worker = self._homes.get(bundle)
            elif delivery.frames:  # Dask knows best where those are
                worker = None
            else:  # Dask would queue all bundles with small inputs beside the packed stage
                worker = next(turns, None)
            result = self._client.submit(
                functools.partial(transfers.run_bundle, bundle, delivery.held),
                packed,
                delivery.frames,
                sides,
                key=(staying_name if is_cached else name, bundle),
                workers=worker,
                allow_other_workers=worker is not None,
                retries=transfers.RETRIES,
            )
            report = self._client.submit(
                operator.attrgetter("report"), result, key=(report_name, bundle), priority=1
            )
            self._running[report] = _Running(stage, bundle, result)
            self._futures.update([result, report])
            reports.add(report)
        return len(deliveries)

    def _deliveries(self, stage: Stage) -> dict[int, transfers.Delivery]:
        """The input of each bundle that has any."""
        if stage.is_impulse:
            return {0: transfers.Delivery()}
        return transfers.to_readers(self._client, self._outputs(*stage.inputs))

    def _side_input(self, side: StageOutput) -> "Future":
        if side not in self._sides:
            self._sides[side] = transfers.to_all(self._client, self._outputs(side))
            self._futures.add(self._sides[side])
        return self._sides[side]

    def _pack(self, stage: Stage, bundles: int) -> "Future":
        """A future of the stage, so that it travels to each worker once."""
        pack = functools.partial(
            PackedStage,
            job=self._job,
            pickled=self._pickled[stage],
            most_reported=[_most_reported(output, bundles) for output in stage.outputs],
            use_cache=self._use_cache,
            launched_with=versions.of_this_process(),
        )
        return transfers.submit(self._client, pack, name="stage")

    def _take(self, future: "Future") -> Stage:
        """Notes a bundle's report, and returns its stage."""
        stage, bundle, result = self._running.pop(future)
        report: BundleReport = future.result()
        if stage.takes_splits and report.cached_on:
            self._homes[bundle] = report.cached_on
        for output, reported in zip(stage.outputs, report.outputs, strict=True):
            if isinstance(reported, LargeOutput):
                self._written[output][bundle] = transfers.OnWorker(result, output, reported)
            else:
                self._written[output][bundle] = reported
        return stage

    def _finish(self, stage: Stage) -> None:
        """Lets go of the outputs that no stage has yet to read."""
        self._waiting.remove(stage)
        needed = {output for other in self._waiting for output in other.needs}
        for output in set(stage.needs) - needed:
            self._written.pop(output, None)
            self._sides.pop(output, None)

    def _outputs(self, *outputs: StageOutput) -> list[transfers.Written]:
        written = (self._written[output] for output in outputs)
        return [by_bundle[bundle] for by_bundle in written for bundle in sorted(by_bundle)]


def _most_reported(output: StageOutput, bundles: int) -> int:
    """The most bytes of this output that one bundle's report holds.

    Two kinds of output are seldom the same twice, and are small enough for one worker: an
    Impulse's, such as a listing of the input, and what is gathered, such as names of staged files.
    """
    is_precious = output.channel.is_gathered or output.stage.is_impulse
    return _LARGE_REPORT // bundles if is_precious else _SMALL_REPORT


def _classes_of_the_main_script() -> dict[str, type]:
    """The classes that elements may be of, and that a worker cannot import."""
    classes = {}
    for name, value in vars(sys.modules["__main__"]).items():
        if isinstance(value, type) and value.__module__ == "__main__":
            with contextlib.suppress(Exception):  # one that cannot travel is no element's
                cloudpickle.dumps(value)
                classes[name] = value
    return classes


def _threads_in_turn(threads: dict[str, int]) -> list[str]:
    """Each worker's address once for each of its threads."""
    turns = sorted((turn, worker) for worker, count in threads.items() for turn in range(count))
    return [worker for _, worker in turns]
