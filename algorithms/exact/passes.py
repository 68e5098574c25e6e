"""The exact algorithms, as steps that any engine can run.

Passes alternate. In a *round*, blocks send cells and their counts to the partitions, which merge
them into a layer and reply. In a *check*, blocks weigh their ids by those replies and send sums,
which show where keys collided. The next round counts only there, and if that is nowhere, it
reads nothing.

    1 pass      count ids
    2 passes    count cells, recover, repair (only where recovery failed)
    3 passes    count cells, verify, recount
    2r + 1      count cells, (verify, rebuild) r - 1 times, verify, recount
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import ClassVar, Protocol

import numpy as np

from freqbeam.algorithms.cost import sizing
from freqbeam.algorithms.exact import recovery
from freqbeam.algorithms.exact.discrepancy import NO_DISCREPANCY, Discrepancy
from freqbeam.algorithms.exact.findings import NOWHERE, Nodes, Occupancy, Region, Verdict
from freqbeam.algorithms.exact.layout import Layout
from freqbeam.algorithms.exact.partials import pack_partials
from freqbeam.algorithms.exact.replies import Address, Answers, Replies
from freqbeam.algorithms.exact.verification import NodeSums
from freqbeam.algorithms.kernels.field import LARGE_PRIME
from freqbeam.algorithms.kernels.words import u64
from freqbeam.algorithms.table.sorted_counts import FULL_WIDTH, SortedCounts


class Check(Protocol):
    """Blocks send linear shares of Δ to numbered groups of partitions."""

    name: ClassVar[str]
    # The size of a verdict, for each key that shares its cell.
    bytes_per_collision: ClassVar[int]

    def units(self, occupancy: Occupancy) -> int:
        """How many recovery tables or nodes can fail."""

    def shares(self, delta: Discrepancy, occupancy: Occupancy) -> Iterator[tuple[int, bytes]]:
        """What a block sends, each after the number of its group."""

    def merge(self, shares: Sequence[bytes]) -> bytes:
        """Several shares of one group as one."""

    def decide(self, group: int, shares: Sequence[bytes], occupancy: Occupancy) -> Verdict:
        """What the shares of all blocks show of one group."""


@dataclasses.dataclass(frozen=True)
class Recover:
    """Recovers Δ itself. Each positive coefficient is a key hidden behind a representative."""

    name: ClassVar[str] = "recover"
    bytes_per_collision: ClassVar[int] = 20
    partition_bits: int

    def _table_bits(self, occupancy: Occupancy) -> int:
        return sizing.recovery_table_bits(occupancy.colliding, self.partition_bits)

    def units(self, occupancy: Occupancy) -> int:
        return 2 ** self._table_bits(occupancy)

    def shares(self, delta: Discrepancy, occupancy: Occupancy) -> Iterator[tuple[int, bytes]]:
        bits = self._table_bits(occupancy)
        fullest = occupancy.most_colliding * 2 ** (self.partition_bits - bits)
        slots = sizing.recovery_slots(min(occupancy.colliding, fullest), 2**bits)
        return ((table, recovery.encode(terms, slots)) for table, terms in delta.partitions(bits))

    def merge(self, shares: Sequence[bytes]) -> bytes:
        return recovery.merge(shares)

    def decide(self, group: int, shares: Sequence[bytes], occupancy: Occupancy) -> Verdict:
        delta = recovery.decode(shares)
        if delta is None:
            return Verdict(failed=Nodes.of(self._table_bits(occupancy), [group]))
        return Verdict(delta=delta)


@dataclasses.dataclass(frozen=True)
class Verify:
    """Finds the nodes that hold a collision, at one level of the appendix's tree."""

    name: ClassVar[str] = "verify"
    bytes_per_collision: ClassVar[int] = 1
    partition_bits: int
    level: int
    node_keys: int
    modulus: int

    def _width(self, occupancy: Occupancy) -> int:
        width = round(math.log2(max(1, occupancy.cells / self.node_keys)))
        return max(self.partition_bits, min(width, occupancy.narrowest))

    def units(self, occupancy: Occupancy) -> int:
        return 2 ** self._width(occupancy)

    def shares(self, delta: Discrepancy, occupancy: Occupancy) -> Iterator[tuple[int, bytes]]:
        width = self._width(occupancy)
        nodes = self.units(occupancy) >> self.partition_bits
        for partition, terms in delta.partitions(self.partition_bits):
            sums = NodeSums.of(
                terms, width=width, nodes=nodes, modulus=self.modulus, level=self.level
            )
            yield partition, sums.to_bytes()

    def merge(self, shares: Sequence[bytes]) -> bytes:
        return NodeSums.total(shares).to_bytes()

    def decide(self, group: int, shares: Sequence[bytes], occupancy: Occupancy) -> Verdict:
        total = NodeSums.total(shares)
        failed = total.failed + u64(group * len(total.sums))
        return Verdict(failed=Nodes.of(self._width(occupancy), failed))


def checks_of(layout: Layout) -> list[Check]:
    """The checks of a job, in order. In a tree of them, nodes and moduli grow with the level."""
    depth = layout.last_round
    bits = layout.partition_bits
    if layout.passes == 1:
        return []
    if layout.passes == 2:
        return [Recover(bits)]
    if layout.passes == 3:
        return [Verify(bits, level=0, node_keys=32, modulus=LARGE_PRIME)]
    moduli = [251, *[65521] * (depth - 2), LARGE_PRIME]  # primes of one, two and eight bytes
    checks: list[Check] = []
    for level, modulus in enumerate(moduli):
        growth = max(level, round(5 * level / (depth - 1)))
        checks.append(Verify(bits, level, node_keys=8 << growth, modulus=modulus))
    return checks


def pass_names(layout: Layout) -> list[str]:
    """The name of each pass. Round k is entry 2k of these, and check k follows it."""
    names = ["count ids" if layout.passes == 1 else "count cells"]
    for check in checks_of(layout):
        names += [check.name, "rebuild"]
    if layout.passes > 1:
        names[-1] = "repair" if layout.passes == 2 else "recount"
    return names


@dataclasses.dataclass(frozen=True, eq=False)
class Findings:
    """What the passes so far have shown of one histogram, and so what a block does next."""

    layout: Layout
    grouping: int = 0
    occupancy: Occupancy = dataclasses.field(default_factory=Occupancy)
    verdicts: Sequence[Verdict] = ()

    @property
    def delta(self) -> Discrepancy:
        return self.verdicts[0].delta if self.verdicts else NO_DISCREPANCY

    @functools.cached_property
    def unchecked(self) -> Nodes:
        """Where no check looks, so that the last round must count it all by full id.

        That is everywhere if a verdict would be too large to send to every worker.
        """
        if self.layout.passes == 1:
            return NOWHERE
        size = self.occupancy.colliding * checks_of(self.layout)[0].bytes_per_collision
        if size > sizing.FINDINGS_LIMIT:
            return Nodes.of(0, [0])
        if not self.occupancy.overfull:
            return NOWHERE
        return Nodes.of(self.layout.partition_bits, self.occupancy.overfull)

    def region(self, round: int) -> Region:
        """What a round after the first counts."""
        is_last = round == self.layout.last_round
        return Region(self.verdicts[round - 1].failed, self.unchecked if is_last else NOWHERE)

    def partials(self, ids: SortedCounts, block: int, round: int) -> Iterator[tuple[int, bytes]]:
        """What a block sends in a round, by partition."""
        if round:
            ids = ids[self.region(round).contains(ids.high)]
        return pack_partials(ids, block, self.width(round), self.layout.partition_bits)

    def width(self, round: int) -> int:
        """The bits of the cells that blocks send in a round."""
        if not round:
            return self.layout.first_width
        if round == self.layout.last_round:
            return FULL_WIDTH
        growth = max(3, 12 // (self.layout.last_round - 1))
        return min(64, self.occupancy.widest + growth * round)

    def shares(self, ids: SortedCounts, answers: Answers) -> Iterator[tuple[int, bytes]]:
        """What a block sends in the next check, by group."""
        delta = Discrepancy.of(ids, answers)
        if len(self.unchecked.prefixes):
            delta = delta[~self.unchecked.contains(delta.high)]
        return checks_of(self.layout)[len(self.verdicts)].shares(delta, self.occupancy)

    def answers(self, ids: SortedCounts, block: int, replies: Replies) -> Answers:
        """The replies about a block's ids, each from the last round that counted it."""
        bits = self.layout.partition_bits
        answers = replies.answers(ids, block, Address(0, self.grouping), bits)
        for round in range(1, len(self.verdicts) + 1):
            if region := self.region(round):
                rows = np.flatnonzero(region.contains(ids.high))
                later = replies.answers(ids[rows], block, Address(round, self.grouping), bits)
                answers.represents[rows], answers.total[rows] = later
        return answers
