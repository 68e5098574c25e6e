"""What the two engines that run a job on this machine have in common."""

import abc
import contextlib
from collections.abc import Callable

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from freqbeam.dataio.model import progress
from freqbeam.pipelines.launch.machine import resources

Build = Callable[[beam.Pipeline], object]  # adds a job's transforms to an empty pipeline


class Engine(abc.ABC):
    """Runs pipelines on this machine, one after another.

    Args:
      options: Beam's, of which `direct_num_workers` says how many workers there are.
      use_cache: whether ids and shuffles may be kept in temporary files.
    """

    def __init__(self, options: PipelineOptions, *, use_cache: bool) -> None:
        self._options = options
        self._use_cache = use_cache
        self._asked_workers = _asked_workers(options)
        self._most_workers = resources.within_file_limit(
            self._asked_workers or resources.worker_count()
        )
        if self._most_workers < self._asked_workers:
            progress.tell([resources.file_limit_note(self._most_workers)])

    @abc.abstractmethod
    def run(self, build: Build, *, is_small: bool) -> None:
        """Builds a pipeline and runs it to its end. A step's error comes out as it was raised."""

    def forked(self) -> contextlib.AbstractContextManager[None]:
        """A block in which the workers are processes, if this engine can fork any."""
        return contextlib.nullcontext()

    @property
    def has_processes(self) -> bool:
        return False

    def _worker_count(self, *, is_small: bool) -> int:
        """A small job has one worker, unless more were asked for."""
        return 1 if is_small and not self._asked_workers else self._most_workers


def _asked_workers(options: PipelineOptions) -> int:
    """The value of `--direct_num_workers`, or 0 without the flag. Beam's own default is 1."""
    given = options.get_all_options(
        add_extra_args_fn=lambda parser: parser.set_defaults(direct_num_workers=0)
    )
    return max(0, given["direct_num_workers"])
