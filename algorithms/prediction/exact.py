"""Predicts the bytes of an exact count on the routed exchange, without reading the input.

The model adds up the lengths of the codes, for records that lie in no particular order. The tests
hold it to measurements.
"""

import math
from typing import NamedTuple

import numpy as np

from freqbeam.algorithms.cost import sizing
from freqbeam.algorithms.exact.layout import Layout, Method
from freqbeam.algorithms.prediction.codes import (
    SAMPLE,
    gap_bits,
    listed_bits,
    number_bits,
    sample_counts,
    small_bits,
)
from freqbeam.algorithms.prediction.count_shapes import Counts
from freqbeam.algorithms.prediction.prediction import Prediction

# In bytes. A split's description is mostly its file's path.
_SHARD_HEADER = 120
_LAYER_HEADER = 130
_PARTIAL_HEADER = 10
_REPLY_HEADER = 7
_REPLY_INDEX = 4
_SPLIT = 95
_STATISTICS_PER_READ = 55
_STATISTICS_PER_PARTITION = 300
_SLOT = 26
_WEIGHTED_ID = 17
_NODE_SUM = 8
_KEYS_PER_NODE = 32
_USUAL_KEY = 32


class Workload(NamedTuple):
    """What is known of a job's shape.

    Attributes:
      estimated_records: the job's own estimate.
      kept_bytes: of the distinct keys that its blocks keep in place of a second read.
      kept_share: the share of its blocks that do.
    """

    blocks: int | None = None
    estimated_records: int | None = None
    kept_bytes: int | None = None
    kept_share: float = 0


def predict_exact(
    counts: Counts, passes: int, shape: Workload, *, rows: bool = False
) -> Prediction:
    """For 1, 2 or 3 passes with no rows, or for 2 with rows."""
    model = ExactModel(counts, passes, shape, rows=rows)
    is_read_once = passes == 1 or model.keeps_keys
    moved = model.first_pass() + model.replies() + model.bookkeeping()
    if passes == 1:
        held = model.state() + model.splits_with_replies()
    elif passes == 2:
        moved += model.recovery()
        moved += model.kept_bytes
        held = model.state() + 2 * (model.splits_with_replies() + model.kept_bytes)
    else:
        moved += model.verification() + model.state() + 2 * model.kept_bytes
        held = 2 * (model.splits_with_replies() + model.kept_bytes)

    name = "exact, 1 pass" if passes == 1 else f"exact, {passes} passes"
    if rows:
        name += ", rows"
        held += model.splits_with_replies() + model.kept_bytes + model.id_prefixes()

    per_record = math.log2(max(4, counts.records))
    formula = "n log n"
    if passes > 1:
        per_record = math.log2(per_record)
        formula = "n log log n"
    bound = round(counts.records * per_record / 8)
    reads = 1 if is_read_once else passes
    return Prediction(name, round(model.table()), round(moved), bound, formula, round(held), reads)


def default_blocks(records: int) -> int:
    """Small inputs are cut finer, so that every core has work, and huge ones coarser."""
    load = records / sizing.RECORDS_PER_BLOCK
    return max(1, round(load / min(sizing.block_growth(load), max(load / 8, 1 / 32))))


class ExactModel:
    """Each method gives the bytes of one part of the job."""

    def __init__(self, counts: Counts, passes: int, shape: Workload, *, rows: bool = False) -> None:
        blocks = shape.blocks or default_blocks(counts.records)
        self.blocks = blocks
        records = shape.estimated_records or counts.records
        self._layout = Layout.choose(
            Method(passes=passes, seed=0), records=records, blocks=blocks, sensitive=rows
        )
        self.partitions = 2**self._layout.partition_bits
        self._counts = counts
        self._keys = counts.distinct
        self._count_bits = small_bits(sample_counts(counts, counts.keys))

        self._log_of_missing = math.log1p(-min(1 / blocks, 1 - 1e-9))
        self._spread = blocks * -np.expm1(counts.times * self._log_of_missing)  # blocks with a key
        self._shared = counts.keys * -np.expm1((1 - counts.times) * math.log(blocks))
        self.entries = float(counts.keys @ self._spread)
        self._alone = self._keys - self._shared.sum()
        self._messages = blocks * self._hit(self.partitions, self.entries / blocks)

        self._width = self._layout.kept_width(math.ceil(self._keys / self.partitions))
        self._colliding = self._keys * -math.expm1(-self._keys / 2.0**self._width)

        if shape.kept_bytes is None:
            self.keeps_keys = self._has_few_keys()
            self.kept_bytes = self.entries * _USUAL_KEY if self.keeps_keys else 0
        else:
            self.keeps_keys = shape.kept_share > 0.5
            self.kept_bytes = shape.kept_bytes

    def _has_few_keys(self) -> bool:
        """Whether a block would keep its keys, if a record were just a key of a usual length."""
        block_bytes = self._counts.records * _USUAL_KEY // self.blocks
        return self.entries * _USUAL_KEY / self.blocks <= sizing.room_for_kept_keys(block_bytes)

    def table(self) -> float:
        cells = 2.0 ** self._layout.stored_width(max(1, self._keys / self.partitions))
        crowded = self._keys**2 / cells
        longer = 128 if self._layout.passes == 1 else self._width - math.log2(max(1, crowded))
        bits = listed_bits(self._keys, cells) + self._keys * self._count_bits + crowded * longer
        exceptions = 128 * self._colliding / 2
        return (bits + exceptions) / 8 + _SHARD_HEADER * min(self.partitions, self._keys)

    def first_pass(self) -> float:
        return self._partials(self._layout.first_width, share=1)

    def replies(self) -> float:
        owned = self._shared.sum()
        symbols = self._alone, owned, self.entries - self._keys
        mixed = self._hit(self._messages, owned + self._colliding) / self._messages
        # Where all symbols are alike, none is sent.
        bits = mixed * (2 * self.entries - max(symbols))
        if owned >= 1:
            total = sample_counts(self._counts, self._shared)
            here = total / (self.blocks * -np.expm1(total * self._log_of_missing))
            bits += owned * number_bits(np.maximum(0, np.rint(total - here) - 1))
        return bits / 8 + self._messages * _REPLY_HEADER

    def recovery(self) -> float:
        tables = 2 ** sizing.recovery_table_bits(self._colliding, self._layout.partition_bits)
        slots = sizing.recovery_slots(self._colliding / tables, tables)
        terms = (self.entries - self._alone + self._colliding) / self.blocks
        shares = self.blocks * min(terms * _WEIGHTED_ID, tables * slots * _SLOT)
        return shares + self._colliding * _WEIGHTED_ID

    def verification(self) -> float:
        """The sums, and the recount of the nodes that fail."""
        nodes = 2.0 ** round(math.log2(max(1, self._keys / _KEYS_PER_NODE)))
        touched = self._hit(nodes, (self.entries - self._alone + self._colliding) / self.blocks)
        sums = min(nodes * _NODE_SUM, touched * _NODE_SUM + listed_bits(touched, nodes) / 8)
        failed = -math.expm1(-self._colliding / 2 / nodes)
        recounted = self._keys * failed * 16 + self.replies() * failed
        return self.blocks * sums + self._partials(128, failed) + recounted

    def state(self) -> float:
        width = min(self._width, 64)
        bits = listed_bits(self._keys, 2.0**width) + self._keys * (self._width - width)
        return (bits + self._keys * self._count_bits) / 8 + _LAYER_HEADER * self.partitions

    def splits_with_replies(self) -> float:
        return self.replies() + self._messages * _REPLY_INDEX + self.blocks * _SPLIT

    def id_prefixes(self) -> float:
        """What blocks keep of their ids, to tell later whether one of them collided."""
        each = self.entries / self.blocks
        width = sizing.prefix_width(math.ceil(each), self._colliding)
        return self.blocks * listed_bits(each, 2.0**width) / 8

    def bookkeeping(self) -> float:
        passes = self._layout.passes
        shuffles = 3 if passes == 3 else 2
        reads = passes + 1
        per_block = shuffles * _SPLIT + reads * _STATISTICS_PER_READ
        return self.blocks * per_block + self.partitions * _STATISTICS_PER_PARTITION

    def _partials(self, width: int, share: float) -> float:
        entries = self.entries * share
        short = min(width, 64)
        messages = self.blocks * self._hit(self.partitions, entries / self.blocks)
        if not messages:
            return 0
        cell = gap_bits(entries / messages, 2.0**short / self.partitions) + width - short
        return entries * (cell + self._entry_count_bits()) / 8 + messages * _PARTIAL_HEADER

    def _entry_count_bits(self) -> float:
        """Draws the counts of some entries, and codes them as a partial does."""
        random = np.random.default_rng(0)
        log_of_missing = self._log_of_missing
        total = random.permutation(sample_counts(self._counts, self._counts.keys * self._spread))
        before_first = np.log1p(random.random(SAMPLE) * np.expm1(total * log_of_missing))
        later = np.maximum(0, np.rint(total) - np.ceil(before_first / log_of_missing))
        excess = random.binomial(later.astype(np.int64), 1 / self.blocks)
        larger = np.flatnonzero(excess > excess.min())
        runs = number_bits(np.diff(larger, prepend=-1) - 1.0, order=0)
        return len(larger) / SAMPLE * (runs + number_bits(excess[larger] - excess.min() - 1.0))

    @staticmethod
    def _hit(bins: float, balls: float) -> float:
        """How many bins are not empty."""
        return bins * -math.expm1(-balls / bins)
