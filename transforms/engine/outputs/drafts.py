"""Makes a job's output during pass 2, so that the input is read twice and not three times.

After pass 1 a block knows which cells it owns and their totals. That is all that a consumer needs,
unless a cell hides a second key. So the block consumes its records while it weighs its ids, and
holds the outcome back as a *draft*. Recovery then names the keys that collided. The blocks that
hold one lose their drafts and go through the re-read, and all other drafts are accepted.
"""

import dataclasses
from collections.abc import Generator, Iterable, Mapping

import apache_beam as beam

from freqbeam.algorithms.exact.blocks import position_of
from freqbeam.algorithms.exact.findings import Nodes, Occupancy
from freqbeam.algorithms.exact.layers import ANY_BLOCK, TopCandidate
from freqbeam.algorithms.exact.replies import Answers, Replies
from freqbeam.dataio.storage.meter import ReadMeter
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.audit.top_figures import GuessedTop, LargestCollision, TopCandidates
from freqbeam.transforms.engine.outputs.consumer import Consumer, annotated, wanted_positions
from freqbeam.transforms.engine.passes.block_steps import Weigh
from freqbeam.transforms.engine.passes.job import Job
from freqbeam.transforms.engine.passes.scan import Block, HashedBatch
from freqbeam.transforms.engine.passes.splits import Draft, Split


def drafting(job: Job, consumer: Consumer) -> Weigh | None:
    """The step of pass 2 for ExactCount, if the job makes drafts."""
    return _WeighAndDraft(job, consumer) if job.needs.drafts else None


def accepted_drafts(job: Job, split: Split, totals: Tally) -> Mapping[int, Draft]:
    """The drafts that no collision touched, which can be published as they are.

    CountAgain has already dropped each draft that depends on a key which collided. A job that only
    names its top keys has cells too short for that test, so its drafts are accepted all or none.
    """
    missed_top = _collision_reached_top if job.needs.only_top else _floor_was_too_high
    return {} if missed_top(job, totals) else split.drafts


def _floor(guessed: GuessedTop) -> int | None:
    """The least count for which a draft of rows or records ranks a key, if a guess gives one.

    It is half the last guess, since a cell that hides a second key may have twice a key's count.
    """
    is_full = guessed.limit > 0 and len(guessed.best) == guessed.limit
    return guessed.best[-1].records // 2 if is_full else None


def _floor_was_too_high(job: Job, totals: Tally) -> bool:
    """Whether a top key lies below the floor, which takes three keys in one cell."""
    for grouping in job.groupings:
        floor = _floor(totals.get(GuessedTop, grouping))
        best = totals.get(TopCandidates, grouping).best
        if floor and (len(best) < job.top.size or best[-1].records < floor):
            return True
    return False


def _collision_reached_top(job: Job, totals: Tally) -> bool:
    """Whether a cell that held several keys was large enough to pass for a top key."""
    if not job.top.size:
        return False
    for grouping in job.groupings:
        guessed = totals.get(GuessedTop, grouping).best
        least_of_top = guessed[-1].records if len(guessed) == job.top.size else 1
        if totals.get(LargestCollision, grouping).records >= least_of_top:
            return True
    return False


class _WeighAndDraft(Weigh):
    """Pass 2, which also gives each block to the consumer and keeps the outcome on the split."""

    def __init__(self, job: Job, consumer: Consumer) -> None:
        super().__init__(job, step=1)
        self._consumer = consumer

    def weigh_split(
        self, split: Split, totals: Tally, replies: Replies, tally: Tally, meter: ReadMeter
    ) -> Generator[beam.TaggedOutput, None, Split]:
        job = self.job
        will_repair = job.counts_again(totals, round=1)  # which discards every draft
        totals = self._with_guessed_top(totals)
        if will_repair or not wanted_positions(job, self._consumer, split, totals):
            return (yield from super().weigh_split(split, totals, replies, tally, meter))

        drafts = {}
        for block, batches in job.reader.records(split, split.positions, meter):
            tally.add(block.cost, self.step)
            answers = yield from self.weigh_block(block, totals, replies, tally)
            drafts[position_of(block.number)] = self._draft(split, block, batches, answers, totals)
        return dataclasses.replace(split, drafts=drafts)

    def _draft(
        self,
        split: Split,
        block: Block,
        batches: Iterable[HashedBatch],
        answers: dict[int, Answers],
        totals: Tally,
    ) -> Draft:
        depends_on = self._ids_that_matter(block, totals)
        tally = Tally()
        with annotated(self.job, split, block, batches, answers, totals, tally) as annotated_block:
            outputs = self._consumer.process(annotated_block)
            partials = [(output.tag, *output.value) for output in outputs]
        return Draft(tally.to_bytes(), partials, depends_on)

    def _with_guessed_top(self, totals: Tally) -> Tally:
        """The totals, with pass 1's guess in the place of the top counts that are not known yet."""
        with_guesses = Tally().update(totals)
        for grouping in self.job.groupings:
            guessed = totals.get(GuessedTop, grouping)
            if self.job.needs.only_top:
                with_guesses.add(TopCandidates(guessed.limit, guessed.best), grouping)
            elif floor := _floor(guessed):
                bounds = [guessed.best[0], TopCandidate(floor, ANY_BLOCK)]
                with_guesses.add(TopCandidates(len(bounds), bounds), grouping)
        return with_guesses

    def _ids_that_matter(self, block: Block, totals: Tally) -> dict[int, Nodes]:
        """By grouping, a compact superset of the ids whose collision would spoil the draft."""
        if self.job.needs.only_top:
            return {}
        supersets = {}
        for grouping, ids in block.ids.items():
            expected_tests = len(block.ids) * totals.get(Occupancy, grouping).colliding
            supersets[grouping] = Nodes.around(ids, expected_tests)
        return supersets
