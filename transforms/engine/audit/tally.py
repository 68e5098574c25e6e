"""The one container for everything that workers find out besides a job's output.

Each step fills a Tally with figures, and outputs it. `SumTallies` adds them all up. In the engine,
a variable called `tally` is the one being filled, and `totals` is the sum of all earlier steps'.
"""

import collections
import functools
from typing import Self, TypeVar, cast

import apache_beam as beam

from freqbeam.algorithms.encoding import structs, wire
from freqbeam.algorithms.exact.findings import Occupancy, Verdict
from freqbeam.algorithms.ranks.claims import Claims
from freqbeam.algorithms.table.statistics import Statistics
from freqbeam.dataio.model.read_statistics import ReadStatistics
from freqbeam.transforms.engine.audit import (
    ledger,
    near_figures,
    output_figures,
    read_figures,
    top_figures,
)
from freqbeam.transforms.engine.audit.comparison_figures import KeysCompared
from freqbeam.transforms.engine.audit.figures import Figure
from freqbeam.transforms.engine.coders import element

OneFigure = TypeVar("OneFigure", bound=Figure)
Scope = tuple[int, ...]
_Parts = list[Figure | bytes]  # a figure stays packed until it is asked for

_EMPTY = wire.sequence([])
_NAMES_REMEMBERED = 4096  # a name is a type and a scope, and every block uses the same ones

# Every type of figure. Its place in this list names it on the wire.
_KINDS: list[type[Figure]] = [
    ledger.Receipt,
    Occupancy,
    Verdict,
    Claims,
    Statistics,
    ReadStatistics,
    read_figures.Run,
    read_figures.BlocksRead,
    read_figures.BytesRead,
    read_figures.PassMetrics,
    read_figures.Bookkeeping,
    read_figures.KeysRead,
    read_figures.KeysKept,
    read_figures.KeysLookedUp,
    read_figures.RankKinds,
    top_figures.TopCandidates,
    top_figures.GuessedTop,
    top_figures.LargestCollision,
    top_figures.TopKeys,
    top_figures.TopChanges,
    output_figures.StoredTable,
    output_figures.RowsMade,
    output_figures.RangeRows,
    output_figures.RecordFates,
    output_figures.KeyFates,
    output_figures.KeysAdmitted,
    output_figures.RecordsWritten,
    output_figures.MatchesWritten,
    output_figures.PartRows,
    output_figures.UnitFates,
    output_figures.IdsKept,
    output_figures.GroupsMade,
    KeysCompared,
    output_figures.StagedFiles,
    near_figures.NearChecks,
    near_figures.Similarities,
    near_figures.LargestFamilies,
    read_figures.Seams,
]


@element
class Tally:
    """Figures by their type and their *scope*: a few numbers, such as a grouping and a step."""

    def __init__(self, encoded: bytes = _EMPTY) -> None:
        self._encoded = encoded

    def add(self, figure: Figure, *scope: int) -> Self:
        self._parts[type(figure), scope].append(figure)
        return self

    def update(self, other: "Tally") -> Self:
        """Adds all of another tally's figures."""
        for key, parts in other._parts.items():
            self._parts[key] += parts
        return self

    def get(self, kind: type[OneFigure], *scope: int) -> OneFigure:
        """The total of what was added, which is the type's default if that is nothing."""
        parts = self._parts.get((kind, scope))
        if not parts:
            return kind()
        figures = _unpacked(kind, list(parts))
        total = figures[0] if len(figures) == 1 else kind.total(figures)
        parts[:] = [total]
        return total

    def tagged(self) -> beam.TaggedOutput:
        """This tally as the output that every step has for it."""
        return beam.TaggedOutput("tally", self)

    def to_bytes(self) -> bytes:
        if "_parts" not in vars(self):  # never decoded, and so unchanged
            return self._encoded
        return wire.sequence(self._entry(kind, scope) for kind, scope in list(self._parts))

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return cls(data)

    @functools.cached_property
    def _parts(self) -> dict[tuple[type[Figure], Scope], _Parts]:
        """Decoded late, because Beam walks every object of a side input to weigh it."""
        parts: dict[tuple[type[Figure], Scope], _Parts] = collections.defaultdict(list)
        cursor = wire.Cursor(self._encoded)
        for _ in cursor.items():
            name = _read_name(cursor.blob())
            parts[name].append(cursor.blob())
        return parts

    def _entry(self, kind: type[Figure], scope: Scope) -> bytes:
        first, *others = self._parts[kind, scope]
        total = self.get(kind, *scope) if others else first
        packed = total if isinstance(total, bytes) else structs.pack(total)
        return _write_name(kind, scope) + wire.blob(packed)


@functools.lru_cache(maxsize=_NAMES_REMEMBERED)
def _write_name(kind: type[Figure], scope: Scope) -> bytes:
    return wire.blob(wire.numbers(_KINDS.index(kind), *scope))


@functools.lru_cache(maxsize=_NAMES_REMEMBERED)
def _read_name(name: bytes) -> tuple[type[Figure], Scope]:
    cursor = wire.Cursor(name)
    kind = _KINDS[cursor.number()]
    scope = []
    while cursor.position < len(name):
        scope.append(cursor.number())
    return kind, tuple(scope)


def _unpacked(kind: type[OneFigure], parts: _Parts) -> list[OneFigure]:
    """The parts as figures. Many blocks report the very same one, which is unpacked once."""
    distinct = {part for part in parts if isinstance(part, bytes)}
    figures = {packed: structs.unpack(kind, packed) for packed in distinct}
    return [figures[part] if isinstance(part, bytes) else cast(OneFigure, part) for part in parts]
