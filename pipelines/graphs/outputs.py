"""What the jobs can be asked to write. `docs/command-line.md` explains each option."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.exact.ranking import Differences, GroupRanking
from freqbeam.algorithms.keys.rules import DefaultInteger
from freqbeam.algorithms.options import SWITCH, TEXT, check_options, integer, one_of, option

if TYPE_CHECKING:
    import pyarrow as pa


@dataclasses.dataclass(frozen=True, kw_only=True)
class _ResultFolder:
    """A result that `is_passing` is only read once, as a whole, and then thrown away."""

    folder: str = ""
    is_passing: bool = False
    overwrite: bool = option(False, SWITCH, "replace the result that is in DIR")

    def __post_init__(self) -> None:
        check_options(self)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Output(_ResultFolder):
    """A result whose summary names its most frequent keys."""

    top: int = option(DefaultInteger(10), integer(0), "keys in the summary (default: 10)")


@dataclasses.dataclass(frozen=True, kw_only=True)
class RowOutput(_ResultFolder):
    """A result that holds rows of keys and numbers. A job fills in `key_types` from its input."""

    row_format: str = option(
        "avro",
        one_of("avro", "parquet", "csv", "jsonl", "none"),
        "of the rows (default: avro)",
        flag="--format",
    )
    spreadsheet_safe: bool = option(False, SWITCH, "keep CSV keys from acting as formulas")
    typed_keys: bool = option(
        False, SWITCH, "give times, decimals and other numbers their input's type (Parquet, Avro)"
    )
    key_types: "Mapping[str, pa.DataType]" = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        check_options(self)
        if self.spreadsheet_safe and self.row_format != "csv":
            raise OptionError("`spreadsheet_safe` needs `row_format='csv'`")
        if self.typed_keys and self.row_format not in ("parquet", "avro"):
            raise OptionError(
                "`typed_keys` needs `row_format='parquet'` or `row_format='avro'`, which can hold "
                "the types"
            )

    @property
    def has_rows(self) -> bool:
        return self.row_format != "none"


@dataclasses.dataclass(frozen=True, kw_only=True)
class CountOutput(RowOutput, Output, GroupRanking):
    """With `each`, every key column has a histogram and a subfolder of its own.

    With `names_repeats`, the summary of groups lists the keys that repeat most within one.
    """

    each: bool = False
    names_repeats: bool = False

    def __post_init__(self) -> None:
        GroupRanking.__post_init__(self)
        RowOutput.__post_init__(self)
        if (self.orders or self.per_group) and not self.has_rows:
            raise OptionError("`sort`, `limit` and `per_group` are for rows, and none are written")


@dataclasses.dataclass(frozen=True, kw_only=True)
class DifferencesOutput(RowOutput, Differences):
    """The rows of an exact comparison."""

    def __post_init__(self) -> None:
        Differences.__post_init__(self)
        RowOutput.__post_init__(self)
        if self.only and not self.has_rows:
            raise OptionError("`only` is for rows, and none are written")


@dataclasses.dataclass(frozen=True, kw_only=True)
class RecordOutput(Output):
    """What `dedup` and `filter` write."""

    """`file_names` has, by path, what the matches call the temporary copy of a pipe or a frame."""

    file_names: Mapping[str, str] = dataclasses.field(default_factory=dict)
    record_format: str | None = option(
        None,
        one_of("avro", "parquet", "csv", "jsonl", "none"),
        "of the records (default: each file's own format and compression)",
        flag="--format",
    )
    write_dropped: bool = option(False, SWITCH, "also write what is left out, as DIR/dropped-*")
    write_matches: bool = option(
        False, SWITCH, "also write which record each dropped one matched, as DIR/matches-*"
    )
    id_column: str | None = option(
        None, TEXT, "the column that names a record in the matches", flag="--id", metavar="COL"
    )
    keep_ids: bool = option(False, SWITCH, "also store the kept keys' ids, for a later --against")

    @property
    def has_records(self) -> bool:
        return self.record_format != "none"

    @property
    def id_columns(self) -> tuple[str, ...]:
        return () if self.id_column is None else (self.id_column,)
