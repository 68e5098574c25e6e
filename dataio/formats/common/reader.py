"""What every format provides: its columns, its extent, and the records in a part of it."""

import abc
import dataclasses
import enum
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import pyarrow as pa

from freqbeam.algorithms.arrays import Mask
from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.keys.value_types import ValueType
from freqbeam.dataio.model.batch import Gap, Kind
from freqbeam.dataio.model.input_file import InputFile
from freqbeam.dataio.model.read_spec import ReadSpec
from freqbeam.dataio.model.whole_records import Shape, WholeRecords
from freqbeam.dataio.values.forms import LIKELY_POINT, MARKS

# A column's canonical bytes, and what it held before it was spelled.
SpelledColumn: TypeAlias = tuple[pa.Array, Kind]


class Unit(enum.StrEnum):
    """What the start and stop of a part of a file count."""

    BYTES = "bytes"  # a part holds the records, or Avro blocks, that begin in it
    ROW_GROUPS = "row groups"


class Amount(NamedTuple):
    """A stretch of input, in stored bytes, decoded bytes and records."""

    stored: int
    decoded: float
    records: float

    @classmethod
    def of(cls, parts: Iterable["Amount"]) -> "Amount":
        listed = list(parts)
        return cls(
            stored=sum(part.stored for part in listed),
            decoded=sum(part.decoded for part in listed),
            records=sum(part.records for part in listed),
        )


@dataclasses.dataclass(frozen=True)
class Extent:
    """How much a file holds, and where it may be cut.

    Attributes:
      amounts: one for each row group, or else one for the whole file.
      unit: None if the file cannot be cut.
      exact: whether the records were counted, not estimated.
      least_part: the fewest stored bytes that are worth cutting off.
      look_ahead: how far a part is likely to read to find its first record, unless it guesses.
    """

    amounts: Sequence[Amount]
    unit: Unit | None = None
    exact: bool = False
    least_part: int = 1
    look_ahead: int = 0

    @property
    def total(self) -> Amount:
        return self.amounts[0] if len(self.amounts) == 1 else Amount.of(self.amounts)


@dataclasses.dataclass
class Records:
    """Consecutive records as a format found them, readable or not.

    Attributes:
      count: how many there are.
      columns: for each column asked for, its canonical bytes, or lists of them, and their kind.
      locate: a record's position in the file and its raw bytes; valid until the next `Records`.
      faults: why records cannot be read, by row.
      unfit_keys: those of the faulty rows that are sound, but for a value that can be no key.
      rejected: which rows `where` leaves out. None of them is blank or faulty.
      blank: which rows are blank lines, and no records at all.
      gaps: which rows lack a column, by how and by its name.
      size: about their decoded bytes, with every column.
      whole: the records themselves, if they were asked for.
    """

    count: int
    columns: list[SpelledColumn]
    locate: Callable[[int], tuple[str, bytes]]
    faults: dict[int, str] = dataclasses.field(default_factory=dict)
    blank: Mask | None = None
    gaps: dict[tuple[Gap, str], Mask] = dataclasses.field(default_factory=dict)
    size: int = 0
    whole: WholeRecords | None = None
    unfit_keys: set[int] = dataclasses.field(default_factory=set)
    rejected: Mask | None = None


class Reader(abc.ABC):
    """The reader of one file in one format. The file is opened anew for each call.

    Attributes:
      columns: the names that can be asked for; empty if the file holds nothing at all.
      item_columns: further names, of the items of lists, such as `tags[]`.
      partition_columns: those of `columns` by which a lakehouse table is partitioned.
      defined_columns: the names that `define` adds. See `defined_place`.
      open_ended: whether records may have fields that are not among `columns`.
      typed: whether numbers are stored as numbers, not as someone typed them.
      has_schema: whether each column has one type.
      by_line: whether a whole record is a line of text, with no fixed columns.
      column_advice: what else to try when a column is not found.
      caution: a note for the user, if the file may not be what it is read as.
    """

    columns: Sequence[str] = ()
    item_columns: Sequence[str] = ()
    partition_columns: Sequence[str] = ()
    defined_columns: Sequence[str] = ()
    open_ended = False
    typed = True
    has_schema = False
    by_line = False
    column_advice = ""
    caution = ""

    def __init__(self, spec: ReadSpec, input_file: InputFile) -> None:
        self.spec = spec
        self.files = spec.files
        self.input_file = input_file
        self.listed = input_file.listed

    @property
    def record_columns(self) -> Sequence[str]:
        """The columns that together are a whole record."""
        return self.columns

    @property
    def as_stored(self) -> "Reader":
        """The reader of the same file with no expressions."""
        return self

    def defined_place(self, name: str) -> str | None:
        """The name by which `read` gives a defined column, if this is one."""
        return None

    def decimal_mark(self, name: str) -> int:
        """What is known of the mark in a column's numbers, as `values/forms.py` names that."""
        return MARKS.get(self.files.decimal_mark or "", LIKELY_POINT)

    @functools.cached_property
    def shape(self) -> Shape:
        """The shape of the file's records, without the columns that its folders give."""
        return self._shape()

    @abc.abstractmethod
    def _shape(self) -> Shape: ...

    @abc.abstractmethod
    def extent(self, names: Sequence[str]) -> Extent:
        """The extent of a read of these columns, from metadata or a small sample."""

    @abc.abstractmethod
    def read(
        self, names: Sequence[str], part: range | None, whole: bool = False
    ) -> Iterator[Records]:
        """These columns of a part of the file, in the unit of its extent; None is all of it."""

    def value_type(self, name: str) -> ValueType | None:
        """A column's type. None if it has no one type, or one that goes with any other."""
        return None

    def gives_items(self, name: str) -> bool:
        """Whether `read` gives this column as a list for each record."""
        return name in self.item_columns and name not in self.columns

    def can_be_key(self, name: str) -> bool:
        """Whether one of `columns` holds values that can be counted."""
        try:
            self.check_types([name])
        except InputError:
            return False
        return True

    def check_types(self, names: Sequence[str]) -> None:  # noqa: B027
        """Raises InputError if a schema shows that one of these columns cannot be a key."""

    def may_hold(self, name: str) -> bool:
        """Whether a longer look finds a field that is not among `columns`."""
        return False

    def elaborate(self, position: str) -> str:
        """A position as an error should give it, at a cost too high to pay for every record."""
        return position
