"""What the jobs can be asked to write. `docs/command-line.md` explains each option."""

import dataclasses
from collections.abc import Sequence

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.exact.ranking import Ranking
from freqbeam.algorithms.options import NAMES, SWITCH, TEXT, check_options, integer, one_of, option


@dataclasses.dataclass(frozen=True, kw_only=True)
class Output:
    """A result that `is_passing` is only read once, as a whole, and then thrown away."""

    folder: str = ""
    is_passing: bool = False
    top: int = option(10, integer(0), "keys in the summary (default: 10)")
    overwrite: bool = option(False, SWITCH, "replace the result that is in DIR")

    def __post_init__(self) -> None:
        check_options(self)


@dataclasses.dataclass(frozen=True, kw_only=True)
class CountOutput(Output, Ranking):
    """With `each`, every key column has a histogram and a subfolder of its own."""

    each: bool = False
    by: Sequence[str] = option(
        (), NAMES, "count the distinct keys of each value of COL; repeat for more", metavar="COL"
    )
    row_format: str = option(
        "avro",
        one_of("avro", "parquet", "csv", "jsonl", "none"),
        "of the rows (default: avro)",
        flag="--format",
    )
    spreadsheet_safe: bool = option(False, SWITCH, "keep CSV keys from acting as formulas")

    def __post_init__(self) -> None:
        vars(self).update(by=(self.by,) if isinstance(self.by, str) else tuple(self.by))
        Ranking.__post_init__(self)
        if self.by and (self.each or self.orders or self.min_count > 1 or self.max_count):
            raise OptionError(
                "`by` gives a row for each group and none for a key, so it does not go with "
                "`each`, `sort`, `limit`, `min_count` or `max_count`"
            )
        if self.orders and not self.has_rows:
            raise OptionError("`sort` and `limit` are for rows, and none are written")
        if self.spreadsheet_safe and self.row_format != "csv":
            raise OptionError("`spreadsheet_safe` needs `row_format='csv'`")

    @property
    def has_rows(self) -> bool:
        return self.row_format != "none"


@dataclasses.dataclass(frozen=True, kw_only=True)
class RecordOutput(Output):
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
