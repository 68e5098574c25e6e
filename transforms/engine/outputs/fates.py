"""Decides, from the annotations of their keys, which records stay and what is left of them."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.algorithms.arrays import Bytes, Floats, Integers, Mask, Positions, Rows
from freqbeam.algorithms.exact.annotation import Place
from freqbeam.algorithms.exact.blocks import Ids
from freqbeam.algorithms.exact.selection import Fate, Selection
from freqbeam.algorithms.keys.rules import KeyRules
from freqbeam.dataio.formats.added_columns import Counts
from freqbeam.dataio.formats.replaced_field import with_field
from freqbeam.dataio.keys.spelling import plain
from freqbeam.dataio.keys.unit_places import UnitPlaces, unit_places
from freqbeam.dataio.keys.units import without_units
from freqbeam.dataio.model.batch import Batch
from freqbeam.dataio.model.whole_records import WholeRecords
from freqbeam.transforms.engine.audit.output_figures import KeyFates, RecordFates, UnitFates
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBatch
from freqbeam.transforms.engine.outputs.key_weights import weights_of

Fates = Bytes  # a Fate for each key, unit or record
# The scope of the KeyFates of n-grams that stay because their records or units do.
WITH_THEIR_RECORDS = 1


class JudgedKeys(NamedTuple):
    """The keys of one batch of records.

    Attributes:
      fates: for each, a Fate.
      occurrences: for each, how often the input has it.
      origins: for each, the position of its record.
      are_first: which are the first of their kind in the input, in the order of `keep`.
      ids: theirs, in as many parts as they came in batches.
      weights: for each, the sum of its records' weights, if they have any.
      are_empty: which are null or empty in every column, in a job that spares those.
    """

    fates: Fates
    occurrences: Integers
    origins: Positions
    are_first: Mask
    ids: Sequence[Ids]
    weights: Integers | None = None
    are_empty: Mask | None = None

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        weights = [part.weights for part in parts if part.weights is not None]
        are_empty = [part.are_empty for part in parts if part.are_empty is not None]
        return cls(
            fates=np.concatenate([part.fates for part in parts]),
            occurrences=np.concatenate([part.occurrences for part in parts]),
            origins=np.concatenate([part.origins for part in parts]),
            are_first=np.concatenate([part.are_first for part in parts]),
            ids=[ids for part in parts for ids in part.ids],
            weights=np.concatenate(weights) if weights else None,
            are_empty=np.concatenate(are_empty) if are_empty else None,
        )

    @property
    def counts(self) -> Integers:
        """For each, the count that the job's options see."""
        return self.occurrences if self.weights is None else self.weights

    @property
    def are_kept(self) -> Mask:
        return self.fates == Fate.KEPT.value

    def ids_at(self, keys: Rows) -> Ids:
        high = np.concatenate([part.high for part in self.ids])
        low = np.concatenate([part.low for part in self.ids])
        return Ids(high[keys], low[keys])


class NearMatches(NamedTuple):
    """For each key of a batch whose fate is NEAR, in order, its similarity and its match."""

    similarity: Floats
    places: pa.Table

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        similarity = np.concatenate([part.similarity for part in parts])
        return cls(similarity, pa.concat_tables([part.places for part in parts]))


# A function that is given each batch with its keys' fates, and turns some from KEPT to NEAR.
CheckNear = Callable[[AnnotatedBatch, Fates], NearMatches | None]


class JudgedUnits(NamedTuple):
    """The units of one batch of records.

    Attributes:
      counts: for each, its key's count or the share of its tokens that the reference has.
      fates: for each, a Fate.
    """

    places: UnitPlaces
    counts: Counts
    fates: Fates

    @property
    def kept(self) -> Mask:
        """Which of the units stay."""
        return _stay(self.fates)


class JudgedRecords(NamedTuple):
    """A batch of records, as they are to be written.

    Attributes:
      counts: for each, its key's count or the share of its tokens that the reference has.
      fates: for each, a Fate.
      keys: all that they gave.
      batch: the last of the run of batches that held those. It says where the records are.
      units: theirs, in a job that removes units.
    """

    records: WholeRecords
    counts: Counts
    fates: Fates
    keys: JudgedKeys
    batch: Batch
    near: NearMatches | None = None
    units: JudgedUnits | None = None

    @property
    def kept(self) -> Mask:
        """Which of the records stay."""
        return _stay(self.fates)

    @property
    def owners(self) -> Positions:
        """For each key, the position of what it is kept or removed with: its unit or its record."""
        return self.units.places.of_keys if self.units else self.keys.origins

    @property
    def keys_staying(self) -> Mask:
        """For each key, whether that unit or record stays."""
        kept = self.units.kept if self.units else self.kept
        return kept[self.owners]


def runs_of(batches: Iterable[AnnotatedBatch]) -> Iterator[list[AnnotatedBatch]]:
    """The batches, in runs that hold all the keys of their records."""
    run = []
    for annotated in batches:
        run.append(annotated)
        if not annotated.batch.continues:
            yield run
            run = []


@dataclasses.dataclass(frozen=True)
class Judge:
    """Gives each record a fate.

    Attributes:
      field: the key column, from which `rules` may cut units.
    """

    selection: Selection
    rules: KeyRules
    field: str

    def judged(
        self, batches: Iterable[AnnotatedBatch], tally: Tally, check_near: CheckNear | None = None
    ) -> Iterator[JudgedRecords]:
        """The records of these batches. A record's keys may fill a run of several."""
        run: list[JudgedKeys] = []
        matches: list[NearMatches] = []
        for annotated in batches:
            run.append(self._judge_keys(annotated, tally))
            near = check_near(annotated, run[-1].fates) if check_near else None
            if near is not None:
                matches.append(near)
            if not annotated.batch.continues:
                judged = self._judge_records(annotated.batch, JudgedKeys.joined(run), tally)
                yield judged._replace(near=NearMatches.joined(matches) if matches else None)
                run = []
                matches = []

    def ids_staying(self, judged: JudgedRecords, tally: Tally) -> Ids:
        """The ids of the keys that stay. An n-gram stays if its record or unit does."""
        keys = judged.keys
        if not self.rules.tokens:
            return keys.ids_at(keys.are_kept)
        stay = judged.keys_staying
        tally.add(KeyFates(kept=int(np.count_nonzero(stay))), WITH_THEIR_RECORDS)
        return keys.ids_at(stay)

    def removed_units(self, judged: JudgedRecords) -> tuple[WholeRecords, Mask]:
        """The records with only their removed units in the field, and which were shortened."""
        batch = judged.batch
        units = judged.units
        assert self.rules.unit and units and batch.records and batch.cut
        loses = np.bincount(units.places.records[~units.kept], minlength=len(judged.fates)) > 0
        are_shortened = loses & (judged.fates == Fate.KEPT.value)
        removed = without_units(batch.cut.values, self.rules.unit, units.kept)
        return with_field(batch.records, self.field, removed, are_shortened), are_shortened

    def _judge_keys(self, annotated: AnnotatedBatch, tally: Tally) -> JudgedKeys:
        place, occurrences, in_reference = annotated.keys[0].annotation
        weights = weights_of(annotated)
        counts = occurrences if weights is None else weights
        are_first = place == Place.FIRST.value
        fates = self.selection.fates(are_first, counts, in_reference)
        removed = int(np.count_nonzero(fates))
        tally.add(KeyFates(kept=len(fates) - removed, removed=removed))
        are_empty = _are_empty(annotated.batch) if self.selection.keep_missing else None
        ids = [annotated.ids[0]]
        return JudgedKeys(fates, occurrences, annotated.origins, are_first, ids, weights, are_empty)

    def _judge_records(self, last: Batch, keys: JudgedKeys, tally: Tally) -> JudgedRecords:
        """`last` ends the run of batches that gave the keys, so it has the records."""
        assert last.records is not None
        judged = JudgedRecords(last.records, keys.counts, keys.fates.copy(), keys, last)
        values = last.cut.values if last.cut else None
        if values is not None and self.rules.unit:
            judged = self._by_units(judged, values, tally)
        elif values is not None:
            counts, fates = self._by_keys(keys, keys.origins, len(values))
            judged = judged._replace(counts=counts, fates=fates)
        _spare_missing(judged.fates, keys, keys.origins)
        numbers = np.bincount(judged.fates, minlength=len(Fate)).tolist()
        by_name = {fate.name.lower(): numbers[fate] for fate in Fate if numbers[fate]}
        tally.add(RecordFates(**by_name))
        return judged

    def _by_units(self, judged: JudgedRecords, texts: pa.Array, tally: Tally) -> JudgedRecords:
        """A record stays if one of its units does. Those that are dropped are left whole."""
        assert self.rules.unit
        keys = judged.keys
        units = self._judge_units(judged.batch, keys)
        is_removed = ~units.kept
        stays = np.bincount(units.places.records[~is_removed], minlength=len(texts)) > 0
        loses = np.bincount(units.places.records[is_removed], minlength=len(texts)) > 0
        shorter = without_units(texts, self.rules.unit, is_removed)

        lost_bytes = int((_lengths(texts) - _lengths(shorter)).sum())
        removed = int(is_removed.sum())
        spared = int(np.count_nonzero(units.fates == Fate.SPARED.value))
        near = int(np.count_nonzero(units.fates == Fate.NEAR.value))
        divided = int((stays & loses).sum())
        tally.add(KeyFates(divided_records=divided, spared_units=spared, near_units=near))
        tally.add(UnitFates(len(is_removed) - removed, removed, lost_bytes))

        counts: Counts = np.zeros(len(texts), np.int64)
        if self.rules.tokens:
            counts = _shares(keys, keys.origins, len(texts))
        return judged._replace(
            records=with_field(judged.records, self.field, shorter, stays & loses),
            counts=counts,
            fates=np.where(stays, np.uint8(Fate.KEPT), np.uint8(Fate.NO_UNIT_LEFT)),
            units=units,
        )

    def _judge_units(self, last: Batch, keys: JudgedKeys) -> JudgedUnits:
        """A unit is judged as a record with its text would be."""
        places = unit_places(last, keys.origins, self.rules)
        if self.rules.cutting == "unit":  # each is one key
            return JudgedUnits(places, keys.counts, keys.fates)
        counts, fates = self._by_keys(keys, places.of_keys, len(places.records))
        _spare_missing(fates, keys, places.of_keys)
        return JudgedUnits(places, counts, fates)

    def _by_keys(self, keys: JudgedKeys, owners: Positions, size: int) -> tuple[Counts, Fates]:
        """The counts and fates of `size` records or units. `owners` says which gave each key.

        One goes if the reference has too many of its n-grams. Without tokens, it has the fate of
        its one key, unless the key rules found none in it.
        """
        if self.rules.tokens:
            shares = _shares(keys, owners, size)
            overlaps = shares > self.selection.max_overlap
            return shares, np.where(overlaps, np.uint8(Fate.IN_REFERENCE), np.uint8(Fate.KEPT))
        fates = np.full(size, Fate.NO_MATCH, np.uint8)
        fates[owners] = keys.fates
        counts = np.zeros(size, np.int64)
        counts[owners] = keys.counts
        return counts, fates


def _stay(fates: Fates) -> Mask:
    return (fates == Fate.KEPT.value) | (fates == Fate.SPARED.value)


def _shares(keys: JudgedKeys, owners: Positions, size: int) -> Floats:
    """For each record or unit, the share of its n-grams that the reference has, or else 0."""
    shared = np.bincount(owners[~keys.are_kept], minlength=size)
    return shared / np.maximum(1, np.bincount(owners, minlength=size))


def _spare_missing(fates: Fates, keys: JudgedKeys, owners: Positions) -> None:
    """Keeps the records or units that have no key or an empty one, in a job that asks for that."""
    if keys.are_empty is None:
        return
    is_missing = np.bincount(owners, minlength=len(fates)) == 0
    is_missing[owners[keys.are_empty]] = True
    fates[is_missing & (fates != Fate.KEPT.value)] = Fate.SPARED


def _are_empty(batch: Batch) -> Mask:
    return np.logical_and.reduce([_lengths(column) == 0 for column in batch.columns])


def _lengths(column: pa.Array) -> Integers:
    return pc.binary_length(plain(column)).fill_null(0).to_numpy().astype(np.int64)
