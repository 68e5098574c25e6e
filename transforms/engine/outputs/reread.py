"""The read that follows the passes: of the blocks that a consumer wants and that have no draft.

    splits ─choose─▶ accepted drafts ───────────────────────────▶ the consumer's outputs
              └────▶ re-read ─────────────────────────────────────────────▲
                        └─▶ deferred blocks ─▶ re-read, knowing who won ──┘

A block is *deferred* if the job needs each key's very first record, and the block shares an
exception with others. The passes do not say which of those blocks is first, so each sends a *claim*
to the key, and the best claim wins.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import apache_beam as beam
from apache_beam.pvalue import AsIter, AsSingleton

from freqbeam.algorithms.exact.blocks import position_of
from freqbeam.algorithms.exact.replies import SharedCells
from freqbeam.algorithms.ranks.claims import Claims
from freqbeam.dataio.model import progress
from freqbeam.dataio.storage.meter import ReadMeter
from freqbeam.transforms.engine.audit.ledger import Account, Receipt
from freqbeam.transforms.engine.audit.read_figures import BytesRead, PassMetrics
from freqbeam.transforms.engine.audit.summing import SumTallies
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import Emitted, Step, Transform, flat_map, typed
from freqbeam.transforms.engine.outputs.consumer import (
    AnnotatedBlock,
    Consumer,
    annotated,
    wanted_positions,
)
from freqbeam.transforms.engine.outputs.drafts import accepted_drafts
from freqbeam.transforms.engine.passes.block_steps import BlockStep, SharedByRound
from freqbeam.transforms.engine.passes.counting import Counted
from freqbeam.transforms.engine.passes.exchange import JoinReplies, ToSplit, awaiting_replies
from freqbeam.transforms.engine.passes.job import Job
from freqbeam.transforms.engine.passes.partials import Partial
from freqbeam.transforms.engine.passes.scan import Block
from freqbeam.transforms.engine.passes.splits import Split, Spread

# The input of a step that follows a re-read: two tuples of PCollections from it, and the totals.
ConsumedInputs = tuple[
    tuple[beam.PCollection, ...], tuple[beam.PCollection, ...], beam.PCollection[Tally]
]


class Consumed(NamedTuple):
    """Lists of PCollections: the consumer's by tag, and the steps' tallies."""

    outputs: dict[str, list[beam.PCollection]]
    tallies: list[beam.PCollection[Tally]]


class Reread(Transform):
    """Counted -> Consumed."""

    def __init__(self, job: Job, consumer: Consumer) -> None:
        super().__init__()
        self._job = job
        self.consumer = consumer

    def expand(self, counted: Counted) -> Consumed:
        job = self._job
        consumer = self.consumer
        totals = AsSingleton(counted.totals)
        shared = [AsIter(replies) for replies in counted.shared]

        chosen = _Choose(job, consumer).over("Choose blocks", counted.splits, totals)
        if counted.letters:
            waiting = typed(chosen.to_read | "Wait" >> flat_map(_awaiting), tuple[int, ToSplit])
            to_read = (waiting, *counted.letters) | "Deliver" >> JoinReplies()
        else:
            to_read = chosen.to_read | "Spread" >> Spread()
        read = _Read(job, consumer).over("Re-read", to_read, totals, *shared)
        reads = [read]
        if job.needs.order and job.layout.passes == 2:
            claims = (read.claims,) | "Find first blocks" >> SumTallies()
            deferred = read.deferred | "Spread deferred" >> Spread()
            sides = [totals, AsSingleton(claims), *shared]
            reads.append(_ReadDeferred(job, consumer).over("Re-read deferred", deferred, *sides))

        makers = [*reads, chosen] if job.needs.drafts else reads
        outputs = {tag: [made[tag] for made in makers] for tag in consumer.outputs}
        return Consumed(outputs, [step.tally for step in (chosen, *reads)])


class _Choose(Step):
    """Outputs the accepted drafts, and sends the other wanted blocks on to be read."""

    def __init__(self, job: Job, consumer: Consumer) -> None:
        self._job = job
        self._consumer = consumer
        drafted = consumer.outputs if job.needs.drafts else {}
        self.outputs = {**drafted, "to_read": tuple[int, Split], "tally": Tally}

    def process(self, split: Split, totals: Tally) -> Emitted:
        job = self._job
        step = job.output_step
        tally = split.receipt(step)
        tally.add(PassMetrics(held=split.size), 0, step)

        drafts = accepted_drafts(job, split, totals)
        for draft in drafts.values():
            tally.update(Tally.from_bytes(draft.tally))
            for tag, key, partial in draft.partials:
                yield beam.TaggedOutput(tag, (key, Partial(partial)))

        wanted = wanted_positions(job, self._consumer, split, totals)
        to_read = [position for position in wanted if position not in drafts]
        if to_read:
            yield _send("to_read", split, to_read, step, tally)
        else:
            _report_progress(job, split)
        yield tally.tagged()


class _Annotate(BlockStep):
    """The base of the two steps that read blocks for the consumer."""

    def __init__(self, job: Job, consumer: Consumer) -> None:
        super().__init__(job, job.output_step)
        self.consumer = consumer
        self.outputs = {
            **consumer.outputs,
            "tally": Tally,
            "claims": Tally,
            "deferred": tuple[int, Split],
        }

    def blocks(
        self, split: Split, totals: Tally, shared: SharedByRound, tally: Tally
    ) -> Iterator[tuple[Block, AnnotatedBlock]]:
        """Each block that is to be read, as its ids and as the consumer gets it."""
        job = self.job
        meter = ReadMeter()
        replies = self.replies(split, totals, shared)
        for block, batches in job.reader.records(split, split.to_read, meter):
            tally.add(block.cost, self.step)
            answers = {
                grouping: job.findings(totals, grouping).answers(ids, block.number, replies)
                for grouping, ids in block.ids.items()
            }
            with annotated(job, split, block, batches, answers, totals, tally) as annotated_block:
                yield block, annotated_block
        tally.add(BytesRead.of(meter), self.step)


class _Read(_Annotate):
    """Gives each block to the consumer, or defers it and sends its claims."""

    def process(self, split: Split, totals: Tally, *shared: Iterable[SharedCells]) -> Emitted:
        tally = _received(split, self.step)
        claims = Tally()
        deferred = []
        for block, annotated_block in self.blocks(split, totals, shared, tally):
            claimed = self._claims(block, annotated_block)
            for grouping, of_grouping in claimed.items():
                claims.add(of_grouping, grouping)
            if claimed:
                deferred.append(position_of(block.number))
            else:
                yield from self.consumer.process(annotated_block)
        if deferred:
            tally.add(PassMetrics(shuffled=len(claims.to_bytes())), 0, self.step)
            yield beam.TaggedOutput("claims", claims)
            yield _send("deferred", split, deferred, self.step, tally)
        _report_progress(self.job, split)
        yield tally.tagged()

    def _claims(self, block: Block, annotated_block: AnnotatedBlock) -> dict[int, Claims]:
        """By grouping, the exceptions of which the block must learn whether it is the first."""
        if not self.job.needs.order:
            return {}
        claims = {}
        for grouping, annotator in annotated_block.annotators.items():
            undecided = annotator.undecided()
            if len(undecided):
                ranks = block.ranks.take(undecided) if block.ranks else None
                claims[grouping] = Claims.of(block.ids[grouping][undecided], ranks, block.number)
        return claims


class _ReadDeferred(_Annotate):
    """Gives the deferred blocks to the consumer, now that each knows which claims it won."""

    def process(
        self, split: Split, totals: Tally, claims: Tally, *shared: Iterable[SharedCells]
    ) -> Emitted:
        tally = _received(split, self.step)
        for block, annotated_block in self.blocks(split, totals, shared, tally):
            for grouping, annotator in annotated_block.annotators.items():
                undecided = annotator.undecided()
                if len(undecided):
                    claimed = block.ids[grouping][undecided]
                    annotator.decide(claims.get(Claims, grouping).are_won(claimed, block.number))
            yield from self.consumer.process(annotated_block)
        yield tally.tagged()


def _send(
    tag: str, split: Split, positions: Sequence[int], step: int, tally: Tally
) -> beam.TaggedOutput:
    """Outputs a split of which these blocks are to be read, and notes a receipt for it."""
    mail = {position: split.mail[position] for position in positions if position in split.mail}
    split = dataclasses.replace(split, drafts={}, to_read=positions, mail=mail)
    tally.add(Receipt.of_numbers(split.number), Account.SENT, step)
    tally.add(PassMetrics(shuffled=split.size), 0, step)
    return beam.TaggedOutput(tag, (split.number, split))


def _awaiting(keyed: tuple[int, Split]) -> Iterator[tuple[int, ToSplit]]:
    yield awaiting_replies(keyed[1])


def _received(split: Split, step: int) -> Tally:
    """A new tally, which says that a split from `_send` has arrived."""
    return Tally().add(Receipt.of_numbers(split.number), Account.RECEIVED, step)


def _report_progress(job: Job, split: Split) -> None:
    if not job.needs.drafts:  # with drafts, the re-read is too short to show
        progress.advance(job.needs.reread or "", split.of)
