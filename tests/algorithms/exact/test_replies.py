"""Partials and both forms of reply, against dictionaries."""

import collections

import numpy as np
import pytest

from freqbeam.algorithms.errors import AccountingError
from freqbeam.algorithms.exact.blocks import block_number
from freqbeam.algorithms.exact.partials import (
    merge_partials,
    pack_partials,
    sum_partials,
    unpack_partials,
)
from freqbeam.algorithms.exact.replies import (
    Address,
    BroadcastReplies,
    RoutedReplies,
    SharedCells,
    route_replies,
)
from freqbeam.algorithms.table.shard import Cells
from freqbeam.algorithms.table.sorted_counts import SortedCounts

ADDRESS = Address(round=1, grouping=2)


def exchange(seed):
    """Blocks by number, their partials by partition, the width, and the partition bits."""
    rng = np.random.default_rng(seed)
    width, bits = int(rng.choice([6, 13, 40, 64, 128])), int(rng.choice([0, 1, 5]))
    high, low = rng.integers(0, 2**64, (2, int(rng.choice([3, 400]))), np.uint64)
    high[:3] = 0, 2**64 - 1, 2**64 - 1  # both ends, and two ids that agree on 64 bits
    weights = [[1], [1, 1, 1, 2, 9], [1, 2**40], [2**50, 2**50 + 1, 7]][seed % 4]
    blocks, partials = {}, collections.defaultdict(list)
    for number in (block_number(split, position) for split in (0, 7, 10**6) for position in (0, 3)):
        rows = rng.integers(0, len(high), rng.integers(1, 300))
        count = rng.choice(weights, len(rows)).astype(np.uint64)
        blocks[number] = SortedCounts.of(high[rows], low[rows], count)
        for partition, partial in pack_partials(blocks[number], number, width, bits):
            partials[partition].append(partial)
    return blocks, partials, width, bits


def cells_of(ids, width):
    pairs = zip(ids.high.tolist(), ids.low.tolist(), strict=True)
    return [(high << 64 | low) >> 128 - width for high, low in pairs]


def routed_replies(partials, bits, kept, with_totals):
    replies = collections.defaultdict(list)
    for partition, sent in partials.items():
        entries = unpack_partials(sent[::-1], bits)
        merged = SortedCounts.sum([entries.columns])
        cells = Cells(kept, merged if kept == entries.width else merged.shorten(kept))
        for split, reply in route_replies(
            entries, cells, ADDRESS, partition, with_totals=with_totals
        ):
            replies[split].append(reply)
    return replies


@pytest.mark.parametrize("seed", range(60))
def test_both_forms_tell_each_block_who_represents_a_cell_and_its_total(seed):
    blocks, partials, width, bits = exchange(seed)
    kept, with_totals = width if width == 128 else max(6, width - seed % 3), bool(seed % 5)
    totals, first = collections.Counter(), {}
    for number, ids in sorted(blocks.items()):
        for row, cell in enumerate(cells_of(ids, kept)):
            totals[cell] += int(ids.count[row])
            first.setdefault(cell, (number, row))

    shared = []
    for partition, sent in partials.items():
        regrouped = [merge_partials(sent[:2], bits), *sent[2:]]
        merged = sum_partials(regrouped[::-1], bits).counts
        cells = Cells(kept, merged if kept == width else merged.shorten(kept))
        shared.append(SharedCells.of(cells, ADDRESS, partition))
    routed = routed_replies(partials, bits, kept, with_totals)

    for number, ids in blocks.items():
        cells = cells_of(ids, kept)
        for replies in (BroadcastReplies(shared), RoutedReplies().plus(routed[number >> 24])):
            represents, total = replies.answers(ids, number, ADDRESS, bits)
            assert represents.tolist() == [first[c] == (number, row) for row, c in enumerate(cells)]
            is_told = with_totals or isinstance(replies, BroadcastReplies)
            assert total.tolist() == [totals[c] * (is_told or first[c][0] == number) for c in cells]


def test_a_missing_repeated_or_foreign_reply_is_noticed():
    blocks, partials, width, bits = next(
        found for found in map(exchange, range(99)) if found[2:] == (40, 1) and len(found[0][0]) > 9
    )
    ids, replies = blocks[0], routed_replies(partials, bits, width, False)
    for received in ([], replies[0] * 2, replies[7]):
        with pytest.raises(AccountingError, match="replies do not match"):
            RoutedReplies().plus(received).answers(ids, 0, ADDRESS, bits)
    with pytest.raises(AccountingError, match="no reply"):
        BroadcastReplies([]).answers(ids, 0, ADDRESS, bits)
