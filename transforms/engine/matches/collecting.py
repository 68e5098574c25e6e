"""The blocks' side of the matches: what a block sends about the records that it has judged."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import ClassVar, NamedTuple, Self

import apache_beam as beam
import numpy as np
import pyarrow as pa

from freqbeam.algorithms.arrays import Floats, Integers, Positions
from freqbeam.algorithms.encoding import structs
from freqbeam.algorithms.exact.blocks import Ids, count_ids
from freqbeam.algorithms.exact.findings import Occupancy
from freqbeam.algorithms.exact.selection import Fate
from freqbeam.algorithms.kernels.search import MISSING, Directory
from freqbeam.algorithms.keys.rules import KeyRules
from freqbeam.algorithms.table.sorted_counts import SortedCounts
from freqbeam.dataio.keys.unit_places import unit_numbers
from freqbeam.transforms.engine.audit.ledger import Account, Receipt
from freqbeam.transforms.engine.audit.read_figures import KeysRead
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import OutputTypes
from freqbeam.transforms.engine.matches.places import (
    INPUT,
    REFERENCE,
    PartLengths,
    decode_places,
    encode_places,
    places_of,
)
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBatch, AnnotatedBlock
from freqbeam.transforms.engine.outputs.fates import Fates, JudgedRecords, JudgedUnits, runs_of
from freqbeam.transforms.engine.outputs.row_sinks import rows_by_number
from freqbeam.transforms.engine.outputs.selected_records import SelectionJob
from freqbeam.transforms.engine.passes.job import Job
from freqbeam.transforms.engine.passes.partials import KeyedPartial, Partial

# The tags of the two shuffles: requests and offers go by id, and all else by block.
BY_ID = "matches_by_id"
BY_BLOCK = "matches_by_block"
NO_SLOT = -1
REQUESTS_PER_SHARD = 2**21

_WITH_EQUAL_KEY = (Fate.DUPLICATE.value, Fate.IN_REFERENCE.value)


class ToBlock(NamedTuple):
    """What is sent by block: its dropped records, or answers, or both, as encoded Arrow tables.

    It `is_complete` if the block has no request open, and so needs no shuffle.
    """

    tables: Sequence[bytes]
    is_complete: bool = False


@dataclasses.dataclass(frozen=True)
class Matching:
    """The settings of a job's matches.

    Attributes:
      has_id: whether the input's last carried column identifies a record.
      first_only: whether a record can be dropped for another of the input.
    """

    job: Job
    rules: KeyRules
    has_id: bool
    first_only: bool
    outputs: ClassVar[OutputTypes] = {BY_ID: KeyedPartial, BY_BLOCK: KeyedPartial}

    @classmethod
    def of(cls, selecting: SelectionJob) -> Self | None:
        """None if the job wants none. A column carried after those of `keep` is the id."""
        if not selecting.has_matches:
            return None
        judge = selecting.judge
        has_id = len(selecting.job.scan.sources[INPUT].carried) > len(judge.selection.carried)
        return cls(selecting.job, judge.rules, has_id, judge.selection.first_only)

    def step(self, tag: str) -> int:
        """The place of a shuffle in the ledger."""
        return self.job.output_step + (1 if tag == BY_ID else 2)

    def send(self, tag: str, key: int, data: bytes, tally: Tally) -> beam.TaggedOutput:
        partial = Partial(data)
        tally.add(Receipt.of([partial]), Account.SENT, self.step(tag))
        return beam.TaggedOutput(tag, (key, partial))

    def send_by_id(self, table: pa.Table, block: AnnotatedBlock) -> Iterator[beam.TaggedOutput]:
        """Outputs requests or offers, each to the shard of its id."""
        table = table.append_column("block", pa.array(np.full(len(table), block.number)))
        shards = table["high"].to_numpy() % np.uint64(self._shards(block.totals))
        for shard, rows in rows_by_number(shards):
            yield self.send(BY_ID, shard, encode_places(table.take(rows)), block.tally)

    def _shards(self, totals: Tally) -> int:
        """It uses only what pass 1 found, so that a draft and a later read agree."""
        most_requests = totals.get(KeysRead, 0).weight
        if not self.job.has_reference:
            most_requests -= totals.get(Occupancy, 0).cells
        shards = math.ceil(most_requests / REQUESTS_PER_SHARD)
        return max(1, min(shards, 2**self.job.layout.partition_bits))


class BlockMatches:
    """Collects the dropped records of a block of the input, and the first records that it has.

    Each match that is wanted has a *slot*, a number within the block. An answer names its slot.
    """

    def __init__(self, matching: Matching, block: AnnotatedBlock) -> None:
        self._matching = matching
        self._block = block
        self._lengths = PartLengths()
        self._dropped: list[pa.Table] = []  # places, with a fate and a similarity
        self._wanted: list[Ids] = []  # the key of each of those that has an equal one
        self._near: list[pa.Table] = []  # the place of the match of each that is near one
        self._firsts: list[pa.Table] = []  # places, with an id and its count

    def noting(self, batches: Iterable[JudgedRecords]) -> Iterator[JudgedRecords]:
        """The same batches, each noted as it is taken."""
        for judged in batches:
            self._lengths.add(judged.batch)
            if judged.units:
                self._note_units(judged, judged.units)
            else:
                self._note_records(judged)
            if self._matching.first_only:
                self._note_firsts(judged)
            yield judged

    def outputs(self) -> Iterator[beam.TaggedOutput]:
        """What the block sends, once all its batches have been taken."""
        block = self._block
        block.tally.add(self._lengths.figure(), INPUT)
        wanted = count_ids(self._wanted)
        is_answered = np.zeros(len(wanted), np.bool_)
        answers = []

        if self._firsts:
            firsts = pa.concat_tables(self._firsts)
            slots = _locate(wanted, ids_of(firsts))
            is_wanted = slots != MISSING
            is_answered[slots[is_wanted]] = True
            answers.append(as_answers(firsts.filter(is_wanted), slots[is_wanted]))
            # A first record is offered only if its key also has records in other blocks.
            records_here = np.ones(len(firsts), np.int64)
            records_here[is_wanted] += wanted.count[slots[is_wanted]].view(np.int64)
            offers = firsts.filter(firsts["count"].to_numpy() > records_here)
            offers = offers.drop_columns("count")
            yield from self._matching.send_by_id(offers, block)
        if self._near:
            near = pa.concat_tables(self._near)
            answers.append(as_answers(near, len(wanted) + np.arange(len(near))))
        if not self._dropped:
            return

        tables = [table for table in (self._dropped_with_slots(wanted), *answers) if len(table)]
        slots = np.flatnonzero(~is_answered)
        message = ToBlock(list(map(encode_places, tables)), is_complete=not len(slots))
        yield self._matching.send(BY_BLOCK, block.number, structs.pack(message), block.tally)
        if len(slots):
            assert wanted.low is not None
            requests = pa.table({"high": wanted.high[slots], "low": wanted.low[slots]})
            yield from self._matching.send_by_id(_with_slots(requests, slots), block)

    def _note_records(self, judged: JudgedRecords) -> None:
        records = np.flatnonzero(~judged.kept)
        if len(records):
            self._note_removed(judged, judged, records, self._places(judged, records))

    def _note_units(self, judged: JudgedRecords, units: JudgedUnits) -> None:
        """Each removed unit is noted with its match, and a record that has none left without."""
        removed = np.flatnonzero(~units.kept)
        if len(removed):
            self._note_removed(judged, units, removed, self._places_of_units(judged, removed))
        records = np.flatnonzero(~judged.kept)
        if len(records):
            similarity = np.full(len(records), np.nan)
            self._note_dropped(self._places(judged, records), judged.fates[records], similarity)

    def _note_removed(
        self,
        judged: JudgedRecords,
        owners: JudgedRecords | JudgedUnits,
        removed: Positions,
        places: pa.Table,
    ) -> None:
        """Notes some records or units. The first n-gram that the reference has leads to a match."""
        fates = owners.fates[removed]
        has_equal_key = np.isin(fates, _WITH_EQUAL_KEY)
        similarity = np.where(has_equal_key, 1.0, np.nan)
        if self._matching.rules.tokens:
            similarity = owners.counts[removed].astype(np.float64)
        if judged.near is not None:
            similarity[fates == Fate.NEAR.value] = judged.near.similarity
            self._near.append(judged.near.places)
        keys = np.flatnonzero(~judged.keys.are_kept)
        keys = keys[judged.owners[keys].searchsorted(removed[has_equal_key])]
        self._note_dropped(places, fates, similarity)
        self._wanted.append(judged.keys.ids_at(keys))

    def _note_dropped(self, places: pa.Table, fates: Fates, similarity: Floats) -> None:
        places = places.append_column("fate", pa.array(fates))
        self._dropped.append(places.append_column("similarity", pa.array(similarity)))

    def _note_firsts(self, judged: JudgedRecords) -> None:
        occurrences = judged.keys.occurrences
        keys = np.flatnonzero(judged.keys.are_first & (occurrences > 1))
        if len(keys):
            firsts = _with_ids(self._places_of_keys(judged, keys), judged.keys.ids_at(keys))
            self._firsts.append(firsts.append_column("count", pa.array(occurrences[keys])))

    def _places(
        self, judged: JudgedRecords, records: Positions, units: Integers | None = None
    ) -> pa.Table:
        has_id = self._matching.has_id
        return places_of(judged.batch, records, source=INPUT, has_id=has_id, units=units)

    def _places_of_units(self, judged: JudgedRecords, units: Positions) -> pa.Table:
        assert judged.units
        places = judged.units.places
        return self._places(judged, places.records[units], places.numbers(units))

    def _places_of_keys(self, judged: JudgedRecords, keys: Positions) -> pa.Table:
        owners = judged.owners[keys]
        if judged.units:
            return self._places_of_units(judged, owners)
        return self._places(judged, owners)

    def _dropped_with_slots(self, wanted: SortedCounts) -> pa.Table:
        dropped = pa.concat_tables(self._dropped)
        fates = dropped["fate"].to_numpy()
        slots = np.full(len(dropped), NO_SLOT)
        slots[np.isin(fates, _WITH_EQUAL_KEY)] = _locate(wanted, _joined(self._wanted))
        is_near = fates == Fate.NEAR.value
        slots[is_near] = len(wanted) + np.arange(np.count_nonzero(is_near))
        return _with_slots(dropped, slots)


def offer_reference(matching: Matching, block: AnnotatedBlock) -> Iterator[beam.TaggedOutput]:
    """Offers the first record that a block of the reference has of each key of the input."""
    lengths = PartLengths()
    offers = []
    for run in runs_of(block.batches):
        last = run[-1].batch
        if last.provenance is None:  # stored ids, which name no record
            continue
        lengths.add(last)
        keys = np.flatnonzero(np.concatenate([one.keys[0].annotation.total > 0 for one in run]))
        if len(keys):
            offers.append(_offers_of(matching, run, keys))
    block.tally.add(lengths.figure(), REFERENCE)
    if offers:
        yield from matching.send_by_id(first_of_each_id(pa.concat_tables(offers)), block)


def _offers_of(matching: Matching, run: Sequence[AnnotatedBatch], keys: Positions) -> pa.Table:
    origins = np.concatenate([one.origins for one in run])
    last = run[-1].batch
    numbers = unit_numbers(last, origins, keys, matching.rules)
    places = places_of(last, origins[keys], source=REFERENCE, has_id=matching.has_id, units=numbers)
    ids = _joined([one.ids[0] for one in run])
    return _with_ids(places, Ids(ids.high[keys], ids.low[keys]))


def first_of_each_id(offers: pa.Table) -> pa.Table:
    """The first offer of each id, in the order of the ids."""
    high, low, _ = ids_of(offers)
    order = np.lexsort((low, high))
    is_first = np.ones(len(order), np.bool_)
    is_first[1:] = (np.diff(high[order]) != 0) | (np.diff(low[order]) != 0)
    return offers.take(order[is_first])


def as_answers(offers: pa.Table, slots: Positions) -> pa.Table:
    """The places of these records, each as the match of a slot."""
    others = [name for name in ("high", "low", "count", "block") if name in offers.column_names]
    return _with_slots(offers.drop_columns(others), slots)


def requested_ids(requests: Iterable[KeyedPartial]) -> SortedCounts:
    """The distinct ids that blocks have asked for."""
    ids = count_ids([])
    for _, partial in requests:
        so_far = [Ids(ids.high, ids.low)] if ids.low is not None else []
        ids = count_ids([*so_far, ids_of(decode_places(partial))])
    return ids


def _locate(among: SortedCounts, ids: Ids) -> Positions:
    if not len(among):
        return np.full(len(ids.high), MISSING)
    return Directory(among.high, among.low).locate(ids.high, ids.low)


def _joined(parts: Sequence[Ids]) -> Ids:
    nothing = np.empty(0, np.uint64)
    high = np.concatenate([nothing, *(part.high for part in parts)])
    low = np.concatenate([nothing, *(part.low for part in parts)])
    return Ids(high, low)


def ids_of(table: pa.Table) -> Ids:
    """Copies, since a kernel is compiled anew for arrays that are read-only."""
    return Ids(table["high"].to_numpy().copy(), table["low"].to_numpy().copy())


def _with_ids(table: pa.Table, ids: Ids) -> pa.Table:
    return table.append_column("high", pa.array(ids.high)).append_column("low", pa.array(ids.low))


def _with_slots(table: pa.Table, slots: Positions) -> pa.Table:
    return table.append_column("slot", pa.array(slots, pa.int32()))
