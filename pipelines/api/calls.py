"""A function's call as a run of its job: keywords become options, and frames become files."""

import numbers
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Generic, Self, TypeVar

from freqbeam.algorithms.errors import FreqbeamError, OptionError
from freqbeam.algorithms.messages import NamedOption
from freqbeam.algorithms.options import Kind, options_of
from freqbeam.dataio import storage
from freqbeam.dataio.model.progress import Progress, listening
from freqbeam.pipelines.api import own_process
from freqbeam.pipelines.api.borrowing import borrowed_process
from freqbeam.pipelines.api.frames.frame import DataFrame
from freqbeam.pipelines.api.frames.inputs import INPUTS, FrameInputs, names_columns
from freqbeam.pipelines.api.frames.libraries import as_frame
from freqbeam.pipelines.api.result import Origin, Result, folder_of_ids, frames_of
from freqbeam.pipelines.api.scratch import Scratch
from freqbeam.pipelines.display.outcomes import describe
from freqbeam.pipelines.display.progress_line import ProgressLine
from freqbeam.pipelines.jobs.context import JobContext
from freqbeam.pipelines.jobs.options import JobOptions, Placement
from freqbeam.pipelines.jobs.outcomes import Outcome

Options = TypeVar("Options", bound=JobOptions)
_RUNNERS_HERE = ("cores", "direct", "fnapi", "dask")


class Call(Generic[Options]):
    """One call, as a `with` block. Its errors name options by their keywords.

    Attributes:
      given: the values of the job's options, by the options' own names.
      frames: those among the inputs.
    """

    def __init__(self, name: str, options: type[Options], keywords: Mapping[str, Any]) -> None:
        self._name = name
        self._options = options
        self._offered = {option.name: option for option in options.offered()}
        names = {option.keyword: option.name for option in self._offered.values()}
        if unknown := keywords.keys() - names.keys():
            raise TypeError(f"{name}() got an unexpected keyword argument {min(unknown)!r}")
        self.given = {names[word]: value for word, value in keywords.items() if value is not None}
        self.frames = FrameInputs()
        self._placement = placement_of(self.given)
        for option in options_of(Placement):
            self.given.pop(option.name, None)
        self._frame_folder: Scratch | None = None
        self._temporary_result: Scratch | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._frame_folder:
            self._frame_folder.remove()
        if error and self._temporary_result:
            self._temporary_result.remove()
        if isinstance(error, FreqbeamError):
            error.respell(self._as_keyword)

    def paths(self, argument: str, inputs: object) -> list[str]:
        """The paths of an argument's inputs. Each frame among them is written to a file."""
        listed = inputs if isinstance(inputs, list | tuple) else [inputs]
        if not listed:
            raise OptionError(f"`{argument}` needs an input")
        paths = []
        for one in listed:
            if isinstance(one, Result) and argument == "against" and "ids" in one.summary:
                paths.append(folder_of_ids(one))
            elif isinstance(one, Result) and frames_of(one):
                paths += [self._frame_path(argument, frame) for frame in frames_of(one)]
            elif isinstance(one, str | os.PathLike):
                paths.append(as_path(one))
            else:
                paths.append(self._frame_path(argument, as_frame(one)))
        return paths

    def store_temporarily(self) -> None:
        """Gives the job an `output` that lasts as long as its Result."""
        self._temporary_result = self._scratch("a temporary result: give `output`")
        self.given["output"] = os.path.join(self._temporary_result.path, self._name)

    def outcome(
        self,
        job: Callable[[Options, JobContext], Outcome],
        paths: Sequence[str],
        *,
        by_number: bool = False,
    ) -> Outcome:
        """Runs the job, with its progress and notes on standard error.

        With `by_number`, its records will be taken from the input's frames by their numbers.
        """
        self.given = {name: self._as_option(name, value) for name, value in self.given.items()}
        options = self._options.of(paths=tuple(paths), **self.given)
        options = self.frames.naming_frames(options)
        listener = ProgressLine(self._as_keyword)
        with listening(listener):
            listener.progress(Progress("starting"))
            self.frames.write(options, self.given, by_number=by_number)
            inputs = [*paths, *(path for listed in self._given("inputs") for path in listed)]
            if own_process.suits(self._placement, inputs, self._given("path")):
                return own_process.run(own_process.Request(job, options, self._placement), listener)
        with borrowed_process(), JobContext(self._placement, listener) as context:
            return job(options, context)

    def result(self, outcome: Outcome) -> Result:
        frames = self.frames
        origin = Origin(self._temporary_result, frames.schema, frames.numbered, frames.added)
        return Result(outcome.summary, list(describe(outcome)), self.given.get("output"), origin)

    def _as_option(self, name: str, value: object) -> object:
        """A keyword's value as the job takes it."""
        option = self._offered[name]
        if option.values.kind == "inputs":
            return self.paths(name, value)
        if option.values.kind == "path":
            return as_path(value)
        return _numbers_as_names(value) if names_columns(option) else value

    def _given(self, kind: Kind) -> list[Any]:
        """The values of the options of one kind."""
        return [one for name, one in self.given.items() if self._offered[name].values.kind == kind]

    def _frame_path(self, argument: str, frame: DataFrame) -> str:
        if self._frame_folder is None:
            self._frame_folder = self._scratch("a frame: write it to files")
        name = f"{argument}-{self.frames.count(argument) + 1:06d}.arrow"
        path = os.path.join(self._frame_folder.path, name)
        self.frames.add(argument, frame, path)
        return path

    def _scratch(self, purpose: str) -> Scratch:
        """A folder on this machine, which a cluster could not reach."""
        placement = self._placement
        runner = (placement.runner or "cores").lower().removesuffix("runner")
        if runner not in _RUNNERS_HERE or placement.scheduler is not None or not placement.wait:
            raise OptionError(f"a job that runs elsewhere cannot reach {purpose}")
        return Scratch()

    def _as_keyword(self, named: NamedOption) -> NamedOption:
        option = self._offered.get(named.name)
        return named._replace(name=option.keyword) if option else named


def select_records(
    name: str,
    job: Callable[[Options, JobContext], Outcome],
    options: type[Options],
    inputs: object,
    keywords: Mapping[str, Any],
) -> Result:
    """A call of `dedup` or `filter`."""
    with Call(name, options, keywords) as call:
        paths = call.paths(INPUTS, inputs)
        frames = call.frames.count(INPUTS)
        asks_for_files = "output" in call.given or "record_format" in call.given
        if "output" not in call.given:
            call.store_temporarily()
            if not frames:  # whose records keep their types as Arrow; all else is quickest so
                call.given.setdefault("record_format", "parquet")
        by_number = frames == len(paths) and not asks_for_files
        return call.result(call.outcome(job, paths, by_number=by_number))


def _numbers_as_names(names: object) -> object:
    """pandas numbers the columns that have no names, and so does `header=False`."""
    if isinstance(names, list | tuple):
        return list(map(_numbers_as_names, names))
    is_number = isinstance(names, numbers.Integral) and not isinstance(names, bool)
    return str(names) if is_number else names


def as_path(path: object) -> str:
    """An absolute path or a URL, so that `-` is a file like any other."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise OptionError("{path!r} is not a path", path=path)
    return storage.absolute(os.fspath(path))


def placement_of(given: Mapping[str, Any]) -> Placement:
    """Where a call runs. Its `runner_option` is a dict of any of Beam's options."""
    names = {option.name for option in options_of(Placement)} - {"runner_option"}
    values = {name: value for name, value in given.items() if name in names}
    beam_options = given.get("runner_option", {})
    if not isinstance(beam_options, Mapping) or not all(map(_is_name, beam_options)):
        raise OptionError(
            "`runner_option` must be a dict of Beam's options, not {value!r}", value=beam_options
        )
    flags = list(_beam_flags(beam_options))
    is_dataflow = "dataflow" in str(given.get("runner")).lower()
    if is_dataflow and "save_main_session" not in beam_options:
        flags.append("--no_save_main_session")  # or the caller's variables would go to the workers
    return Placement(beam_flags=tuple(flags), **values)


def _is_name(name: object) -> bool:
    return str(name).isidentifier()


def _beam_flags(options: Mapping[str, object]) -> Iterator[str]:
    """Each is one word, `--name=value`, so that no value can pass for a flag."""
    for name, given in options.items():
        values = given if isinstance(given, list | tuple) else [given]
        for value in values:
            if value is True:
                yield f"--{name}"
            elif value is not False and value is not None:
                yield f"--{name}={value}"
