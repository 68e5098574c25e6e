"""The two ways in which partitions answer blocks."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import ClassVar, NamedTuple, Protocol

import apache_beam as beam

from freqbeam.algorithms.encoding import structs, wire
from freqbeam.algorithms.errors import AccountingError
from freqbeam.algorithms.exact.blocks import position_of, split_of
from freqbeam.algorithms.exact.layout import Layout
from freqbeam.algorithms.exact.partials import merge_partials, sum_partials, unpack_partials
from freqbeam.algorithms.exact.replies import Address, SharedCells, route_replies
from freqbeam.algorithms.table.shard import Cells
from freqbeam.algorithms.table.sorted_counts import SortedCounts
from freqbeam.transforms.engine.audit.read_figures import PassMetrics
from freqbeam.transforms.engine.base import Together, Transform, flat_map, tagged, typed
from freqbeam.transforms.engine.coders import element
from freqbeam.transforms.engine.passes.partials import Merge, MergePartials
from freqbeam.transforms.engine.passes.splits import Split

# A combiner that merges before the shuffle holds every partition: at most 128 MB of short cells.
_MOST_PARTITION_BITS_MERGED_EARLY = 5
# No reply begins with either of these.
_SPLIT_MARK = b"\0"
_LETTER_MARK = b"\2"

element(SharedCells)


@element
class ToSplit(bytes):
    """A reply or a letter on its way to a split, or the split itself."""

    __slots__ = ()


class Answer(NamedTuple):
    """A partition's replies, as outputs tagged "routed" or "shared", and their size."""

    outputs: Iterable[beam.TaggedOutput]
    metrics: PassMetrics


class Answering(Protocol):
    """Makes a partition's replies. `with_totals` also tells a block of cells that others own."""

    def __call__(
        self, cells: Cells, address: Address, partition: int, with_totals: bool
    ) -> Answer: ...


class MergedCells(NamedTuple):
    """A partition's cells, and how to answer the blocks once those have been shortened."""

    cells: Cells
    answer: Answering


class Exchange(Protocol):
    """How partials reach the partitions, and how the replies come back."""

    name: ClassVar[str]

    def shuffle_cells(self, layout: Layout, *, are_short: bool) -> MergePartials:
        """The shuffle of a round. Its cells `are_short` unless they are whole ids."""

    def shuffle_shares(self, merge: Merge) -> MergePartials:
        """The shuffle of a check."""

    def merge(self, partials: Sequence[bytes], layout: Layout) -> MergedCells:
        """Adds up what one partition got in a round."""


class Broadcast:
    """A side input of the cells that blocks share. It suits tables with few of those."""

    name: ClassVar[str] = "broadcast"

    def shuffle_cells(self, layout: Layout, *, are_short: bool) -> MergePartials:
        merge = functools.partial(merge_partials, partition_bits=layout.partition_bits)
        is_small = layout.partition_bits <= _MOST_PARTITION_BITS_MERGED_EARLY
        return MergePartials(merge, early=are_short and is_small)

    def shuffle_shares(self, merge: Merge) -> MergePartials:
        return MergePartials(merge, early=True)

    def merge(self, partials: Sequence[bytes], layout: Layout) -> MergedCells:
        def answer(cells: Cells, address: Address, partition: int, with_totals: bool) -> Answer:
            shared = SharedCells.of(cells, address, partition)
            size = len(structs.pack(shared))
            return Answer(tagged("shared", [shared]), PassMetrics(broadcast=size))

        return MergedCells(sum_partials(partials, layout.partition_bits), answer)


class Routed:
    """A shuffle of one reply to each block.

    No worker holds more than a block and a partition. Nothing is merged before a shuffle, so the
    bytes do not depend on the workers.
    """

    name: ClassVar[str] = "routed"

    def shuffle_cells(self, layout: Layout, *, are_short: bool) -> MergePartials:
        return MergePartials()

    def shuffle_shares(self, merge: Merge) -> MergePartials:
        return MergePartials(merge)

    def merge(self, partials: Sequence[bytes], layout: Layout) -> MergedCells:
        entries = unpack_partials(partials, layout.partition_bits)

        def answer(cells: Cells, address: Address, partition: int, with_totals: bool) -> Answer:
            replies = route_replies(entries, cells, address, partition, with_totals=with_totals)
            addressed = [(split, ToSplit(reply)) for split, reply in replies]
            size = sum(len(reply) for _, reply in addressed)
            return Answer(tagged("routed", addressed), PassMetrics(shuffled=size))

        return MergedCells(Cells(entries.width, SortedCounts.sum([entries.columns])), answer)


EXCHANGES: dict[str, Exchange] = {Broadcast.name: Broadcast(), Routed.name: Routed()}


def awaiting_replies(split: Split) -> tuple[int, ToSplit]:
    return split.number, ToSplit(_SPLIT_MARK + structs.pack(split))


def letter(block: int, body: bytes) -> tuple[int, ToSplit]:
    """A *letter* is any message for a block that is not a partition's reply.

    JoinReplies puts it in the `mail` of the block's split.
    """
    return split_of(block), ToSplit(_LETTER_MARK + wire.numbers(position_of(block)) + body)


class JoinReplies(Transform):
    """PCollections of (split number, ToSplit) -> Split, with its replies and its mail.

    After a broadcast there are none, and this only spreads the splits over the workers again.
    """

    def expand(self, splits_and_replies: Sequence[beam.PCollection]) -> beam.PCollection:
        grouped = splits_and_replies | Together() | beam.GroupByKey()
        return typed(grouped | "Join" >> flat_map(_with_replies), Split)


def _with_replies(group: tuple[int, Iterable[bytes]]) -> Iterator[Split]:
    number, messages = group
    splits: list[bytes] = []
    replies: list[bytes] = []
    mail: dict[int, list[bytes]] = {}
    for message in messages:
        if message.startswith(_SPLIT_MARK):
            splits.append(message.removeprefix(_SPLIT_MARK))
        elif message.startswith(_LETTER_MARK):
            cursor = wire.Cursor(message)
            cursor.take(len(_LETTER_MARK))
            position = cursor.number()
            mail.setdefault(position, []).append(message[cursor.position :])
        else:
            replies.append(message)
    if len(splits) != 1:
        raise AccountingError.because(f"split {number} was counted {len(splits)} times")
    split = structs.unpack(Split, splits[0])
    yield dataclasses.replace(split, replies=split.replies.plus(replies), mail=mail)
