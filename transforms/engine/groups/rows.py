"""The columns of the rows that groups give."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import pyarrow as pa

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.exact.ranking import GroupRanking
from freqbeam.algorithms.table.statistics import Statistics
from freqbeam.dataio.formats.common.rows import Rows
from freqbeam.dataio.model.batch import Kind
from freqbeam.dataio.model.read_statistics import ReadStatistics
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import OutputTypes
from freqbeam.transforms.engine.groups.sums import FIGURES
from freqbeam.transforms.engine.outputs.row_sinks import RowSet, RowSink, RowTarget
from freqbeam.transforms.engine.passes.job import Job

# After a grouping, the scope of the figures that describe its rows, and not its pairs.
OF_ROWS = 1
# Likewise, the scope of the pairs that repeat most.
OF_REPEATS = 2


@dataclasses.dataclass(frozen=True)
class GroupRows:
    """The RowKind of groups: their columns, and then either a key's or the FIGURES."""

    job: Job
    ranking: GroupRanking

    def check_names(self) -> None:
        """Refuses a group column whose name another column of the rows has too."""
        for grouping in self.job.groupings:
            folded = [name.casefold() for name in self._names(grouping)]
            for name in self.ranking.by:
                if folded.count(name.casefold()) > 1:
                    raise OptionError(
                        "`by` would give the rows two columns called {name!r}", name=name
                    )

    def row_set(self, grouping: int, name: str, totals: Tally, tally: Tally) -> RowSet:
        kinds = totals.get(ReadStatistics, 0).kinds
        has_wide_f2 = totals.get(Statistics, grouping).f2 >= 2**63
        columns = self.columns(grouping, kinds, has_wide_f2=has_wide_f2)
        return RowSet(grouping, name, columns, totals, tally)

    def count_of_counts(self, totals: Tally, grouping: int) -> Mapping[int, int]:
        return totals.get(Statistics, grouping, OF_ROWS).count_of_counts

    def columns(self, grouping: int, kinds: Sequence[Kind], *, has_wide_f2: bool = False) -> Rows:
        """No rows, with the names and kinds that rows have while they are ranked.

        Args:
          kinds: of the input's key columns and then of its group columns, or none if it is empty.
          has_wide_f2: whether F2 may be too large for an integer. It is then text.
        """
        keys = len(self.job.scan.sources[0].columns)
        kinds = kinds or [Kind.NULL] * (keys + len(self.ranking.by))
        if self.ranking.per_group:
            others = [kinds[column] for column in self._key_columns(grouping)]
        else:
            f2 = Kind.TEXT if has_wide_f2 else Kind.INTEGER
            others = [Kind.INTEGER, Kind.INTEGER, f2, Kind.FLOAT, Kind.INTEGER]
        return Rows.none(self._names(grouping), [*kinds[keys:], *others])

    def as_written(self, rows: Rows) -> Rows:
        """The rows without the count that ranked them, unless it is a key's."""
        if self.ranking.per_group:
            return rows
        *others, last = rows.keys
        counts = last.cast(pa.large_string()).cast(pa.int64()).to_numpy()
        return Rows(rows.names[:-1], rows.kinds[:-1], others, counts, label=rows.names[-1])

    def _names(self, grouping: int) -> list[str]:
        if not self.ranking.per_group:
            return [*self.ranking.by, *FIGURES]
        keys = self.job.scan.sources[0].columns
        return [*self.ranking.by, *(keys[column] for column in self._key_columns(grouping))]

    def _key_columns(self, grouping: int) -> Sequence[int]:
        every_column = range(len(self.job.scan.sources[0].columns))
        return self.job.scan.groupings[grouping].columns or every_column


@dataclasses.dataclass(frozen=True)
class AsWritten:
    """The RowSink that gives groups' rows their final columns, and passes them on."""

    kind: GroupRows
    sink: RowSink

    @property
    def outputs(self) -> OutputTypes:
        return self.sink.outputs

    @contextlib.contextmanager
    def open(self, rows: RowSet) -> Iterator[RowTarget]:
        as_written = self.kind.as_written
        with self.sink.open(rows._replace(columns=as_written(rows.columns))) as target:
            yield target._replace(add=lambda more: target.add(as_written(more)))
