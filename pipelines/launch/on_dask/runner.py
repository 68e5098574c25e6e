"""The Beam runner for Dask, and the result by which a caller follows its job."""

import concurrent.futures
import contextlib
import os
import threading
import time
from typing import TYPE_CHECKING

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions, StandardOptions
from apache_beam.runners.runner import PipelineResult, PipelineRunner, PipelineState

from freqbeam.algorithms.errors import FreqbeamError, OptionError
from freqbeam.pipelines.launch.machine import versions
from freqbeam.pipelines.launch.on_dask import bundles, cluster
from freqbeam.pipelines.launch.on_dask.schedule import Schedule
from freqbeam.pipelines.launch.stages.fusion import fuse
from freqbeam.pipelines.launch.stages.translation import translate

if TYPE_CHECKING:
    from distributed import Client

_BUNDLES_PER_THREAD = 2  # so that a worker that is early, or new, finds something to take
_FEWEST_BUNDLES = 6
# A cluster that we did not start may grow, and an adaptive one does so only if tasks are waiting.
# Each bundle costs some time in every stage, so only a cluster of unknown size gets many.
_FEWEST_BUNDLES_ON_A_CLUSTER = 32
_BUNDLES_ON_AN_EMPTY_CLUSTER = 256
_SECONDS_TO_STOP = 60


class DaskClusterRunner(PipelineRunner):
    """Runs a bounded pipeline in the global window on Dask: `beam.Pipeline(DaskClusterRunner())`.

    Args:
      scheduler: a scheduler's address, or a `distributed.Client`. With none, worker processes are
        started on this machine for the length of the job.
      workers: how many of those to start. By default, as many as the cores and memory allow.
      parallelism: the most tasks that share a step. By default, two for each worker thread.
        With `scheduler` it is at least 32, since more may join, and 256 if none has come yet.
      use_cache: whether a worker keeps what it fetches from an object store on its own disk, so
        that the job's later reads do not cross the network.

    Example:
      >>> with beam.Pipeline(DaskClusterRunner(workers=1)) as pipeline:
      ...     histogram = pipeline | ExactHistogram.FromFiles(Files("visits.csv", key="url"))
      ...     _ = histogram.table | WriteTable("urls")
      >>> open_table("urls").count("/a")
      2
    """

    def __init__(
        self,
        scheduler: "str | Client | None" = None,
        *,
        workers: int | None = None,
        parallelism: int | None = None,
        use_cache: bool = True,
    ) -> None:
        cluster.require_dask()
        if scheduler is not None and workers is not None:
            raise OptionError("`workers` is for local workers, and `scheduler` has its own")
        for name, size in {"workers": workers, "parallelism": parallelism}.items():
            if size is not None and (type(size) is not int or size < 1):
                raise OptionError(f"`{name}` must be an integer of at least 1, not {size!r}")
        self._scheduler = scheduler
        self._parallelism = parallelism
        self._use_cache = use_cache
        self._local_workers = cluster.local_worker_count(workers)

    @property
    def worker_processes(self) -> int | None:
        """How many processes would each get a copy of a side input, or None before any has come."""
        if self._scheduler is None:
            return self._local_workers
        with cluster.connect(self._scheduler) as client:
            return len(client.nthreads()) or None

    def run_pipeline(self, pipeline: beam.Pipeline, options: PipelineOptions) -> "DaskResult":
        if options.view_as(StandardOptions).streaming:
            raise OptionError("the Dask runner does not support streaming")
        nodes = translate(pipeline)
        with contextlib.ExitStack() as stack:
            if self._scheduler is None:
                client = stack.enter_context(cluster.start_locally(self._local_workers))
            else:
                client = stack.enter_context(cluster.connect(self._scheduler))
                versions.check_dask_cluster(client)
            stages = fuse(nodes, self._parallelism or self._default_parallelism(client))
            job = os.urandom(8).hex()
            schedule = Schedule(client, job, stages, options, self._use_cache)
            return DaskResult(client, job, schedule, stack.pop_all())

    def _default_parallelism(self, client: "Client") -> int:
        """It holds for the whole job, since a split must stay in one piece from pass to pass."""
        threads = sum(client.nthreads().values())
        if not threads:
            return _BUNDLES_ON_AN_EMPTY_CLUSTER
        fewest = _FEWEST_BUNDLES if self._scheduler is None else _FEWEST_BUNDLES_ON_A_CLUSTER
        return max(fewest, _BUNDLES_PER_THREAD * threads)


class DaskResult(PipelineResult):
    """A job that lasts as long as its client does. Waiting for it releases all that it holds."""

    def __init__(
        self, client: "Client", job: str, schedule: Schedule, held: contextlib.ExitStack
    ) -> None:
        super().__init__(PipelineState.RUNNING)
        self._client = client
        self._job = job
        self._schedule = schedule
        self._held = held
        self._outcome: concurrent.futures.Future[BaseException | None] = concurrent.futures.Future()
        threading.Thread(target=self._follow, name=f"freqbeam-{job}", daemon=True).start()

    def job_id(self) -> str:
        """The id that the keys of the job's bundles hold."""
        return self._job

    def wait_until_finish(self, duration: float | None = None) -> str:
        """Raises the error of a step that failed. `duration` is in milliseconds, as in Beam."""
        if self._state != PipelineState.RUNNING:
            return self._state
        try:
            error = self._outcome.result(None if duration is None else duration / 1000)
        except TimeoutError:
            return self._state
        except KeyboardInterrupt:
            self.cancel()
            raise
        if error is None:
            return self._end(PipelineState.DONE)
        if isinstance(error, concurrent.futures.CancelledError) or self._client.status != "running":
            self._end(PipelineState.UNKNOWN)
            raise FreqbeamError("Dask's scheduler has dropped the job, or can no longer be reached")
        try:
            with contextlib.suppress(OSError):
                # A worker that came late with no freqbeam could not even run its own check.
                versions.check_dask_cluster(self._client)
        finally:
            self._end(PipelineState.FAILED)
        raise error

    def cancel(self) -> str:
        is_running = self._state == PipelineState.RUNNING
        return self._end(PipelineState.CANCELLED) if is_running else self._state

    def _follow(self) -> None:
        try:
            self._schedule.run()
        except BaseException as error:
            self._outcome.set_result(error)
        else:
            self._outcome.set_result(None)

    def _end(self, state: str) -> str:
        self._state = state
        with self._held, contextlib.suppress(OSError):  # the scheduler may be gone
            if state != PipelineState.UNKNOWN:
                self._schedule.stop()
                self._wait_for_bundles()
        return state

    def _wait_for_bundles(self) -> None:
        """Waits, since Dask cannot interrupt a task that may yet write a file."""
        deadline = time.monotonic() + _SECONDS_TO_STOP
        while time.monotonic() < deadline:
            if all(self._client.run(bundles.stop, self._job, on_error="ignore").values()):
                return
            time.sleep(0.1)
