"""What jobs need from the front end that runs them."""

import contextlib
import functools
import importlib
from typing import TYPE_CHECKING, BinaryIO, Self

from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.progress import Listener, Progress, listening
from freqbeam.pipelines.jobs import beam_options
from freqbeam.pipelines.jobs.inputs import PipeCopies, without_output
from freqbeam.pipelines.jobs.options import Placement
from freqbeam.pipelines.launch.quiet import runner_muted

if TYPE_CHECKING:
    from freqbeam.pipelines.launch.runner import Runner

# These lead to most of what a worker runs. A fork that lacked them would import them again.
_SHARED_WITH_WORKERS = (
    "freqbeam.dataio.source.opening",
    "freqbeam.pipelines.graphs.publishing",
    "freqbeam.pipelines.graphs.summary",
)


class JobContext:
    """A `with` block in which one job runs, or several in turn.

    Args:
      placement: where they run.
      listener: hears of their progress and notes.
      stream: takes the rows or records of a job whose `output` is "-".
      mute_runner: whether to keep a cluster runner's own logs off standard error. That takes over
        the standard error of the whole process, so only the command line asks for it.
    """

    def __init__(
        self,
        placement: Placement,
        listener: Listener,
        *,
        stream: BinaryIO | None = None,
        mute_runner: bool = False,
    ) -> None:
        self.placement = placement
        self.listener = listener
        self.stream = stream
        self._mute_runner = mute_runner
        self._stack = contextlib.ExitStack()
        self.pipes = PipeCopies(self._stack)

    def __enter__(self) -> Self:
        self._stack.enter_context(listening(self.listener))
        self.listener.progress(Progress("starting"))
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.__exit__(*error)  # type: ignore[arg-type]

    @functools.cached_property
    def runner(self) -> "Runner":
        """The runner, made on first use, since importing Beam takes seconds.

        Local workers are forked from then on, so ask for it before any input is opened.
        """
        from freqbeam.pipelines.launch.runner import Runner

        placement = self.placement
        if placement.flags:
            beam_options.check_values(placement.flags)
        runner = Runner(placement.flags, wait=placement.wait, use_cache=placement.cache)
        if self._mute_runner and not runner.is_local:
            self._stack.enter_context(runner_muted())
        for module in _SHARED_WITH_WORKERS:
            importlib.import_module(module)
        self._stack.enter_context(runner.with_processes())
        return runner

    def readable(self, files: Files, output: str | None = None) -> Files:
        """The files as a job can read them twice: with pipes copied, and without its own output."""
        copied = self.pipes.replaced_in(files, is_local=self.runner.is_local)
        return without_output(copied, output)
