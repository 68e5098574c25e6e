"""Gives each record of a weighted `dedup` or `filter` the sum of its key's weights.

The passes cannot carry a count of 0, and the choice of a key's first record, the reference and the
matches all go by numbers of records. So such a job takes two histograms from its reads. The first
counts each record once, as in any job. In the second a record counts for its weight plus one. A
key's weight is the difference between its two counts.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from freqbeam.algorithms.arrays import Integers, Mask
from freqbeam.algorithms.errors import InputError
from freqbeam.algorithms.exact.annotation import Place
from freqbeam.algorithms.exact.layers import Top
from freqbeam.algorithms.exact.ranking import NO_CEILING
from freqbeam.algorithms.exact.selection import Selection
from freqbeam.algorithms.table.statistics import Statistics
from freqbeam.dataio.model.batch import Batch
from freqbeam.dataio.model.block_source import BlockSource
from freqbeam.transforms.engine.audit.output_figures import KeysAdmitted
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBatch, AnnotatedBlock
from freqbeam.transforms.engine.passes.accounting import require
from freqbeam.transforms.engine.passes.groupings import Grouping, Keys
from freqbeam.transforms.engine.passes.job import all_key_columns

# The numbers of the two groupings.
RECORDS = 0
WEIGHTS = 1
# After WEIGHTS, the scope of the Statistics of the weights themselves.
_SUBTRACTED = 2


class _EachOnce(Grouping):
    """The histogram in which a record counts once, whatever its weight."""

    def keys(self, batch: Batch, seed: int, *, per_record: bool = False) -> Keys:
        return super().keys(dataclasses.replace(batch, weights=None), seed, per_record=per_record)


class _WeightPlusOne(Grouping):
    """The histogram in which a record counts for its weight plus one."""

    def keys(self, batch: Batch, seed: int, *, per_record: bool = False) -> Keys:
        if batch.weights is not None:
            if batch.weights.max(initial=0) >= NO_CEILING:
                raise InputError("where records are given back, a weight must be below 2^63 - 1")
            batch = dataclasses.replace(batch, weights=batch.weights + np.uint64(1))
        return super().keys(batch, seed, per_record=per_record)


def weighted_groupings(source: BlockSource) -> list[Grouping]:
    """The two histograms. Only the first counts a reference too."""
    columns = all_key_columns(source).columns
    return [_EachOnce(columns), _WeightPlusOne(columns, source=0)]


def weights_of(annotated: AnnotatedBatch) -> Integers | None:
    """The weight of each key in a batch that `with_weights` gave, or None if the job has none."""
    keys = annotated.keys.get(WEIGHTS)
    return None if keys is None else keys.annotation.total


def with_weights(block: AnnotatedBlock, selection: Selection, top: int) -> AnnotatedBlock:
    """The block, with weights as the counts of WEIGHTS, and so many top keys wanted of those."""
    return dataclasses.replace(
        block,
        batches=_subtracting(block, selection),
        annotators={WEIGHTS: block.annotators[WEIGHTS]} if block.annotators else {},
        top=Top(top),
    )


def weight_statistics(totals: Tally) -> Statistics:
    """The statistics of the keys' weights. Unlike any count, a weight can be 0."""
    return Statistics.total([totals.get(Statistics, WEIGHTS, _SUBTRACTED)])


def check_weights(totals: Tally) -> None:
    """Proves that each key was given a weight once, and that those add up to what was read."""
    weights = weight_statistics(totals)
    records = totals.get(Statistics, RECORDS)
    read = totals.get(Statistics, WEIGHTS).records - records.records
    require(weights.distinct, records.distinct, "the number of keys weighed", "those counted")
    require(weights.records, read, "the weight of all keys", "the weights read")


class _Firsts(NamedTuple):
    """For each key whose first record is in a batch: its weight and its number of records."""

    weights: Integers
    records: Integers
    in_reference: Mask


def _subtracting(block: AnnotatedBlock, selection: Selection) -> Iterator[AnnotatedBatch]:
    firsts = []
    for annotated in block.batches:
        _, records, in_reference = annotated.keys[RECORDS].annotation
        if in_reference is None:
            in_reference = np.zeros(len(records), np.bool_)
        keys = annotated.keys[WEIGHTS]
        # Only a collision can make it negative, and then this is a draft that will be dropped.
        weights = np.maximum(keys.annotation.total - records, 0)
        annotated.keys[WEIGHTS] = keys._replace(annotation=keys.annotation._replace(total=weights))
        rows = np.flatnonzero(keys.annotation.place == Place.FIRST.value)
        firsts.append(_Firsts(weights[rows], records[rows], in_reference[rows]))
        yield annotated
    if firsts:
        _note_firsts(firsts, selection, block.tally)


def _note_firsts(parts: Sequence[_Firsts], selection: Selection, tally: Tally) -> None:
    """No partition sees both counts of a key, so the block with its first record reports it."""
    weights, records, in_reference = map(np.concatenate, zip(*parts, strict=True))
    statistics = Statistics.of_counts(weights.view(np.uint64))
    tally.add(statistics, WEIGHTS, _SUBTRACTED)
    in_bounds = [weight for weight in statistics.count_of_counts if selection.admits(weight)]
    admitted = records[np.isin(weights, np.array(in_bounds, np.int64)) & ~in_reference]
    tally.add(KeysAdmitted(distinct=len(admitted), records=int(admitted.sum())))
