"""A function's call as a run of its job: keywords become options, and frames become files."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Generic, Self, TypeVar

import pyarrow as pa

from freqbeam.algorithms.errors import FreqbeamError, OptionError
from freqbeam.algorithms.messages import NamedOption
from freqbeam.algorithms.options import options_of
from freqbeam.dataio import storage
from freqbeam.pipelines.api.borrowing import borrowed_process
from freqbeam.pipelines.api.result import Origin, Result
from freqbeam.pipelines.api.scratch import Scratch, write_frame
from freqbeam.pipelines.display.outcomes import describe
from freqbeam.pipelines.display.progress_line import ProgressLine
from freqbeam.pipelines.jobs.context import JobContext
from freqbeam.pipelines.jobs.options import JobOptions, Placement
from freqbeam.pipelines.jobs.outcomes import Outcome

Options = TypeVar("Options", bound=JobOptions)
_DIALECT = ("delimiter", "header", "quotes", "escape")
_RUNNERS_HERE = ("cores", "direct", "fnapi", "dask")


class Call(Generic[Options]):
    """One call, as a `with` block. Its errors name options by their keywords.

    Attributes:
      given: the values of the job's options, by the options' own names.
      frame_schemas: for each argument that had a frame, its Arrow schema.
    """

    def __init__(self, name: str, options: type[Options], keywords: Mapping[str, Any]) -> None:
        self._name = name
        self._options = options
        self._offered = {option.name: option for option in options.offered()}
        names = {option.keyword: option.name for option in self._offered.values()}
        if unknown := keywords.keys() - names.keys():
            raise TypeError(f"{name}() got an unexpected keyword argument {min(unknown)!r}")
        self.given = {names[word]: value for word, value in keywords.items() if value is not None}
        self.frame_schemas: dict[str, pa.Schema] = {}
        self._placement = placement_of(self.given)
        for option in options_of(Placement):
            self.given.pop(option.name, None)
        self._frames: Scratch | None = None
        self._temporary_result: Scratch | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._frames:
            self._frames.remove()
        if error and self._temporary_result:
            self._temporary_result.remove()
        if isinstance(error, FreqbeamError):
            error.respell(self._as_keyword)

    def paths(self, argument: str, inputs: object) -> list[str]:
        """The paths of an argument's inputs. Each frame among them is written to a file."""
        listed = inputs if isinstance(inputs, list | tuple) else [inputs]
        if not listed:
            raise OptionError(f"`{argument}` needs an input")
        return [self._path(argument, number, one) for number, one in enumerate(listed, 1)]

    def store_temporarily(self) -> None:
        """Gives the job an `output` that lasts as long as its Result."""
        self._temporary_result = self._scratch("a temporary result: give `output`")
        self.given["output"] = os.path.join(self._temporary_result.path, self._name)

    def outcome(
        self, job: Callable[[Options, JobContext], Outcome], paths: Sequence[str]
    ) -> Outcome:
        """Runs the job, with its progress and notes on standard error."""
        for name, value in self.given.items():
            kind = self._offered[name].values.kind
            if kind == "inputs":
                self.given[name] = self.paths(name, value)
            elif kind == "path":
                self.given[name] = as_path(value)
        options = self._options.of(paths=tuple(paths), **self.given)
        listener = ProgressLine(self._as_keyword)
        with borrowed_process(), JobContext(self._placement, listener) as context:
            return job(options, context)

    def result(
        self,
        outcome: Outcome,
        dialect: Mapping[str, Any] | None = None,
        schema: pa.Schema | None = None,
    ) -> Result:
        origin = Origin(self._temporary_result, dialect or {}, schema)
        return Result(outcome.summary, list(describe(outcome)), self.given.get("output"), origin)

    def _path(self, argument: str, number: int, one: object) -> str:
        if isinstance(one, str | os.PathLike):
            return as_path(one)
        if self._frames is None:
            self._frames = self._scratch("a frame: write it to files")
        path = os.path.join(self._frames.path, f"{argument}-{number:06d}.arrow")
        self.frame_schemas[argument] = write_frame(one, path)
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
        paths = call.paths("inputs", inputs)
        # The records of a frame come back in its very types. All else is quickest as Parquet.
        schema = call.frame_schemas.get("inputs")
        if "output" not in call.given:
            call.store_temporarily()
            if schema is None:
                call.given.setdefault("record_format", "parquet")
        outcome = call.outcome(job, paths)
        dialect = {one: call.given[one] for one in _DIALECT if one in call.given}
        return call.result(outcome, None if "record_format" in call.given else dialect, schema)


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
