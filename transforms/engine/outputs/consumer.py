"""What an output gets from the passes: each record with its key's count, and if it is the first.

Rows, top keys, groups, deduplication and filters are all consumers of that.
"""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import apache_beam as beam
import numpy as np
import pyarrow as pa

from freqbeam.algorithms.arrays import Positions
from freqbeam.algorithms.exact.annotation import Annotation, Annotator
from freqbeam.algorithms.exact.blocks import Ids, block_number, position_of
from freqbeam.algorithms.exact.layers import Top
from freqbeam.algorithms.exact.replies import Answers
from freqbeam.dataio.model.batch import Batch
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import OutputTypes
from freqbeam.transforms.engine.passes.job import Job
from freqbeam.transforms.engine.passes.scan import Block, HashedBatch
from freqbeam.transforms.engine.passes.splits import BlockSummary, Split


class AnnotatedKeys(NamedTuple):
    """One grouping's key columns in a batch, what is known of each key, and any group columns."""

    columns: list[pa.Array]
    annotation: Annotation
    groups: Sequence[pa.Array] = ()


class AnnotatedBatch(NamedTuple):
    """A batch, with its keys and their ids by grouping."""

    batch: Batch
    keys: dict[int, AnnotatedKeys]
    ids: dict[int, Ids]

    @property
    def origins(self) -> Positions:
        """For each key, the position of its record."""
        return self.batch.cut.origins if self.batch.cut else np.arange(len(self.batch))


@dataclasses.dataclass(frozen=True)
class AnnotatedBlock:
    """A block that is being read again, with what the passes say of its keys.

    Attributes:
      number: it rises in input order.
      summary: from its first read; None if this is its only one.
      annotators: by grouping. They know all the block's ids before any batch is taken.
      batches: in order. A consumer that stops early spares the rest of the read. Unless the job
        needs records, one row may stand for all the records of its key.
      top: which of the largest counts the job wants named.
      totals: what the passes found. For a draft, that is only what pass 1 found.
      tally: where a consumer adds what it finds.
      is_reference: whether it is the reference's, as only a job with `reference_too` gets.
      letters: those that other steps have sent it.
    """

    number: int
    summary: BlockSummary | None
    annotators: Mapping[int, Annotator]
    batches: Iterator[AnnotatedBatch]
    top: Top
    totals: Tally
    tally: Tally
    is_reference: bool = False
    letters: Sequence[bytes] = ()


class Consumer(Protocol):
    """What makes an output of annotated blocks, inside the step that reads them.

    So no runner stores a block's records. It may be given a block twice, first for a draft.
    """

    @property
    def outputs(self) -> OutputTypes:
        """The element type of each tag that `process` uses."""

    def wants(self, block: int, summary: BlockSummary, totals: Tally) -> bool:
        """Whether the block is worth reading."""

    def process(self, block: AnnotatedBlock) -> Iterable[beam.TaggedOutput]:
        """Takes the block's batches, and gives whatever it sends on to later steps."""


def wanted_positions(job: Job, consumer: Consumer, split: Split, totals: Tally) -> list[int]:
    """Those of a split's blocks that the consumer wants."""
    if job.scan.is_reference(split) and not job.needs.reference_too:
        return []
    return [
        position
        for position, summary in enumerate(split.blocks)
        if consumer.wants(block_number(split.number, position), summary, totals)
    ]


@contextlib.contextmanager
def annotated(
    job: Job,
    split: Split,
    block: Block,
    batches: Iterable[HashedBatch],
    answers: dict[int, Answers],
    totals: Tally,
    tally: Tally,
) -> Iterator[AnnotatedBlock]:
    """A block as a consumer gets it. Its ids are let go at the end, before the next are read.

    Args:
      answers: by grouping, what the replies say of the block's ids. It is emptied.
    """
    annotators = {
        grouping: Annotator(
            ids,
            answers.pop(grouping),
            job.findings(totals, grouping).delta,
            has_reference=job.counts_reference(grouping),
            winning_rows=block.ranks.place if block.ranks else None,
        )
        for grouping, ids in block.ids.items()
    }

    def annotate(hashed: HashedBatch) -> AnnotatedBatch:
        result = AnnotatedBatch(hashed.batch, keys={}, ids={})
        for grouping, keys in hashed.keys.items():
            annotator = annotators.get(grouping)
            annotation = annotator.annotate(keys.ids) if annotator else None
            if annotation is None:
                raise job.scan.changed(split)
            result.keys[grouping] = AnnotatedKeys(keys.columns, annotation, keys.groups)
            result.ids[grouping] = keys.ids
        return result

    yield AnnotatedBlock(
        number=block.number,
        summary=split.blocks[position_of(block.number)],
        annotators=annotators,
        batches=map(annotate, batches),
        top=job.top,
        totals=totals,
        tally=tally,
        is_reference=job.scan.is_reference(split),
        letters=split.mail.get(position_of(block.number), ()),
    )
    annotators.clear()
    block.ids.clear()
