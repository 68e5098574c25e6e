"""Rows on their way to a writer: cut into slices, with keys turned back into typed values."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.algorithms.arrays import Integers
from freqbeam.algorithms.errors import OptionError, OutputError
from freqbeam.dataio.keys.parsing import parsed
from freqbeam.dataio.keys.spelling import is_text
from freqbeam.dataio.model.batch import Kind

FILE_METADATA = {"freqbeam.format_version": "1"}

ARROW_TYPES = {
    Kind.NULL: pa.string(),
    Kind.TEXT: pa.string(),
    Kind.BYTES: pa.binary(),
    Kind.INTEGER: pa.int64(),
    Kind.FLOAT: pa.float64(),
    Kind.BOOLEAN: pa.bool_(),
    Kind.DATE: pa.date32(),
}

_ROW_OVERHEAD = 16  # bytes of offsets and counts, so that empty keys fill a slice too


@dataclasses.dataclass(frozen=True)
class Rows:
    """Key columns of canonical bytes, and a count per row, which may have a `label` of its own.

    `types` has, by name, the columns that are to have an Arrow type other than their kind's.
    """

    names: Sequence[str]
    kinds: Sequence[Kind]
    keys: Sequence[pa.Array | pa.ChunkedArray]
    counts: Integers
    label: str | None = None
    types: Mapping[str, pa.DataType] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if len(set(self.names)) < len(self.names):
            raise OptionError(f"key columns need different names, not {list(self.names)}")
        if not len(self.names) == len(self.kinds) == len(self.keys):
            raise ValueError("each key column needs a name, a kind and an array")
        if any(len(column) != len(self.counts) for column in self.keys):
            raise ValueError("each key column needs one value per count")

    @classmethod
    def none(cls, names: Sequence[str], kinds: Sequence[Kind]) -> "Rows":
        return cls(names, kinds, [pa.array([], pa.binary())] * len(names), np.empty(0, np.int64))

    @property
    def count_name(self) -> str:
        return self.label or count_column(self.names)

    def slices(self, size: int) -> Iterator["Rows"]:
        """Runs of about `size` bytes, whose columns are `pa.binary()` with buffers of their own."""
        columns = [pa.chunked_array(getattr(key, "chunks", [key]), key.type) for key in self.keys]
        if len(self.counts) > 0 and all(map(_is_whole, columns)):
            held = sum(column.get_total_buffer_size() for column in columns)
            if held + _ROW_OVERHEAD * len(self.counts) <= size:
                yield dataclasses.replace(self, keys=[column.chunk(0) for column in columns])
                return
        sizes = np.full(len(self.counts), _ROW_OVERHEAD)
        for column in columns:
            sizes += pc.binary_length(column).fill_null(0).to_numpy()
        ends = np.cumsum(sizes)
        start = 0
        while start < len(ends):
            stop = int(ends.searchsorted(ends[start] - sizes[start] + size)) + 1
            keys = [pa.concat_arrays(one[start:stop].chunks).cast(pa.binary()) for one in columns]
            yield dataclasses.replace(self, keys=keys, counts=self.counts[start:stop])
            start = stop

    def text_columns(self) -> list[pa.Array]:
        """A slice's keys as they are spelled."""
        return list(map(_as_text, self.keys, self.names))

    def typed_columns(self) -> list[pa.Array]:
        """A slice's keys in their `arrow_types`."""
        return [
            _as_input_type(column, name, self.types[name])
            if name in self.types
            else _as_typed(column, name, kind)
            for column, name, kind in zip(self.keys, self.names, self.kinds, strict=True)
        ]

    @property
    def arrow_types(self) -> list[pa.DataType]:
        columns = zip(self.names, self.kinds, strict=True)
        return [self.types.get(name, ARROW_TYPES[kind]) for name, kind in columns]


def count_column(names: Sequence[str]) -> str:
    return unused_name("count", names)


def unused_name(wanted: str, names: Sequence[str]) -> str:
    """The first of `wanted`, `wanted_1`, `wanted_2`, ... that no column is called, in any case."""
    taken = {name.casefold() for name in names}
    candidates = (f"{wanted}_{n}" if n else wanted for n in itertools.count())
    return next(name for name in candidates if name not in taken)


def stored_count_column(name: str, columns: Sequence[str]) -> str:
    """What a result's file with these columns calls the column `name`.

    Results used to have `count` beside a key column `Count`, where `count_column` gives `count_1`.
    """
    keys = columns[:-1]
    last = "".join(columns[-1:])
    clashes = last.startswith("count") and last in map(str.casefold, keys)
    return last if clashes and name == count_column(keys) else name


def _is_whole(column: pa.ChunkedArray) -> bool:
    return column.type == pa.binary() and column.num_chunks == 1 and not column.chunk(0).offset


def _as_text(column: pa.Array, name: str) -> pa.Array:
    if not is_text(column):
        raise OutputError(
            f"column {name!r} has keys that are not UTF-8 text: "
            "only `row_format='avro'` and `row_format='parquet'` can hold them, as bytes"
        )
    return column.view(pa.string())


def _as_input_type(column: pa.Array, name: str, type_: pa.DataType) -> pa.Array:
    try:
        return parsed(column, type_)
    except pa.ArrowInvalid as error:
        raise OutputError(
            "a key of the column {name!r} does not fit its type, {type}: {cause}. Leave out "
            "`typed_keys` to get such keys as text",
            name=name,
            type=type_,
            cause=error,
        ) from None


def _as_typed(column: pa.Array, name: str, kind: Kind) -> pa.Array:
    if kind == Kind.BYTES:
        return column
    text = _as_text(column, name)
    try:
        return text.cast(ARROW_TYPES[kind])
    except pa.ArrowInvalid:
        if kind != Kind.DATE:
            raise
    # Arrow parses only years of four digits; NumPy, which spelled them, parses all.
    days = np.array(text.to_pylist(), "datetime64[D]")
    return pa.array(days.astype(np.int32), mask=np.isnat(days)).view(pa.date32())
