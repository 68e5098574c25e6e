"""Finds which keys a small reference has, in one read of the input and with no shuffle.

The reference's whole ids go to every worker as a side input, so no counting pass is needed.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import AsIter, AsSingleton

from freqbeam.algorithms.arrays import Integers, Mask
from freqbeam.algorithms.cost import sizing
from freqbeam.algorithms.exact.annotation import Annotation
from freqbeam.algorithms.exact.blocks import Ids, block_number, count_ids
from freqbeam.algorithms.kernels.search import MISSING, Directory
from freqbeam.algorithms.table.sorted_counts import SortedCounts
from freqbeam.dataio.model import progress
from freqbeam.dataio.model.block_source import BlockSource
from freqbeam.dataio.model.read_statistics import ReadStatistics
from freqbeam.dataio.storage.meter import ReadMeter
from freqbeam.transforms.engine.audit.ledger import Account, Receipt
from freqbeam.transforms.engine.audit.read_figures import (
    BlocksRead,
    BytesRead,
    KeysLookedUp,
    PassMetrics,
    Run,
    Seams,
)
from freqbeam.transforms.engine.audit.summing import SumTallies
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import Emitted, Step, Transform, output_types
from freqbeam.transforms.engine.outputs.consumer import (
    AnnotatedBatch,
    AnnotatedBlock,
    AnnotatedKeys,
    Consumer,
)
from freqbeam.transforms.engine.outputs.reread import Consumed
from freqbeam.transforms.engine.passes.accounting import check_partials
from freqbeam.transforms.engine.passes.guesses import read_first
from freqbeam.transforms.engine.passes.job import Job
from freqbeam.transforms.engine.passes.partials import KeyedPartial, Partial
from freqbeam.transforms.engine.passes.scan import BatchStream, HashedBatch, watch_nothing
from freqbeam.transforms.engine.passes.splits import PlanSplits, Split, Spread
from freqbeam.transforms.engine.side_inputs import OncePerProcess, as_side_inputs

_ID_BYTES = 16


def is_small(reference: BlockSource) -> bool:
    """Whether every worker can be sent all of a reference's ids."""
    size = reference.estimate()
    return not size.is_guess and size.records * _ID_BYTES <= sizing.SHARED_CELLS_LIMIT


class Requests(NamedTuple):
    """The ids of which a consumer wants to see the reference's records.

    Attributes:
      tag: of the consumer's output that names them.
      ids_of: gives the ids that those elements name.
    """

    tag: str
    ids_of: Callable[[Iterable[KeyedPartial]], SortedCounts]


class ReadAgainstSmallReference(Transform):
    """Pipeline -> Consumed, with every step's tally.

    Of the input's keys, the consumer learns only `in_reference`. With `requests` it then gets the
    reference's blocks too, in which a key has the count 1 if it was requested, and otherwise 0.
    """

    def __init__(self, job: Job, consumer: Consumer, requests: Requests | None = None) -> None:
        super().__init__()
        self._job = job
        self._consumer = consumer
        self._requests = requests

    def expand(self, begin: beam.pvalue.PBegin) -> Consumed:
        job = self._job
        planned = begin | "Plan" >> PlanSplits(job.scan.sources)
        sources = dict(enumerate(job.scan.sources))
        assert job.scan.reference is not None
        reference = {job.scan.reference: sources.pop(job.scan.reference)}
        hashed = read_first(_HashReference(job), "Hash the reference", reference, planned.splits)
        totals = (planned.tally, hashed.tally) | "Sum" >> SumTallies()
        inputs = hashed.inputs | Spread()
        look_up = _LookUpInput(job, self._consumer)
        sides = AsSingleton(totals), AsIter(hashed.ids)
        reads = [read_first(look_up, "Look up", sources, inputs, *sides)]
        if self._requests:
            references = hashed.references | "Spread the reference" >> Spread()
            requested = as_side_inputs([reads[0][self._requests.tag]])
            again = _LookUpReference(job, self._consumer, self._requests)
            reads.append(again.over("Re-read", references, AsSingleton(totals), *requested))
        outputs = {tag: [read[tag] for read in reads] for tag in self._consumer.outputs}
        return Consumed(outputs, [totals, *(read.tally for read in reads)])


class _HashReference(Step):
    """Reads the reference's splits, and passes the others on."""

    outputs = output_types(
        ids=Partial, inputs=tuple[int, Split], references=tuple[int, Split], tally=Tally
    )

    def __init__(self, job: Job) -> None:
        self._job = job

    def process(self, split: Split) -> Emitted:
        job = self._job
        if not job.scan.is_reference(split):
            yield beam.TaggedOutput("inputs", (split.number, split))
            return
        tally = split.receipt(0)
        meter = ReadMeter()
        summaries = []
        for block, summary, of_block in job.scan.first_read(split, meter, watch_nothing):
            summaries.append(summary)
            tally.update(of_block)
            tally.add(block.cost, 0)
            for ids in block.ids.values():
                partial = Partial(np.array([ids.high, ids.low]).tobytes())
                tally.add(Receipt.of([partial]), Account.SENT, 0)
                tally.add(PassMetrics(broadcast=len(partial)), 0, 0)
                yield beam.TaggedOutput("ids", partial)
        if job.needs.reference_too:
            tally.add(Receipt.of_numbers(split.number), Account.SENT, job.output_step)
            split = dataclasses.replace(split, blocks=summaries)
            yield beam.TaggedOutput("references", (split.number, split))
        tally.add(BytesRead.of(meter), 0)
        tally.add(Seams.of(meter))
        yield tally.tagged()


class _LookUp(Step):
    """The base of the steps that give the consumer each split as one block."""

    def __init__(self, job: Job, consumer: Consumer) -> None:
        self.job = job
        self._consumer = consumer
        self.ids: OncePerProcess[Directory] = OncePerProcess()
        self.outputs = {**consumer.outputs, "tally": Tally}

    def consume(
        self, split: Split, batches: Iterator[AnnotatedBatch], totals: Tally, tally: Tally
    ) -> Iterable[beam.TaggedOutput]:
        block = AnnotatedBlock(
            number=block_number(split.number, 0),
            summary=None,
            annotators={},
            batches=batches,
            top=self.job.top,
            totals=totals,
            tally=tally,
            is_reference=self.job.scan.is_reference(split),
        )
        return self._consumer.process(block)


class _LookUpInput(_LookUp):
    """Looks for the input's keys among the reference's ids."""

    def process(self, split: Split, totals: Tally, partials: Iterable[bytes]) -> Emitted:
        tally = split.receipt(0)
        meter = ReadMeter()
        load = functools.partial(_directory_of, partials, totals)
        reference = self.ids.get(load, totals.get(Run))
        yield from self.consume(split, self._batches(split, reference, tally, meter), totals, tally)
        progress.advance("records", split.of)
        tally.add(BlocksRead(from_source=1), 0)
        tally.add(BytesRead.of(meter), 0)
        tally.add(Seams.of(meter))
        yield tally.tagged()

    def _batches(
        self, split: Split, reference: Directory, tally: Tally, meter: ReadMeter
    ) -> Iterator[AnnotatedBatch]:
        scan = self.job.scan
        for batch in scan.sources[split.source].read(split.description, whole=True, meter=meter):
            hashed = scan.hashed(split, batch)
            in_reference = _are_among(reference, hashed)
            tally.add(ReadStatistics.of(batch), split.source)
            tally.add(KeysLookedUp(len(batch), int(np.count_nonzero(in_reference))))
            yield _annotated(hashed, np.zeros(len(batch), np.int64), in_reference)


class _LookUpReference(_LookUp):
    """Looks for the reference's keys among the ids that the consumer has requested."""

    def __init__(self, job: Job, consumer: Consumer, requests: Requests) -> None:
        super().__init__(job, consumer)
        self._requests = requests

    def process(self, split: Split, totals: Tally, requests: Iterable[KeyedPartial]) -> Emitted:
        step = self.job.output_step
        tally = Tally().add(Receipt.of_numbers(split.number), Account.RECEIVED, step)
        meter = ReadMeter()
        requested = self.ids.get(lambda: self._directory(requests), totals.get(Run))
        yield from self.consume(split, self._batches(split, requested, meter), totals, tally)
        tally.add(BytesRead.of(meter), step)
        yield tally.tagged()

    def _directory(self, requests: Iterable[KeyedPartial]) -> Directory:
        ids = self._requests.ids_of(requests)
        return Directory(ids.high, ids.low)

    def _batches(
        self, split: Split, requested: Directory, meter: ReadMeter
    ) -> Iterator[AnnotatedBatch]:
        stream = BatchStream(self.job.scan, split, meter, whole=False)
        for position in split.positions:
            for hashed in stream.block(position):
                yield _annotated(hashed, _are_among(requested, hashed).astype(np.int64), None)


def _are_among(directory: Directory, hashed: HashedBatch) -> Mask:
    ids = hashed.keys[0].ids
    return directory.locate(ids.high, ids.low) != MISSING


def _annotated(hashed: HashedBatch, counts: Integers, in_reference: Mask | None) -> AnnotatedBatch:
    keys = hashed.keys[0]
    annotation = Annotation(np.zeros(len(counts), np.uint8), counts, in_reference)
    return AnnotatedBatch(hashed.batch, {0: AnnotatedKeys(keys.columns, annotation)}, {0: keys.ids})


def _directory_of(partials: Iterable[bytes], totals: Tally) -> Directory:
    """The reference's ids for look-ups, once it is proved that they have all arrived."""
    received = list(partials)
    arrived = Tally().update(totals)
    arrived.add(Receipt.of(received), Account.RECEIVED, 0)
    check_partials(arrived, 0, "the reference")
    words = [np.frombuffer(partial, np.uint64).reshape(2, -1).copy() for partial in received]
    ids = count_ids([Ids(high, low) for high, low in words])
    return Directory(ids.high, ids.low)
