"""The blocks' side of the passes. Each step processes a split."""

import dataclasses
import itertools
from collections.abc import Generator, Iterable, Iterator

import apache_beam as beam
import numpy as np

from freqbeam.algorithms.exact.passes import Findings
from freqbeam.algorithms.exact.replies import Answers, BroadcastReplies, Replies, SharedCells
from freqbeam.algorithms.ranks.ranks import with_ranks
from freqbeam.dataio.model import progress
from freqbeam.dataio.storage.meter import ReadMeter
from freqbeam.transforms.engine.audit.ledger import Account, Receipt
from freqbeam.transforms.engine.audit.read_figures import (
    Bookkeeping,
    BytesRead,
    KeysKept,
    PassMetrics,
    Run,
    Seams,
)
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import Emitted, Step, output_types, tagged
from freqbeam.transforms.engine.passes.exchange import Routed, ToSplit, awaiting_replies
from freqbeam.transforms.engine.passes.job import Job, Observer
from freqbeam.transforms.engine.passes.kept_keys import KeyKeeper
from freqbeam.transforms.engine.passes.partials import KeyedPartial, Partial
from freqbeam.transforms.engine.passes.scan import Block, HashedBatch
from freqbeam.transforms.engine.passes.splits import Draft, Split
from freqbeam.transforms.engine.side_inputs import OncePerProcess

# The side inputs of a broadcast: for each round so far, every partition's reply.
SharedByRound = Iterable[Iterable[SharedCells]]


class BlockStep(Step):
    """The base of the steps that read blocks. `step` is its place in the job, as `Job` counts."""

    def __init__(self, job: Job, step: int) -> None:
        self.job = job
        self.step = step
        self._broadcast: OncePerProcess[BroadcastReplies] = OncePerProcess()

    def replies(self, split: Split, totals: Tally, shared: SharedByRound) -> Replies:
        """What the partitions have answered, by whichever exchange the job uses."""
        if self.job.exchange.name == Routed.name:
            return split.replies
        cells = itertools.chain.from_iterable(shared)
        return self._broadcast.get(lambda: BroadcastReplies(cells), totals.get(Run))

    def send(
        self, grouping: int, partials: Iterable[tuple[int, bytes]], tally: Tally
    ) -> Iterator[beam.TaggedOutput]:
        """Outputs partials under their partitions' keys, and notes a receipt for them."""
        first_key = self.job.key(grouping, 0)
        keyed = [(first_key + partition, Partial(partial)) for partition, partial in partials]
        tally.add(Receipt.of([partial for _, partial in keyed]), Account.SENT, self.step)
        return tagged("partials", keyed)

    def send_cells(
        self, block: Block, findings: Findings, tally: Tally
    ) -> Iterator[beam.TaggedOutput]:
        """Outputs what a block has for this round of one grouping."""
        ids = block.ids[findings.grouping]
        round = self.step // 2
        partials = findings.partials(ids, block.number, round)
        if block.ranks:
            sent = findings.region(round).contains(ids.high) if round else np.arange(len(ids))
            width = findings.width(round)
            bits = findings.layout.partition_bits
            partials = with_ranks(partials, ids.high[sent], block.ranks.take(sent), width, bits)
        return self.send(findings.grouping, partials, tally)

    def await_replies(self, split: Split, tally: Tally) -> beam.TaggedOutput:
        """Outputs the split itself, to be joined with its replies."""
        number, message = awaiting_replies(split)
        kept_bytes = split.kept_bytes
        tally.add(Bookkeeping(len(message) - kept_bytes))
        if kept_bytes:
            tally.add(PassMetrics(shuffled=kept_bytes), 0, self.step)
        return beam.TaggedOutput("waiting", (number, message))

    def finish(self, split: Split, tally: Tally, meter: ReadMeter) -> beam.TaggedOutput:
        """Reports progress, and outputs the split's tally."""
        progress.advance(self.job.label(self.step).lower(), split.of)
        tally.add(BytesRead.of(meter), self.step)
        return tally.tagged()


class CountFirst(BlockStep):
    """Cuts a split into blocks, and sends all their cells."""

    outputs = output_types(
        partials=KeyedPartial,
        observed=KeyedPartial,
        waiting=tuple[int, ToSplit],
        tally=Tally,
    )

    def process(self, split: Split) -> Emitted:
        job = self.job
        tally = split.receipt(self.step)
        meter = ReadMeter()
        observer = self.observer(split, tally)
        keeper = KeyKeeper(meter, is_wanted=job.keeps_keys)

        def watch(hashed: HashedBatch) -> None:
            keeper.add(hashed)
            if observer:
                observer.add(hashed.batch)

        summaries = []
        for block, summary, of_block in job.reader.first_read(split, meter, watch):
            summaries.append(summary)
            keeper.end_block(block)
            tally.update(of_block)
            tally.add(block.cost, self.step)
            for grouping in block.ids:
                yield from self.send_cells(block, Findings(job.layout, grouping), tally)
            if observer:
                yield from tagged("observed", observer.drain())
        split = dataclasses.replace(split, blocks=summaries, kept=keeper.kept)
        if split.kept:
            tally.add(KeysKept(len(split.kept), split.kept_bytes))
        tally.add(Seams.of(meter))
        yield self.await_replies(split, tally)
        yield self.finish(split, tally, meter)

    def observer(self, split: Split, tally: Tally) -> Observer | None:
        """What else is to see the batches of this split."""
        return self.job.needs.observe() if self.job.needs.observe else None


class Weigh(BlockStep):
    """Sends a split's share of a check, and passes the split on."""

    outputs = output_types(partials=KeyedPartial, splits=Split, tally=Tally)

    def process(self, split: Split, totals: Tally, *shared: Iterable[SharedCells]) -> Emitted:
        tally = split.receipt(self.step)
        tally.add(PassMetrics(held=split.size), 0, self.step)
        meter = ReadMeter()
        replies = self.replies(split, totals, shared)
        split = yield from self.weigh_split(split, totals, replies, tally, meter)
        yield beam.TaggedOutput("splits", split)
        yield self.finish(split, tally, meter)

    def weigh_split(
        self, split: Split, totals: Tally, replies: Replies, tally: Tally, meter: ReadMeter
    ) -> Generator[beam.TaggedOutput, None, Split]:
        """Outputs the shares, and returns the split as the next step is to get it."""
        for block in self.job.reader.ids(split, split.positions, meter):
            tally.add(block.cost, self.step)
            yield from self.weigh_block(block, totals, replies, tally)
        return split

    def weigh_block(
        self, block: Block, totals: Tally, replies: Replies, tally: Tally
    ) -> Generator[beam.TaggedOutput, None, dict[int, Answers]]:
        """Outputs the shares, and returns what the replies say of the block's ids, by grouping."""
        answers = {}
        for grouping, ids in block.ids.items():
            findings = self.job.findings(totals, grouping, checks=self.step // 2)
            answers[grouping] = findings.answers(ids, block.number, replies)
            yield from self.send(grouping, findings.shares(ids, answers[grouping]), tally)
        return answers


class CountAgain(BlockStep):
    """Sends the cells where a check failed. If none did, the split passes by unread."""

    outputs = output_types(
        partials=KeyedPartial,
        waiting=tuple[int, ToSplit],
        idle=Split,
        tally=Tally,
    )

    def process(self, split: Split, totals: Tally) -> Emitted:
        if self.job.counts_again(totals, self.step // 2):
            return self._count(split, totals)
        return self._pass_on(split, totals)

    def _count(self, split: Split, totals: Tally) -> Emitted:
        tally = split.receipt(self.step)
        meter = ReadMeter()
        for block in self.job.reader.ids(split, split.positions, meter):
            tally.add(block.cost, self.step)
            for grouping in block.ids:
                findings = self.job.findings(totals, grouping, checks=self.step // 2)
                yield from self.send_cells(block, findings, tally)
        yield self.await_replies(dataclasses.replace(split, drafts={}), tally)
        yield self.finish(split, tally, meter)

    def _pass_on(self, split: Split, totals: Tally) -> Emitted:
        """Outputs the split, less the drafts of the blocks that hold a key which collided."""
        if not split.drafts:
            yield beam.TaggedOutput("idle", split)
            return
        drafts = {
            position: draft._replace(depends_on={})
            for position, draft in split.drafts.items()
            if not self._is_spoiled(draft, totals)
        }
        yield beam.TaggedOutput("idle", dataclasses.replace(split, drafts=drafts))
        yield Tally().add(PassMetrics(held=split.size), 0, self.step).tagged()

    def _is_spoiled(self, draft: Draft, totals: Tally) -> bool:
        for grouping, ids in draft.depends_on.items():
            collided = self.job.findings(totals, grouping).delta.high
            if ids.contains(collided).any():
                return True
        return False
