"""Runs a job's pipeline, here or on a cluster, and gets its one-line errors back out."""

import contextlib
import functools
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence

from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import (
    GoogleCloudOptions,
    PipelineOptions,
    StandardOptions,
)

from freqbeam.algorithms.errors import FreqbeamError, OptionError
from freqbeam.dataio import storage
from freqbeam.dataio.model import progress
from freqbeam.pipelines.launch.common import failures
from freqbeam.pipelines.launch.common.engine import Build, Engine
from freqbeam.pipelines.launch.machine import process
from freqbeam.pipelines.launch.on_cores.engine import CoresEngine, QuickOptions

# Runners as `_short_name` spells them.
_OUR_ENGINE = "cores"
_BEAMS_ENGINE = ("direct", "fnapi")  # left to Beam, DirectRunner would first download Prism

_SCHEDULER = "--scheduler="
# Flink's default, PIPELINED, can block a job whose branches meet again, as our passes do.
_FLINK_MODE = "--execution_mode_for_batch"
_LEFT_ALONE = ", and is left to finish and publish by itself if it can"


class Runner:
    """Where a job runs.

    Args:
      flags: Beam's, such as `--runner`, and `--scheduler=ADDRESS` for Dask. With none,
        the job runs here on every core.
      wait: whether to wait for a job that runs elsewhere.
      use_cache: whether a local job may keep ids and shuffles in a temporary file, and a Dask
        worker what it has fetched.

    Attributes:
      is_local: whether the workers are threads or forks of this process.
    """

    def __init__(
        self, flags: Sequence[str] = (), *, wait: bool = True, use_cache: bool = True
    ) -> None:
        self._wait = wait
        self._use_cache = use_cache
        self._flags = [flag for flag in flags if not flag.startswith(_SCHEDULER)]
        schedulers = [flag for flag in flags if flag.startswith(_SCHEDULER)]
        self._scheduler = schedulers[-1].removeprefix(_SCHEDULER) if schedulers else None

        standard = self._options().view_as(StandardOptions)
        name = standard.runner or _OUR_ENGINE
        _check_dask(name, self._scheduler)
        if standard.streaming:
            raise OptionError("--streaming is not supported: every command is a batch job")
        self._name = _short_name(name)
        self.is_local = self._name == _OUR_ENGINE or self._name in _BEAMS_ENGINE
        if self._name == "flink" and not any(flag.startswith(_FLINK_MODE) for flag in flags):
            self._flags.append(f"{_FLINK_MODE}=BATCH_FORCED")
        # The input is listed before any pipeline exists, and may need the flags for its store.
        FileSystems.set_options(self._options())

    def with_processes(self) -> contextlib.AbstractContextManager[None]:
        """A block in which local workers are processes, where that is safe. Enter it early."""
        may_fork = self.is_local and process.may_fork()
        return self._engine.forked() if may_fork else contextlib.nullcontext()

    @property
    def has_processes(self) -> bool:
        return self.is_local and self._engine.has_processes

    def run(
        self, build: Build, *, is_small: bool = False, clean_up: Callable[[], object] = lambda: None
    ) -> bool:
        """Builds and runs a pipeline, and returns whether it has finished.

        A small one gets one local worker, since each takes a while to set up. `clean_up` is called
        if the job has failed or been cancelled, and never while it may still be running.
        """
        try:
            if not self.is_local:
                return self._submit(build, clean_up)
            try:
                self._engine.run(build, is_small=is_small)
            except BaseException:
                clean_up()
                raise
            return True
        except Exception as error:
            own = failures.own_error(error)
            if own is None or own is error:
                raise
            raise own from error

    @contextlib.contextmanager
    def scratch(self) -> Iterator[str]:
        """A folder that both this process and the workers can reach, for the length of a job."""
        location = None
        if not self.is_local:
            location = self._options().view_as(GoogleCloudOptions).temp_location
        if not location or not storage.is_remote(location):
            with tempfile.TemporaryDirectory(prefix="freqbeam-", dir=location) as folder:
                yield folder
            return
        folder = storage.join(location, f"freqbeam-{os.urandom(8).hex()}")
        try:
            yield folder
        finally:
            with contextlib.suppress(Exception):  # a leftover must not hide the job's outcome
                storage.delete_tree(folder)

    @functools.cached_property
    def _engine(self) -> Engine:
        if self._name == _OUR_ENGINE:
            return CoresEngine(QuickOptions(self._flags), use_cache=self._use_cache)
        from freqbeam.pipelines.launch.local import BeamEngine

        return BeamEngine(self._options(), use_cache=self._use_cache)

    def _options(self) -> PipelineOptions:
        return PipelineOptions(self._flags)

    def _submit(self, build: Build, clean_up: Callable[[], object]) -> bool:
        from freqbeam.pipelines.launch.submit import submit

        try:
            job = submit(
                build,
                self._options(),
                scheduler=self._scheduler,
                detach=not self._wait,
                use_cache=self._use_cache,
            )
        except Exception as error:
            # Some runners run the job there and then. Any other error may be a lost answer.
            if failures.own_error(error):
                clean_up()
            raise
        progress.announce(f"Submitted: {job}." if job else "The job is described, and not started.")
        if not job or not self._wait:
            return False
        try:
            job.wait()
        except Exception as error:
            cause = failures.own_error(error) or FreqbeamError(failures.last_cause(error))
            aside = "" if job.has_failed else _LEFT_ALONE
            raise failures.with_context(f"{job}{aside}", cause) from error
        finally:
            if job.has_failed:
                clean_up()
        return True


def _short_name(runner: str) -> str:
    """Beam takes a runner's name in any case, and with or without its module and `Runner`."""
    return runner.lower().rpartition(".")[2].removesuffix("runner")


def _check_dask(runner: str, scheduler: str | None) -> None:
    is_ours = runner.lower() == "dask"
    if _short_name(runner) == "dask" and not is_ours:
        raise OptionError(
            "Beam's own DaskRunner gives wrong results: use `runner='dask'`, which is freqbeam's"
        )
    if scheduler is not None and not is_ours:
        raise OptionError("`scheduler` needs `runner='dask'`")
    if scheduler == "":
        raise OptionError("`scheduler` needs an address, such as tcp://scheduler:8786")
