"""Decides, from the annotations of their keys, which records stay and what is left of them."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.algorithms.arrays import Bytes, Floats, Integers, Mask, Positions
from freqbeam.algorithms.exact.annotation import Place
from freqbeam.algorithms.exact.blocks import Ids
from freqbeam.algorithms.exact.selection import Fate, Selection
from freqbeam.algorithms.keys.rules import KeyRules
from freqbeam.dataio.formats.added_columns import Counts
from freqbeam.dataio.formats.replaced_field import with_field
from freqbeam.dataio.keys.spelling import plain
from freqbeam.dataio.keys.units import without_units
from freqbeam.dataio.model.batch import Batch
from freqbeam.dataio.model.whole_records import WholeRecords
from freqbeam.transforms.engine.audit.output_figures import KeyFates, RecordFates, UnitFates
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBatch

Fates = Bytes  # a Fate for each key or record


class JudgedKeys(NamedTuple):
    """The keys of one batch of records, each with its fate, its count and its record's position."""

    fates: Fates
    counts: Integers
    origins: Positions

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def are_kept(self) -> Mask:
        return self.fates == Fate.KEPT.value


class JudgedRecords(NamedTuple):
    """A batch of records, as they are to be written.

    Attributes:
      counts: for each, its key's count or the share of its tokens that the reference has.
      fates: for each, a Fate.
      kept_ids: the ids of the keys that stay, if they were asked for.
    """

    records: WholeRecords
    counts: Counts
    fates: Fates
    kept_ids: Sequence[Ids] = ()

    @property
    def kept(self) -> Mask:
        """Which of the records stay."""
        return (self.fates == Fate.KEPT.value) | (self.fates == Fate.SPARED.value)


@dataclasses.dataclass(frozen=True)
class Judge:
    """Gives each record a fate.

    Attributes:
      field: the key column, from which `rules` may cut units.
      keeps_ids: whether the ids of the keys that stay are wanted.
    """

    selection: Selection
    rules: KeyRules
    field: str
    keeps_ids: bool = False

    def judged(self, batches: Iterable[AnnotatedBatch], tally: Tally) -> Iterator[JudgedRecords]:
        """The records of these batches. A record's keys may fill a run of several."""
        run: list[JudgedKeys] = []
        kept_ids: list[Ids] = []
        for annotated in batches:
            keys = self._judge_keys(annotated, tally)
            run.append(keys)
            if self.keeps_ids:
                ids = annotated.ids[0]
                kept_ids.append(Ids(ids.high[keys.are_kept], ids.low[keys.are_kept]))
            if not annotated.batch.continues:
                judged = self._judge_records(annotated.batch, JudgedKeys.joined(run), tally)
                yield judged._replace(kept_ids=kept_ids)
                run = []
                kept_ids = []

    def _judge_keys(self, annotated: AnnotatedBatch, tally: Tally) -> JudgedKeys:
        batch = annotated.batch
        place, counts, in_reference = annotated.keys[0].annotation
        fates = self.selection.fates(place == Place.FIRST.value, counts, in_reference)
        removed = int(np.count_nonzero(fates))
        tally.add(KeyFates(kept=len(fates) - removed, removed=removed))
        origins = batch.cut.origins if batch.cut else np.arange(len(batch))
        return JudgedKeys(fates, counts, origins)

    def _judge_records(self, last: Batch, keys: JudgedKeys, tally: Tally) -> JudgedRecords:
        """`last` ends the run of batches that gave the keys, so it has the records."""
        assert last.records is not None
        values = last.cut.values if last.cut else None
        if values is None:
            judged = JudgedRecords(last.records, keys.counts, keys.fates)
        elif self.rules.unit:
            judged = self._by_units(last.records, keys, values, tally)
        elif self.rules.tokens:
            judged = self._by_overlap(last.records, keys, len(values))
        else:
            judged = _by_extracted_key(last.records, keys, len(values))
        if self.selection.keep_missing:
            is_dropped = judged.fates != Fate.KEPT.value
            judged.fates[is_dropped & _are_missing(last, keys)] = Fate.SPARED
        numbers = np.bincount(judged.fates, minlength=len(Fate)).tolist()
        by_name = {fate.name.lower(): numbers[fate] for fate in Fate if numbers[fate]}
        tally.add(RecordFates(**by_name))
        return judged

    def _by_units(
        self, records: WholeRecords, keys: JudgedKeys, texts: pa.Array, tally: Tally
    ) -> JudgedRecords:
        """A record stays if one of its units does. Those that are dropped are left whole."""
        assert self.rules.unit
        is_removed = ~keys.are_kept
        stays = np.bincount(keys.origins[~is_removed], minlength=len(texts)) > 0
        loses = np.bincount(keys.origins[is_removed], minlength=len(texts)) > 0
        shorter = without_units(texts, self.rules.unit, is_removed)
        lost_bytes = int((_lengths(texts) - _lengths(shorter)).sum())
        removed = int(is_removed.sum())
        tally.add(UnitFates(len(is_removed) - removed, removed, lost_bytes))
        return JudgedRecords(
            records=with_field(records, self.field, shorter, stays & loses),
            counts=np.zeros(len(texts), np.int64),
            fates=np.where(stays, np.uint8(Fate.KEPT), np.uint8(Fate.NO_UNIT_LEFT)),
        )

    def _by_overlap(self, records: WholeRecords, keys: JudgedKeys, size: int) -> JudgedRecords:
        """A record goes if the reference has too many of its n-grams. One with none shares none."""
        shared = np.bincount(keys.origins[~keys.are_kept], minlength=size)
        shares: Floats = shared / np.maximum(1, np.bincount(keys.origins, minlength=size))
        overlaps = shares > self.selection.max_overlap
        fates = np.where(overlaps, np.uint8(Fate.IN_REFERENCE), np.uint8(Fate.KEPT))
        return JudgedRecords(records, shares, fates)


def _by_extracted_key(records: WholeRecords, keys: JudgedKeys, size: int) -> JudgedRecords:
    """A record has the fate of its one key, unless the key rules found none in it."""
    fates = np.full(size, Fate.NO_MATCH, np.uint8)
    fates[keys.origins] = keys.fates
    counts = np.zeros(size, np.int64)
    counts[keys.origins] = keys.counts
    return JudgedRecords(records, counts, fates)


def _are_missing(last: Batch, keys: JudgedKeys) -> Mask:
    """Which records have no key, or one that is null or empty in every column."""
    is_empty = np.logical_and.reduce([_lengths(column) == 0 for column in last.columns])
    if last.cut is None or last.cut.values is None:
        return is_empty
    missing = np.bincount(keys.origins, minlength=len(last.cut.values)) == 0
    missing[last.cut.origins[is_empty]] = True
    return missing


def _lengths(column: pa.Array) -> Integers:
    return pc.binary_length(plain(column)).fill_null(0).to_numpy().astype(np.int64)
