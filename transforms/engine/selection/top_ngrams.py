"""Which of a reference's n-grams removed the most records, counted exactly.

An n-gram's count is the number of dropped records that hold it, or of removed units. Each block
counts its own, and one shuffle adds those up. It carries the text of every such n-gram, so a job
does this only on request.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import apache_beam as beam
import numpy as np
import pyarrow as pa

from freqbeam.algorithms.arrays import Integers, Positions
from freqbeam.algorithms.table.statistics import Statistics
from freqbeam.dataio.keys.gather import gather
from freqbeam.dataio.keys.spelling import to_key_buffer
from freqbeam.transforms.engine.audit.ledger import Account, Receipt
from freqbeam.transforms.engine.audit.read_figures import PassMetrics
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.audit.top_figures import TopKeys
from freqbeam.transforms.engine.base import (
    Emitted,
    Step,
    Together,
    Transform,
    output_types,
)
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBatch
from freqbeam.transforms.engine.outputs.fates import JudgedRecords
from freqbeam.transforms.engine.outputs.selected_records import SelectionJob
from freqbeam.transforms.engine.outputs.top_keys import ranked_keys
from freqbeam.transforms.engine.passes.accounting import check_partials
from freqbeam.transforms.engine.passes.partials import (
    Gathered,
    MergePartials,
    Partial,
)

NGRAMS = "ngrams"
_SCOPE = 1000  # of these figures in a tally, and of the shuffle in the ledger: no pass or grouping
_NGRAMS_PER_SHARD = 2**20
_PARTS_PER_MERGE = 64
_SCHEMA = pa.schema({"ngram": pa.large_binary(), "shard": pa.int64(), "records": pa.int64()})


@dataclasses.dataclass(frozen=True)
class TopNgrams:
    """The settings of the count: how many n-grams to list, and over how many shards to add up."""

    limit: int
    shards: int
    output_step: int

    @classmethod
    def of(cls, selecting: SelectionJob) -> Self | None:
        if not selecting.top_ngrams:
            return None
        job = selecting.job
        most = min(source.estimate().records for source in job.scan.sources)
        shards = max(1, math.ceil(most / _NGRAMS_PER_SHARD))
        return cls(selecting.top_ngrams, shards, job.output_step)


class Overlap(NamedTuple):
    """The n-grams that removed most records, and the statistics of all that removed any."""

    top: TopKeys
    statistics: Statistics

    @classmethod
    def of(cls, totals: Tally) -> Self:
        return cls(totals.get(TopKeys, _SCOPE), totals.get(Statistics, _SCOPE))


def check_ngrams(totals: Tally) -> None:
    """All that the blocks sent was added up."""
    check_partials(totals, _SCOPE, "the count of n-grams")


class BlockNgrams:
    """Counts in one block. It sees the keys on their way to the judge, and the records after."""

    def __init__(self, settings: TopNgrams) -> None:
        self._shards = np.uint64(settings.shards)
        self._unjudged: list[pa.RecordBatch] = []
        self._counted: list[pa.RecordBatch] = []

    def noting_keys(self, batches: Iterable[AnnotatedBatch]) -> Iterator[AnnotatedBatch]:
        for annotated in batches:
            columns, annotation, _ = annotated.keys[0]
            assert annotation.in_reference is not None
            shared = np.flatnonzero(annotation.in_reference)
            if len(shared):
                data, offsets, _ = to_key_buffer([column.take(shared) for column in columns])
                ngrams = gather(data, offsets[:-1], offsets[1:])
                shards = (annotated.ids[0].high[shared] % self._shards).astype(np.int64)
                self._unjudged.append(_counts(ngrams, shards, np.ones(len(shared), np.int64)))
            yield annotated

    def noting_records(self, batches: Iterable[JudgedRecords]) -> Iterator[JudgedRecords]:
        for judged in batches:
            if self._unjudged:
                self._count_dropped(judged)
            yield judged

    def outputs(self, tally: Tally) -> Iterator[beam.TaggedOutput]:
        """What the block sends, once all its batches have been taken."""
        counts = _added_up(self._counted)
        for shard in counts["shard"].unique().to_pylist():
            own = counts.filter(counts["shard"].to_numpy() == shard)
            partial = Partial(own.serialize().to_pybytes())
            tally.add(Receipt.of([partial]), Account.SENT, _SCOPE)
            yield beam.TaggedOutput(NGRAMS, (shard, partial))

    def _count_dropped(self, judged: JudgedRecords) -> None:
        found = _joined(self._unjudged)
        self._unjudged = []
        are_shared = ~judged.keys.are_kept
        # A record or a unit counts once for an n-gram, however often it has that.
        pairs = judged.owners[are_shared] * len(found) + _numbered(found["ngram"])
        _, firsts = np.unique(pairs, return_index=True)
        dropped = firsts[~judged.keys_staying[are_shared][firsts]]
        self._counted.append(_added_up([found.take(dropped)]))
        if len(self._counted) >= _PARTS_PER_MERGE:
            self._counted = [_added_up(self._counted)]


class CountNgrams(Transform):
    """A tuple of what the blocks sent -> the tallies from which `Overlap.of` reads the result."""

    def __init__(self, settings: TopNgrams) -> None:
        super().__init__()
        self._settings = settings

    def expand(self, sent: Sequence[beam.PCollection]) -> beam.PCollection[Tally]:
        shards = sent | Together() | "Shuffle" >> MergePartials()
        return _RankShard(self._settings).over("Rank", shards).tally


class _RankShard(Step):
    """Adds up one shard's counts, and notes the largest."""

    outputs = output_types(tally=Tally)

    def __init__(self, settings: TopNgrams) -> None:
        self._settings = settings

    def process(self, gathered: Gathered) -> Emitted:
        _, merged = gathered
        parts = [pa.ipc.read_record_batch(pa.py_buffer(one), _SCHEMA) for one in merged.partials]
        counts = _added_up(parts)
        records = counts["records"].to_numpy()
        limit = self._settings.limit
        ranked = ranked_keys([counts["ngram"]], records, limit)
        values, how_many = np.unique(records, return_counts=True)

        tally = Tally()
        tally.add(TopKeys(limit, [(int(records[row]), ngram) for row, ngram in ranked]), _SCOPE)
        tally.add(Statistics(dict(zip(values.tolist(), how_many.tolist(), strict=True))), _SCOPE)
        tally.add(merged.receipt, Account.RECEIVED, _SCOPE)
        tally.add(PassMetrics(shuffled=merged.shuffled), 0, self._settings.output_step)
        yield tally.tagged()


def _counts(ngrams: pa.Array, shards: Integers, records: Integers) -> pa.RecordBatch:
    return pa.record_batch([ngrams, shards, records], _SCHEMA)


def _joined(parts: Sequence[pa.RecordBatch]) -> pa.RecordBatch:
    columns = pa.Table.from_batches(parts, _SCHEMA).columns
    return pa.record_batch([column.combine_chunks() for column in columns], _SCHEMA)


def _numbered(ngrams: pa.Array) -> Positions:
    """For each n-gram, a number that only equal ones share."""
    return ngrams.dictionary_encode().indices.to_numpy().astype(np.int64)


def _added_up(parts: Sequence[pa.RecordBatch]) -> pa.RecordBatch:
    """The same counts with one row for each n-gram."""
    counts = _joined(parts)
    numbers = _numbered(counts["ngram"])
    _, firsts = np.unique(numbers, return_index=True)
    records = np.zeros(len(firsts), np.int64)
    np.add.at(records, numbers, counts["records"].to_numpy())
    return _counts(counts["ngram"].take(firsts), counts["shard"].take(firsts), records)
