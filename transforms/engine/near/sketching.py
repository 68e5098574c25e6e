"""Pass 2 of the search: blocks answer the requests for the sketches of their records."""

import dataclasses
from collections.abc import Generator, Iterable, Iterator, Sequence

import apache_beam as beam
import numpy as np
import pyarrow as pa

from freqbeam.algorithms.arrays import Positions
from freqbeam.algorithms.encoding import structs
from freqbeam.algorithms.exact.blocks import position_of
from freqbeam.algorithms.exact.replies import Replies
from freqbeam.algorithms.near.sketches import SetSketches
from freqbeam.dataio.keys.unit_places import unit_numbers
from freqbeam.dataio.model.batch import Batch
from freqbeam.dataio.storage.meter import ReadMeter
from freqbeam.transforms.engine.audit.read_figures import BlocksRead, BytesRead
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import Emitted, Step, output_types, tagged
from freqbeam.transforms.engine.matches.places import encode_places, places_of
from freqbeam.transforms.engine.near.families import heads_message
from freqbeam.transforms.engine.near.letters import Answer, Request, answer_letter
from freqbeam.transforms.engine.near.search import Outbox, Search, received
from freqbeam.transforms.engine.passes.block_steps import Weigh
from freqbeam.transforms.engine.passes.exchange import ToSplit
from freqbeam.transforms.engine.passes.partials import KeyedPartial
from freqbeam.transforms.engine.passes.scan import HashedBatch
from freqbeam.transforms.engine.passes.splits import Split

_STEP = 1
_OUTPUTS = output_types(answers=tuple[int, ToSplit], heads=KeyedPartial)


class WeighAndSketch(Weigh):
    """Pass 2, in which each block also answers its requests."""

    outputs = output_types(**Weigh.outputs, **_OUTPUTS)

    def __init__(self, search: Search) -> None:
        super().__init__(search.job, _STEP)
        self._search = search

    def weigh_split(
        self, split: Split, totals: Tally, replies: Replies, tally: Tally, meter: ReadMeter
    ) -> Generator[beam.TaggedOutput, None, Split]:
        if not split.mail:
            return (yield from super().weigh_split(split, totals, replies, tally, meter))
        for block, batches in self.job.reader.records(split, split.positions, meter):
            tally.add(BlocksRead(from_source=1), self.step)
            yield from self.weigh_block(block, totals, replies, tally)
            yield from _answer(self._search, split, block.number, batches, tally)
        return dataclasses.replace(split, mail={})


class OnlySketch(Step):
    """Answers the requests in a job that counts in one pass, and so has no pass 2."""

    outputs = output_types(splits=Split, tally=Tally, **_OUTPUTS)

    def __init__(self, search: Search) -> None:
        self._search = search

    def process(self, split: Split) -> Emitted:
        tally = Tally()
        meter = ReadMeter()
        for block, batches in self._search.job.reader.records(split, sorted(split.mail), meter):
            tally.add(BlocksRead(from_source=1), _STEP)
            yield from _answer(self._search, split, block.number, batches, tally)
        yield beam.TaggedOutput("splits", dataclasses.replace(split, mail={}))
        yield tally.add(BytesRead.of(meter), _STEP).tagged()


def _answer(
    search: Search, split: Split, block: int, batches: Iterable[HashedBatch], tally: Tally
) -> Iterator[beam.TaggedOutput]:
    """Sketches each wanted record once, and sends each block that asked the ones that it wants."""
    letters = received(split.mail.get(position_of(block), ()), tally)
    if not letters:
        return
    requests = [structs.unpack(Request, letter) for letter in letters]
    asked = [request.rows.unpack().view(np.int64) for request in requests]
    wanted = np.unique(np.concatenate(asked))
    sketches, places = _sketches_and_places(search, split, batches, wanted)

    outbox = Outbox(tally, _STEP)
    for request, rows in zip(requests, asked, strict=True):
        which = wanted.searchsorted(rows)
        named = encode_places(places.take(which)) if search.names_matches else b""
        answer = Answer(block, search.job.scan.is_reference(split), sketches.take(which), named)
        yield outbox.letter("answers", request.block, answer_letter(answer))
    yield from tagged("heads", outbox.partials([(block, heads_message(wanted, places))]))


def _sketches_and_places(
    search: Search, split: Split, batches: Iterable[HashedBatch], wanted: Positions
) -> tuple[SetSketches, pa.Table]:
    sketches = []
    places = []
    origins = []  # of the keys in the current run of batches
    run_start = 0
    start = 0
    for batch, keys, _ in batches:
        stop = start + len(batch)
        rows = _between(wanted, start, stop)
        start = stop
        if len(rows):
            columns = [column.take(rows) for column in keys[0].columns]
            sketches.append(SetSketches.of(search.ngram_sets(columns)))
        origins.append(batch.cut.origins if batch.cut else np.arange(len(batch)))
        if batch.continues:
            continue
        rows = _between(wanted, run_start, stop)
        if len(rows):
            places.append(_places(search, split, batch, origins, rows))
        origins = []
        run_start = stop
    return SetSketches.concatenate(sketches), pa.concat_tables(places).combine_chunks()


def _between(rows: Positions, start: int, stop: int) -> Positions:
    """Those of the sorted rows that are in a range, counted from its start."""
    return rows[rows.searchsorted(start) : rows.searchsorted(stop)] - start


def _places(
    search: Search, split: Split, last: Batch, origins: Sequence[Positions], keys: Positions
) -> pa.Table:
    """The places of some keys of a run of batches, the last of which says where the records are."""
    records = np.concatenate(origins)
    numbers = unit_numbers(last, records, keys, search.rules)
    return places_of(last, records[keys], source=split.source, has_id=search.has_id, units=numbers)
