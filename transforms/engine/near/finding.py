"""Pass 1 of the search: from the bands of all records to each block's candidates."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow.compute as pc
from apache_beam.pvalue import PCollection

from freqbeam.algorithms.arrays import Positions, Words
from freqbeam.algorithms.encoding import structs, wire
from freqbeam.algorithms.encoding.packing import PackedSorted
from freqbeam.algorithms.exact.blocks import block_number
from freqbeam.algorithms.near.bands import bands_of
from freqbeam.algorithms.near.candidates import (
    BandPartial,
    Candidates,
    Links,
    PartitionBands,
    band_partials,
)
from freqbeam.algorithms.ranks.ranks import Ranks
from freqbeam.dataio.model.batch import Batch
from freqbeam.transforms.engine.audit.near_figures import NearChecks
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import Emitted, Step, Transform, output_types, tagged
from freqbeam.transforms.engine.matches.places import PartLengths
from freqbeam.transforms.engine.near.letters import Request, candidates_letter
from freqbeam.transforms.engine.near.search import Outbox, Search, received
from freqbeam.transforms.engine.passes.block_steps import CountFirst
from freqbeam.transforms.engine.passes.counting import Mail
from freqbeam.transforms.engine.passes.exchange import ToSplit
from freqbeam.transforms.engine.passes.partials import KeyedPartial
from freqbeam.transforms.engine.passes.splits import Split

# A block packs its bands once it has those of so many records, which take about 50 MB.
_RECORDS_PER_RUN = 2**18


class _SentBands(NamedTuple):
    """Some bands, with what orders their records. `ranks` is empty unless columns give those."""

    partial: BandPartial
    is_reference: bool
    ranks: bytes


class SendBands(CountFirst):
    """Pass 1, in which each block also sends the bands of its records."""

    def __init__(self, search: Search) -> None:
        super().__init__(search.job, 0)
        self._search = search

    def observer(self, split: Split, tally: Tally) -> "_BandSender":
        return _BandSender(self._search, split, tally)


class _BandSender:
    """The Observer of one split."""

    def __init__(self, search: Search, split: Split, tally: Tally) -> None:
        self._search = search
        self._split = split
        self._tally = tally
        self._is_reference = search.job.scan.is_reference(split)
        self._position = 0
        self._start_block()

    def _start_block(self) -> None:
        self._next_row = 0
        self._lengths = PartLengths()
        self._packed: list[tuple[int, bytes]] = []
        self._start_run()

    def _start_run(self) -> None:
        self._run_start = self._next_row
        self._bands: list[Words] = []
        self._rows: list[Positions] = []
        self._ranks: list[Ranks] = []

    def add(self, batch: Batch) -> None:
        search = self._search
        hashed = search.job.scan.hashed(self._split, batch)
        keys = hashed.keys[0]
        sets = search.ngram_sets(keys.columns)
        bands = bands_of(sets, keys.ids.high, search.nearness, search.job.layout.seed)
        rows = np.flatnonzero(sets.sizes)
        self._bands.append(bands[rows])
        self._rows.append(self._next_row + rows)
        if hashed.ranks:
            self._ranks.append(hashed.ranks.as_ranks().take(rows))
        self._next_row += len(batch)
        self._lengths.add(batch)
        lengths = pc.binary_length(keys.columns[search.text]).fill_null(0).to_numpy()
        too_short = int(np.count_nonzero(lengths)) - len(rows)
        self._tally.add(NearChecks(texts=len(batch), too_short=too_short), self._split.source)
        if self._next_row - self._run_start >= _RECORDS_PER_RUN:
            self._pack_run()

    def drain(self) -> list[KeyedPartial]:
        self._pack_run()
        self._tally.add(self._lengths.figure(), self._split.source)
        partials = Outbox(self._tally, step=0).partials(self._packed)
        self._position += 1
        self._start_block()
        return partials

    def _pack_run(self) -> None:
        if any(map(len, self._rows)):
            block = block_number(self._split.number, self._position)
            bands = np.concatenate(self._bands)
            rows = np.concatenate(self._rows)
            ranks = Ranks.joined(self._ranks) if self._ranks else None
            partials = band_partials(bands, rows, block, self._search.partition_bits)
            for partition, partial, records in partials:
                packed_ranks = ranks.take(records).packed() if ranks else b""
                sent = _SentBands(partial, self._is_reference, packed_ranks)
                self._packed.append((partition, structs.pack(sent)))
        self._start_run()


class FindCandidates(Transform):
    """(partition, bands) -> Mail: requests for sketches, and each block's candidates."""

    def __init__(self, search: Search) -> None:
        super().__init__()
        self._search = search

    def expand(self, bands: PCollection[KeyedPartial]) -> Mail:
        by_partition = bands | "Shuffle bands" >> beam.GroupByKey()
        linked = _Link(self._search).over("Link to first records", by_partition)
        by_block = linked.links | "Shuffle links" >> beam.GroupByKey()
        chosen = _Request().over("Request sketches", by_block)
        return Mail(chosen.requests, chosen.candidates, [linked.tally, chosen.tally])


class _Link(Step):
    """Links each record to the first one of each of its bands in one partition."""

    outputs = output_types(links=KeyedPartial, tally=Tally)

    def __init__(self, search: Search) -> None:
        self._keep = search.job.needs.keep

    def process(self, group: tuple[int, Iterable[bytes]]) -> Emitted:
        _, messages = group
        tally = Tally()
        sent = [structs.unpack(_SentBands, message) for message in received(messages, tally)]
        # The reference comes before the input, and its own records are never dropped.
        sent.sort(key=lambda one: (not one.is_reference, one.partial.block, one.partial.start))
        entries = PartitionBands([one.partial for one in sent])
        input_start = int(entries.edges[sum(one.is_reference for one in sent)])
        firsts = entries.firsts()
        if self._keep.is_ranked and input_start < len(firsts):
            # `keep` picks the first record of each band, unless the reference has that band.
            groups = firsts[input_start:]
            best = input_start + self._ranks(sent).least(groups, len(firsts))[groups]
            firsts[input_start:] = np.where(groups < input_start, groups, best)
        links = ((block, structs.pack(some)) for block, some in entries.links(firsts, input_start))
        yield from tagged("links", Outbox(tally, step=0).partials(links))
        yield tally.tagged()

    def _ranks(self, sent: Sequence[_SentBands]) -> Ranks:
        """The order in which `keep` prefers the input's entries."""
        parts = []
        for one in sent:
            if not one.is_reference:
                part = Ranks.worst(len(one.partial.rows))
                if one.ranks:
                    part = Ranks.read(wire.Cursor(one.ranks), part.place)
                parts.append(part)
        ranks = Ranks.joined(parts)
        order = np.arange(len(ranks.place), dtype=np.uint64)
        return ranks._replace(place=~order if self._keep.prefers_last else order)


class _Request(Step):
    """Makes one block's candidates, and asks each other block for the sketches that they need."""

    outputs = output_types(
        requests=tuple[int, ToSplit], candidates=tuple[int, ToSplit], tally=Tally
    )

    def process(self, group: tuple[int, Iterable[bytes]]) -> Emitted:
        block, messages = group
        tally = Tally()
        outbox = Outbox(tally, step=0)
        links = [structs.unpack(Links, message) for message in received(messages, tally)]
        candidates = Candidates.of(block, links)
        if len(candidates.rows):
            yield outbox.letter("candidates", block, candidates_letter(candidates))
            for holder, rows in _wanted_by_block(candidates):
                yield outbox.letter("requests", holder, structs.pack(Request(block, rows)))
        yield tally.tagged()


def _wanted_by_block(candidates: Candidates) -> Iterator[tuple[int, PackedSorted]]:
    blocks, rows, _ = candidates.earlier_records()
    holders, starts = np.unique(blocks, return_index=True)
    for holder, its_rows in zip(holders.tolist(), np.split(rows, starts[1:]), strict=True):
        yield holder, PackedSorted.of(its_rows.view(np.uint64))
