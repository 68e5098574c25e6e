"""Writes the columns of a frame that a job needs to an Arrow file."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from freqbeam.algorithms.errors import InputError
from freqbeam.algorithms.messages import Message
from freqbeam.dataio.formats.columnar.arrow import NOT_COMPARED
from freqbeam.dataio.formats.common.columns import distinct_names, matching
from freqbeam.dataio.model import progress
from freqbeam.dataio.model.batch import BATCH_ROWS
from freqbeam.pipelines.api.frames.frame import DataFrame

ROW_NUMBER = pa.field("freqbeam row", pa.int64(), metadata={NOT_COMPARED: b""})
_EVERY_COLUMN = "*"
_STEP_INSIDE = re.compile(r"[.\[]")  # as in 'user.name' or 'tags[]'


@dataclasses.dataclass(frozen=True)
class ColumnsRead:
    """The columns that a job's options name.

    Attributes:
      key: none stands for all but the `excepted`, and "*" for each that can be a key.
      others: those read beside the key, such as a weight.
      defined: the names among those that stand for expressions, and not for columns.
      is_complete: false if a stored sketch, whose options the job takes over, may name more.
    """

    key: Sequence[str]
    excepted: Sequence[str] = ()
    others: Sequence[str] = ()
    defined: Sequence[str] = ()
    is_complete: bool = True

    @property
    def named(self) -> list[str]:
        return [name for name in (*self.key, *self.others) if not matching(name, self.defined)]


def needed_columns(frame: DataFrame, read: ColumnsRead) -> pa.Table:
    """Those columns of the frame that the job reads."""
    named = read.named
    _check_unambiguous(frame, named)
    needed = {position for name in named for position in _positions(frame, name)}
    excepted = _excepted(frame, read)
    if not read.key:
        needed |= set(range(len(frame.names))) - excepted
    columns = {position: frame.column(position) for position in needed}
    if not read.is_complete or not has_columns(frame, named):
        # The job can then say which columns there are, or choose among them.
        columns |= _those_that_fit(frame, needed, tells=_EVERY_COLUMN in read.key)
    for position in excepted - columns.keys():  # the job only checks that these exist
        columns[position] = pa.nulls(len(frame))
    names = distinct_names(frame.names)
    return pa.table({names[position]: columns[position] for position in sorted(columns)})


def all_columns(frame: DataFrame, read: ColumnsRead) -> pa.Table:
    """The whole frame, for a job that stores its records. A repeated name gets a number."""
    _check_unambiguous(frame, (*read.named, *read.excepted))
    try:
        table = frame.to_arrow()
    except InputError as error:
        raise InputError(
            "{cause}. Only the key's columns must fit if all the inputs are frames, and neither "
            "`output` nor `record_format` is given",
            cause=error.message,
        ) from None
    renamed = table.rename_columns(distinct_names(table.column_names))
    return renamed.replace_schema_metadata(table.schema.metadata)


def has_columns(frame: DataFrame, names: Sequence[str]) -> bool:
    return all(_positions(frame, name) for name in names)


def key_columns(frame: DataFrame, read: ColumnsRead) -> list[str]:
    """The frame's columns that the named key is in."""
    return [frame.names[position] for name in read.key for position in _positions(frame, name)]


def with_row_numbers(table: pa.Table, first: int) -> pa.Table:
    return table.append_column(ROW_NUMBER, [np.arange(first, first + len(table))])


def note_index_in_key(frame: DataFrame, read: ColumnsRead) -> None:
    """Rows that pandas calls equal differ here if their index has a name."""
    if read.key:
        return
    excepted = _excepted(frame, read)
    compared = [name for at, name in enumerate(frame.index_names) if at not in excepted]
    if compared:
        note = Message.of(
            "the frame's index has a name, so it is part of each row's key; to compare the "
            "columns alone, as pandas does, give `except_columns` the value {names!r}",
            names=compared,
        )
        progress.tell([note])


def write(table: pa.Table, path: str) -> None:
    """Writes an Arrow file, which workers can share out by its batches."""
    # Only a stream, which one worker must read, lets each batch have dictionaries of its own.
    new_writer = pa.ipc.new_stream if "dictionary<" in str(table.schema) else pa.ipc.new_file
    with new_writer(path, table.schema) as file:
        file.write_table(table, BATCH_ROWS)


def _positions(frame: DataFrame, name: str) -> set[int]:
    """The columns that a name may stand for, or for a part of."""
    outer_names = [name[: step.start()] for step in _STEP_INSIDE.finditer(name)]
    return {at for one in (name, *outer_names) for at in _called(frame, one)}


def _excepted(frame: DataFrame, read: ColumnsRead) -> set[int]:
    return {position for name in read.excepted for position in _called(frame, name)}


def _called(frame: DataFrame, name: str) -> list[int]:
    found = matching(name, frame.names)
    return [position for position, own in enumerate(frame.names) if own in found]


def _check_unambiguous(frame: DataFrame, names: Sequence[str]) -> None:
    for name in names:
        for position in _positions(frame, name):
            if frame.names.count(frame.names[position]) > 1:
                raise InputError(
                    "several of the frame's columns are called {name!r}: rename all but one",
                    name=frame.names[position],
                )


def _those_that_fit(
    frame: DataFrame, done: set[int], *, tells: bool
) -> dict[int, pa.Array | pa.ChunkedArray]:
    columns = {}
    for position in set(range(len(frame.names))) - done:
        try:
            columns[position] = frame.column(position)
        except InputError:
            if tells:
                name = frame.names[position]
                progress.tell([Message.of("left out, since it cannot be a key: {name}", name=name)])
    return columns
