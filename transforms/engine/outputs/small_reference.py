"""Finds which keys a small reference has, in one read of the input and with no shuffle.

The reference's whole ids go to every worker as a side input, so no counting pass is needed.
"""

import functools
from collections.abc import Iterable, Iterator

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import AsIter, AsSingleton

from freqbeam.algorithms.cost import sizing
from freqbeam.algorithms.exact.annotation import Annotation
from freqbeam.algorithms.exact.blocks import Ids, block_number, count_ids
from freqbeam.algorithms.kernels.search import MISSING, Directory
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
from freqbeam.transforms.engine.passes.job import Job
from freqbeam.transforms.engine.passes.partials import Partial
from freqbeam.transforms.engine.passes.scan import watch_nothing
from freqbeam.transforms.engine.passes.splits import PlanSplits, Split, Spread
from freqbeam.transforms.engine.side_inputs import OncePerProcess

_ID_BYTES = 16


def is_small(reference: BlockSource) -> bool:
    """Whether every worker can be sent all of a reference's ids."""
    size = reference.estimate()
    return not size.is_guess and size.records * _ID_BYTES <= sizing.SHARED_CELLS_LIMIT


class ReadAgainstSmallReference(Transform):
    """Pipeline -> Consumed, with every step's tally. The consumer learns only `in_reference`."""

    def __init__(self, job: Job, consumer: Consumer) -> None:
        super().__init__()
        self._job = job
        self._consumer = consumer

    def expand(self, begin: beam.pvalue.PBegin) -> Consumed:
        planned = begin | "Plan" >> PlanSplits(self._job.scan.sources)
        hashed = _HashReference(self._job).over("Hash the reference", planned.splits)
        totals = (planned.tally, hashed.tally) | "Sum" >> SumTallies()
        inputs = hashed.inputs | Spread()
        look_up = _LookUp(self._job, self._consumer)
        read = look_up.over("Look up", inputs, AsSingleton(totals), AsIter(hashed.ids))
        outputs = {tag: [read[tag]] for tag in self._consumer.outputs}
        return Consumed(outputs, [totals, read.tally])


class _HashReference(Step):
    """Reads the reference's splits, and passes the others on."""

    outputs = output_types(ids=Partial, inputs=tuple[int, Split], tally=Tally)

    def __init__(self, job: Job) -> None:
        self._job = job

    def process(self, split: Split) -> Emitted:
        if not self._job.scan.is_reference(split):
            yield beam.TaggedOutput("inputs", (split.number, split))
            return
        tally = split.receipt(0)
        meter = ReadMeter()
        for block, _, of_block in self._job.scan.first_read(split, meter, watch_nothing):
            tally.update(of_block)
            tally.add(block.cost, 0)
            for ids in block.ids.values():
                partial = Partial(np.array([ids.high, ids.low]).tobytes())
                tally.add(Receipt.of([partial]), Account.SENT, 0)
                tally.add(PassMetrics(broadcast=len(partial)), 0, 0)
                yield beam.TaggedOutput("ids", partial)
        tally.add(BytesRead.of(meter), 0)
        yield tally.tagged()


class _LookUp(Step):
    """Gives the consumer each split of the input as one block."""

    def __init__(self, job: Job, consumer: Consumer) -> None:
        self._job = job
        self._consumer = consumer
        self._reference: OncePerProcess[Directory] = OncePerProcess()
        self.outputs = {**consumer.outputs, "tally": Tally}

    def process(self, split: Split, totals: Tally, partials: Iterable[bytes]) -> Emitted:
        tally = split.receipt(0)
        meter = ReadMeter()
        load = functools.partial(_directory_of, partials, totals)
        reference = self._reference.get(load, totals.get(Run))
        block = AnnotatedBlock(
            number=block_number(split.number, 0),
            summary=None,
            annotators={},
            batches=self._batches(split, reference, tally, meter),
            top=self._job.top,
            totals=totals,
            tally=tally,
        )
        yield from self._consumer.process(block)
        progress.advance("records", split.of)
        tally.add(BlocksRead(from_source=1), 0)
        tally.add(BytesRead.of(meter), 0)
        yield tally.tagged()

    def _batches(
        self, split: Split, reference: Directory, tally: Tally, meter: ReadMeter
    ) -> Iterator[AnnotatedBatch]:
        scan = self._job.scan
        for batch in scan.sources[split.source].read(split.description, whole=True, meter=meter):
            columns, ids, _ = scan.hashed(split, batch).keys[0]
            in_reference = reference.locate(ids.high, ids.low) != MISSING
            tally.add(ReadStatistics.of(batch), split.source)
            tally.add(KeysLookedUp(len(batch), int(np.count_nonzero(in_reference))))
            annotation = Annotation(
                place=np.zeros(len(batch), np.uint8),
                total=np.zeros(len(batch), np.int64),
                in_reference=in_reference,
            )
            yield AnnotatedBatch(batch, {0: AnnotatedKeys(columns, annotation)}, {0: ids})


def _directory_of(partials: Iterable[bytes], totals: Tally) -> Directory:
    """The reference's ids for look-ups, once it is proved that they have all arrived."""
    received = list(partials)
    arrived = Tally().update(totals)
    arrived.add(Receipt.of(received), Account.RECEIVED, 0)
    check_partials(arrived, 0, "the reference")
    words = [np.frombuffer(partial, np.uint64).reshape(2, -1).copy() for partial in received]
    ids = count_ids([Ids(high, low) for high, low in words])
    return Directory(ids.high, ids.low)
