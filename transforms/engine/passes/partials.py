"""The one shuffle of packed partials, with its CombineFn. It also measures what it moves."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Self

import apache_beam as beam

from freqbeam.algorithms.encoding import structs
from freqbeam.transforms.engine.audit.ledger import Receipt
from freqbeam.transforms.engine.base import flat_map, typed
from freqbeam.transforms.engine.coders import SelfCoder, element

Merge = Callable[[Sequence[bytes]], bytes]
_PARTIALS_PER_MERGE = 16


@element
class Partial(bytes):
    """One block's share of something that adds up, packed."""

    __slots__ = ()


KeyedPartial = tuple[int, Partial]


@element
@dataclasses.dataclass(frozen=True)
class MergedPartials:
    """What reached one key.

    Attributes:
      partials: one if they can be merged, and otherwise all of them.
      shuffled: the bytes that crossed the shuffle to bring them.
      receipt: for them as they were sent.
    """

    partials: Sequence[bytes] = ()
    shuffled: int = 0
    receipt: Receipt = dataclasses.field(default_factory=Receipt)


Gathered = tuple[int, MergedPartials]


@dataclasses.dataclass
class _Accumulator:
    """Partials on their way to one key, and the bytes that have crossed the shuffle for them.

    Where a runner combines before the shuffle, accumulators cross it, and `decoded` is their size.
    Elsewhere the partials cross it as they were `added`.
    """

    partials: list[bytes] = dataclasses.field(default_factory=list)
    receipt: Receipt = dataclasses.field(default_factory=Receipt)
    added: int = 0
    decoded: int = 0

    def to_bytes(self) -> bytes:
        return structs.pack(MergedPartials(self.partials, self.decoded, self.receipt))

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        stored = structs.unpack(MergedPartials, data)
        return cls(list(stored.partials), stored.receipt, decoded=stored.shuffled + len(data))


class MergePartialsFn(beam.CombineFn):
    """Combines partials into MergedPartials, with a `merge` that takes any order and grouping."""

    def __init__(self, merge: Merge) -> None:
        self._merge = merge

    def create_accumulator(self) -> _Accumulator:
        return _Accumulator()

    def add_input(self, accumulator: _Accumulator, partial: bytes) -> _Accumulator:
        added = _Accumulator([partial], Receipt.of([partial]), added=len(partial))
        return self._take_in(accumulator, added)

    def merge_accumulators(self, accumulators: Iterable[_Accumulator]) -> _Accumulator:
        total = _Accumulator()
        for accumulator in accumulators:
            self._take_in(total, accumulator)
        return total

    def compact(self, accumulator: _Accumulator) -> _Accumulator:
        if len(accumulator.partials) > 1:
            accumulator.partials = [self._merge(accumulator.partials)]
        return accumulator

    def extract_output(self, accumulator: _Accumulator) -> MergedPartials:
        shuffled = accumulator.decoded + accumulator.added
        return MergedPartials(self.compact(accumulator).partials, shuffled, accumulator.receipt)

    def get_accumulator_coder(self) -> SelfCoder:
        return SelfCoder(_Accumulator)

    def _take_in(self, total: _Accumulator, other: _Accumulator) -> _Accumulator:
        """Merges once the newer partials outweigh the merged one, which keeps the work linear."""
        total.partials += other.partials
        total.receipt = Receipt.total([total.receipt, other.receipt])
        total.added += other.added
        total.decoded += other.decoded
        if total.partials and len(total.partials) % _PARTIALS_PER_MERGE == 0:
            merged, *newer = map(len, total.partials)
            if sum(newer) >= merged:
                self.compact(total)
        return total


class MergePartials(beam.PTransform):
    """(key, Partial) -> (key, MergedPartials).

    Args:
      merge: None keeps the partials apart.
      early: whether a runner may merge before the shuffle. It then holds a merged partial for
        every key until the bundle ends, and on Flink that can be a worker's whole share.
    """

    def __init__(self, merge: Merge | None = None, *, early: bool = False) -> None:
        super().__init__()
        self._merge = merge
        self._early = early

    def expand(self, partials: beam.PCollection) -> beam.PCollection:
        if self._merge and self._early:
            combine = beam.CombinePerKey(MergePartialsFn(self._merge))
            return typed(partials | combine, Gathered)
        gather = flat_map(_gather, self._merge)
        return typed(partials | beam.GroupByKey() | "Gather" >> gather, Gathered)


def _gather(group: tuple[int, Iterable[bytes]], merge: Merge | None) -> Iterator[Gathered]:
    key, partials = group
    if merge:
        yield key, MergePartialsFn(merge).apply(partials)
    else:
        listed = list(partials)
        yield key, MergedPartials(listed, sum(map(len, listed)), Receipt.of(listed))
