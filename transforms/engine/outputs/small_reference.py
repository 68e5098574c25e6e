"""Finds which keys a small reference has, in one read of the input and with no shuffle.

The reference's whole ids go to every worker as a side input, so no counting pass is needed.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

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
from freqbeam.transforms.engine.audit.read_figures import BlocksRead, BytesRead, PassMetrics, Run
from freqbeam.transforms.engine.audit.summing import SumTallies
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import Step, Transform, output_types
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
from freqbeam.transforms.engine.passes.splits import PlanSplits, Split, Spread
from freqbeam.transforms.engine.side_inputs import OncePerProcess

_ID_BYTES = 16


def is_small(reference: BlockSource) -> bool:
    size = reference.estimate()
    return not size.is_guess and size.records * _ID_BYTES <= sizing.SHARED_CELLS_LIMIT


class ReadAgainstSmallReference(Transform):
    """Pipeline -> Consumed, with every statistic. The consumer learns only `in_reference`."""

    def __init__(self, job: Job, consumer: Consumer) -> None:
        super().__init__()
        self._job, self._consumer = job, consumer

    def expand(self, begin: beam.pvalue.PBegin) -> Consumed:
        planned = begin | "Plan" >> PlanSplits(self._job.scan.sources)
        hashed = _HashReference(self._job).over("Hash the reference", planned.splits)
        totals = (planned.tally, hashed.tally) | "Sum" >> SumTallies()
        read = _LookUp(self._job, self._consumer).over(
            "Look up", hashed.inputs | Spread(), AsSingleton(totals), AsIter(hashed.ids)
        )
        outputs = {tag: [read[tag]] for tag in self._consumer.outputs}
        return Consumed(outputs, [totals, read.tally])


class _HashReference(Step):
    """Reads the reference's splits, and passes the others on."""

    outputs = output_types(ids=Partial, inputs=tuple[int, Split], tally=Tally)

    def __init__(self, job: Job) -> None:
        self._job = job

    def process(self, split: Split) -> Iterator[Any]:
        if not self._job.scan.is_reference(split):
            yield beam.TaggedOutput("inputs", (split.number, split))
            return
        tally, meter = split.receipt(0), ReadMeter()
        for block, _, seen in self._job.scan.first_read(split, meter, lambda batch: None):
            tally.update(seen).add(block.cost, 0)
            for ids in block.ids.values():
                partial = Partial(np.array([ids.high, ids.low]).tobytes())
                tally.add(Receipt.of([partial]), Account.SENT, 0)
                tally.add(PassMetrics(broadcast=len(partial)), 0, 0)
                yield beam.TaggedOutput("ids", partial)
        yield tally.add(BytesRead.of(meter), 0).tagged()


class _LookUp(Step):
    """Gives the consumer each split of the input as one block."""

    def __init__(self, job: Job, consumer: Consumer) -> None:
        self._job, self._consumer = job, consumer
        self._reference: OncePerProcess[Directory] = OncePerProcess()
        self.outputs = {**consumer.outputs, "tally": Tally}

    def process(self, split: Split, totals: Tally, partials: Iterable[bytes]) -> Iterator[Any]:
        job, tally, meter = self._job, split.receipt(0), ReadMeter()
        load = functools.partial(_directory_of, partials, totals)
        reference = self._reference.get(load, totals.get(Run))

        def annotated() -> Iterator[AnnotatedBatch]:
            source = job.scan.sources[split.source]
            for batch in source.read(split.description, whole=True, meter=meter):
                tally.add(ReadStatistics.of(batch), split.source)
                columns, ids, _ = job.scan.hashed(split, batch).keys[0]
                in_reference = reference.locate(ids.high, ids.low) != MISSING
                unknown = np.zeros(len(batch), np.uint8), np.zeros(len(batch), np.int64)
                keys = AnnotatedKeys(columns, Annotation(*unknown, in_reference))
                yield AnnotatedBatch(batch, {0: keys}, {0: ids})

        number = block_number(split.number, 0)
        block = AnnotatedBlock(number, None, {}, annotated(), job.top, totals, tally)
        yield from self._consumer.process(block)
        progress.advance("records", split.of)
        yield tally.add(BlocksRead(from_source=1), 0).add(BytesRead.of(meter), 0).tagged()


def _directory_of(partials: Iterable[bytes], totals: Tally) -> Directory:
    received = list(partials)
    arrived = Tally().update(totals).add(Receipt.of(received), Account.RECEIVED, 0)
    check_partials(arrived, 0, "the reference")
    ids = count_ids([Ids(*np.frombuffer(one, np.uint64).reshape(2, -1).copy()) for one in received])
    return Directory(ids.high, ids.low)
