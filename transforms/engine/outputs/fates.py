"""Decides, from the annotations of their keys, which records stay and what is left of them."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from freqbeam.algorithms.exact.annotation import Place
from freqbeam.algorithms.exact.blocks import Ids
from freqbeam.algorithms.exact.selection import Fate, Selection
from freqbeam.algorithms.keys.rules import KeyRules
from freqbeam.dataio.formats.added_columns import Counts
from freqbeam.dataio.formats.replaced_field import with_field
from freqbeam.dataio.keys.spelling import plain
from freqbeam.dataio.keys.units import without_units
from freqbeam.dataio.model.whole_records import WholeRecords
from freqbeam.transforms.engine.audit.output_figures import RecordFates, UnitFates
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBatch

Fates = NDArray[np.uint8]


class JudgedRecords(NamedTuple):
    """A batch of records, as they are to be written.

    Attributes:
      counts: for each, its key's count or the share of its tokens that the reference has.
      kept: which of them stay.
      kept_ids: the ids of the keys that stay, if they were asked for.
    """

    records: WholeRecords
    counts: Counts
    kept: NDArray[np.bool_]
    kept_ids: list[Ids]


class _Keys(NamedTuple):
    """The keys of one batch of records, each with its fate, its count and its record."""

    fates: Fates
    counts: NDArray[np.int64]
    origins: NDArray[np.int64]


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

    def sort(self, batches: Iterable[AnnotatedBatch], tally: Tally) -> Iterator[JudgedRecords]:
        run: list[_Keys] = []
        kept_ids = []
        for annotated in batches:
            batch, (place, counts, in_reference) = annotated.batch, annotated.keys[0].annotation
            fates = self.selection.fates(place == Place.FIRST.value, counts, in_reference)
            run.append(
                _Keys(fates, counts, batch.cut.origins if batch.cut else np.arange(len(batch)))
            )
            if self.keeps_ids:
                ids, stays = annotated.ids[0], fates == Fate.KEPT.value
                kept_ids.append(Ids(ids.high[stays], ids.low[stays]))
            if not batch.continues:
                keys = _Keys(*map(np.concatenate, zip(*run, strict=True)))
                yield JudgedRecords(*self._sort_run(annotated, keys, tally), kept_ids)
                run, kept_ids = [], []

    def _sort_run(
        self, last: AnnotatedBatch, keys: _Keys, tally: Tally
    ) -> tuple[WholeRecords, Counts, NDArray[np.bool_]]:
        records, cut = last.batch.records, last.batch.cut
        values = cut.values if cut else None
        assert records is not None
        counts: Counts
        if values is None:
            fates, counts = keys.fates, keys.counts
        elif self.rules.unit:
            fates, records = self._by_units(keys, values, records, tally)
            counts = np.zeros(len(fates), np.int64)
        elif self.rules.tokens:
            fates, counts = self._by_overlap(keys, len(values))
        else:
            fates = np.full(len(values), Fate.NO_MATCH, np.uint8)
            counts = np.zeros(len(fates), np.int64)
            fates[keys.origins], counts[keys.origins] = keys.fates, keys.counts
        if self.selection.keep_missing:
            fates[_are_missing(last, keys) & (fates != Fate.KEPT.value)] = Fate.SPARED
        numbers = zip(Fate, np.bincount(fates, minlength=len(Fate)).tolist(), strict=True)
        tally.add(RecordFates(**{fate.name.lower(): number for fate, number in numbers}))
        return records, counts, (fates == Fate.KEPT.value) | (fates == Fate.SPARED.value)

    def _by_units(
        self, keys: _Keys, texts: pa.Array, records: WholeRecords, tally: Tally
    ) -> tuple[Fates, WholeRecords]:
        """A record stays if one of its units does. Those that are dropped are left whole."""
        assert self.rules.unit
        is_removed = keys.fates != Fate.KEPT.value
        stays = np.bincount(keys.origins[~is_removed], minlength=len(texts)) > 0
        loses = np.bincount(keys.origins[is_removed], minlength=len(texts)) > 0
        shorter = without_units(texts, self.rules.unit, is_removed)
        lost = int((_lengths(texts) - _lengths(shorter)).sum())
        removed = int(is_removed.sum())
        tally.add(UnitFates(len(is_removed) - removed, removed, lost))
        fates = np.where(stays, np.uint8(Fate.KEPT), np.uint8(Fate.NO_UNIT_LEFT))
        return fates, with_field(records, self.field, shorter, stays & loses)

    def _by_overlap(self, keys: _Keys, records: int) -> tuple[Fates, NDArray[np.float64]]:
        """A record with no n-gram shares none."""
        shared = np.bincount(keys.origins[keys.fates != Fate.KEPT.value], minlength=records)
        shares = shared / np.maximum(1, np.bincount(keys.origins, minlength=records))
        overlaps = shares > self.selection.max_overlap
        return np.where(overlaps, np.uint8(Fate.IN_REFERENCE), np.uint8(Fate.KEPT)), shares


def _are_missing(last: AnnotatedBatch, keys: _Keys) -> NDArray[np.bool_]:
    """Which records have no key, or one that is null or empty in every column."""
    cut, columns = last.batch.cut, last.batch.columns
    is_empty = np.logical_and.reduce([_lengths(column) == 0 for column in columns])
    if cut is None or cut.values is None:
        return is_empty
    missing = np.bincount(keys.origins, minlength=len(cut.values)) == 0
    missing[cut.origins[is_empty]] = True
    return missing


def _lengths(column: pa.Array) -> NDArray[np.int64]:
    return pc.binary_length(plain(column)).fill_null(0).to_numpy().astype(np.int64)
