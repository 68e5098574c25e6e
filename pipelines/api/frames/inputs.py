"""The frames among a call's inputs, on their way to files."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeVar, cast

import pyarrow as pa

from freqbeam.algorithms.options import Option
from freqbeam.dataio.model.files import Files
from freqbeam.pipelines.api.frames import sending
from freqbeam.pipelines.api.frames.frame import DataFrame
from freqbeam.pipelines.api.frames.sending import ColumnsRead
from freqbeam.pipelines.api.frames.taken import SentFrame
from freqbeam.pipelines.jobs.compare import CompareOptions
from freqbeam.pipelines.jobs.options import JobOptions
from freqbeam.pipelines.jobs.records import RecordOptions
from freqbeam.pipelines.jobs.sketch import SketchOptions

Options = TypeVar("Options", bound=JobOptions)
INPUTS = "inputs"
_OWN_KEY = {"against": "against_key", "b": "b_key"}  # for arguments that need not use `key`
_KEY_OPTIONS = ("key", "each", "except_columns", *_OWN_KEY.values())


class _Waiting(NamedTuple):
    argument: str
    frame: DataFrame
    path: str


class FrameInputs:
    """Frames that have been given paths. They are written once the job's options are checked.

    Attributes:
      numbered: the frames that were sent with row numbers, in order.
      schema: of a frame whose whole records were sent. A job on no rows stores none.
      added: the columns that the job adds to its records, for the same reason.
    """

    def __init__(self) -> None:
        self._waiting: list[_Waiting] = []
        self.numbered: list[SentFrame] = []
        self.schema: pa.Schema | None = None
        self.added = pa.schema([])

    def add(self, argument: str, frame: DataFrame, path: str) -> None:
        self._waiting.append(_Waiting(argument, frame, path))

    def count(self, argument: str) -> int:
        return sum(one.argument == argument for one in self._waiting)

    def naming_frames(self, options: Options) -> Options:
        """The options, with what the matches are to call each frame's temporary file."""
        if not isinstance(options, RecordOptions):
            return options
        names: dict[str, str] = {}
        for argument, word in ((INPUTS, "frame"), ("against", "reference frame")):
            paths = [one.path for one in self._waiting if one.argument == argument]
            names |= {path: f"<{word} {number}>" for number, path in enumerate(paths, start=1)}
        records = dataclasses.replace(options.records, file_names=names)
        return cast(Options, dataclasses.replace(options, records=records))

    def write(self, options: JobOptions, given: Mapping[str, Any], *, by_number: bool) -> None:
        """`by_number` says that records will be taken from the frames, and not from the result."""
        for argument, frame, path in self._waiting:
            read = _columns_read(argument, options, given)
            if sketch := _sketch_to_fit(options):
                read = _fitting_sketch(read, sketch, frame)
            if isinstance(options, RecordOptions):
                sending.note_index_in_key(frame, read)
            if argument != INPUTS or not _gives_records(options):
                table = sending.needed_columns(frame, read)
            elif by_number:
                table = self._numbered(frame, read, cuts_units="unit" in given)
            else:
                table = sending.all_columns(frame, read)
                self.schema = table.schema
            sending.write(table, path)
        if isinstance(options, RecordOptions):
            self.added = _added_columns(options)

    def _numbered(self, frame: DataFrame, read: ColumnsRead, *, cuts_units: bool) -> pa.Table:
        table = sending.needed_columns(frame, read)
        first_row = sum(len(earlier.frame) for earlier in self.numbered)
        rewritten = sending.key_columns(frame, read) if cuts_units else []
        self.numbered.append(SentFrame(frame, first_row, table.column_names, rewritten))
        return sending.with_row_numbers(table, first_row)


def _columns_read(argument: str, options: JobOptions, given: Mapping[str, Any]) -> ColumnsRead:
    def names(option: str) -> list[str]:
        value = given.get(option, ())
        return [value] if isinstance(value, str) else list(value)

    key = names(_OWN_KEY.get(argument, "key")) or names("key") or names("each")
    if argument == "against":  # of which only the keys and the ids are read
        others = names("id_column")
    else:
        others = [name for option in _other_column_options(options) for name in names(option.name)]
        if isinstance(options, RecordOptions):
            others += options.selection.carried
    files: Files = vars(options)["files"]  # which every job that reads an input has
    defined = [definition.partition("=")[0] for definition in files.definitions]
    others += files.expressions.inputs(defined)
    return ColumnsRead(key, names("except_columns"), others, defined)


def _added_columns(options: RecordOptions) -> pa.Schema:
    selection = options.selection
    columns = [(selection.count_column, pa.int64()), (selection.overlap_column, pa.float64())]
    return pa.schema([(name, type_) for name, type_ in columns if name])


def _gives_records(options: JobOptions) -> bool:
    return isinstance(options, RecordOptions) and options.records.has_records


def _sketch_to_fit(options: JobOptions) -> str | None:
    """The path of a stored sketch, whose key and expressions the job takes if it has none."""
    if isinstance(options, CompareOptions):
        from freqbeam.pipelines.graphs.sketch_files import is_sketch

        return next(filter(is_sketch, options.paths), None)
    return options.like if isinstance(options, SketchOptions) else None


def _fitting_sketch(read: ColumnsRead, path: str, frame: DataFrame) -> ColumnsRead:
    from freqbeam.pipelines.graphs.sketch_files import load_sketch

    read = dataclasses.replace(read, is_complete=False)
    keyed = dataclasses.replace(read, key=load_sketch(path).settings.key or ())
    has_own_key = read.key or read.excepted
    return keyed if not has_own_key and sending.has_columns(frame, keyed.key) else read


def _other_column_options(options: JobOptions) -> Iterable[Option]:
    return (one for one in options.offered() if names_columns(one) and one.name not in _KEY_OPTIONS)


def names_columns(option: Option) -> bool:
    return option.metavar == "COL"
