"""What all workers learn between passes. It is small, so it moves and the state stays put."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np

from freqbeam.algorithms.arrays import Mask, Words
from freqbeam.algorithms.cost.sizing import colliding_keys, prefix_width
from freqbeam.algorithms.encoding.packing import ABSENT, PackedSorted
from freqbeam.algorithms.exact.discrepancy import NO_DISCREPANCY, Discrepancy
from freqbeam.algorithms.exact.layout import Layout
from freqbeam.algorithms.table.sorted_counts import SortedCounts, prefix


@dataclasses.dataclass(frozen=True)
class Occupancy:
    """What pass 1 found in some partitions.

    Attributes:
      cells: how many are occupied, which is close to the number of keys.
      narrowest, widest: of the partitions' cells.
      colliding: how many keys are expected to share a cell.
      most_colliding: the same in the fullest partition.
      overfull: the partitions whose cells are too short for their keys. The other fields leave
        them out, and they wait to be counted by full id.
    """

    cells: int = 0
    narrowest: int = 64
    widest: int = 0
    colliding: float = 0
    most_colliding: float = 0
    overfull: Sequence[int] = ()

    @classmethod
    def of(cls, layout: Layout, partition: int, cells: int, width: int) -> Self:
        if width < layout.stored_width(cells):
            return cls(overfull=(partition,))
        colliding = colliding_keys(cells, 2.0 ** (width - layout.partition_bits))
        return cls(cells, width, width, colliding, colliding)

    @classmethod
    def total(cls, parts: Sequence[Self]) -> Self:
        return cls(
            sum(part.cells for part in parts),
            min(part.narrowest for part in parts),
            max(part.widest for part in parts),
            sum(sorted(part.colliding for part in parts)),  # the same sum in any order
            max(part.most_colliding for part in parts),
            sorted({partition for part in parts for partition in part.overfull}),
        )


class Nodes(NamedTuple):
    """The ids whose top `width` bits are among `prefixes`."""

    width: int
    prefixes: PackedSorted

    @classmethod
    def of(cls, width: int, prefixes: Words | Iterable[int]) -> Self:
        listed = prefixes if isinstance(prefixes, np.ndarray) else np.fromiter(prefixes, np.uint64)
        # NOWHERE is made at start-up, where `np.unique` would import all of `numpy.ma`.
        return cls(width, PackedSorted.of(np.unique(listed) if len(listed) > 1 else listed))

    @classmethod
    def around(cls, ids: SortedCounts, strangers: float) -> Self:
        """Nodes that hold these ids, at a few bits each, and seldom one of `strangers` others."""
        width = prefix_width(len(ids), strangers)
        return cls(width, PackedSorted.of(prefix(ids.high, width)))

    def contains(self, high: Words) -> Mask:
        return self.prefixes.locate(prefix(high, self.width)) != ABSENT


NOWHERE = Nodes.of(0, ())


@dataclasses.dataclass(frozen=True, eq=False)
class Verdict:
    """What a check found: the nodes to count again, and the part of Δ that it recovered."""

    failed: Nodes = NOWHERE
    delta: Discrepancy = NO_DISCREPANCY

    @classmethod
    def total(cls, parts: Sequence[Self]) -> Self:
        width = max(part.failed.width for part in parts)
        failed = np.concatenate([part.failed.prefixes.unpack() for part in parts])
        return cls(Nodes.of(width, failed), Discrepancy.total(part.delta for part in parts))


class Region:
    """The ids that one round counts: those under any of some nodes."""

    def __init__(self, *parts: Nodes) -> None:
        self._parts = [part for part in parts if len(part.prefixes)]

    def __bool__(self) -> bool:
        return bool(self._parts)

    def contains(self, high: Words) -> Mask:
        inside = np.zeros(len(high), np.bool_)
        for part in self._parts:
            inside |= part.contains(high)
        return inside

    def without(self, ids: SortedCounts) -> SortedCounts:
        return ids[~self.contains(ids.high)] if self else ids
