"""Runs the passes of `algorithms.exact.passes` on Beam.

    splits ─count─▶ partials ─merge─▶ layers ───────────────────────────────┐
       │                        └──▶ replies                                ▼
       └────────── join ◀───────────────┘                                 finish ─▶ table
                     ├─weigh─▶ shares ─decide─▶ verdicts (a side input) ────▲
                     └─count again, where a check failed ─▶ ...

`totals` is the running sum of the workers' tallies. It has the verdicts, and it is small.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import apache_beam as beam
from apache_beam.pvalue import AsIter, AsSingleton, PCollection

from freqbeam.algorithms.exact.layers import Layer
from freqbeam.algorithms.exact.passes import checks_of
from freqbeam.algorithms.exact.replies import SharedCells
from freqbeam.algorithms.table.count_table import TableShard
from freqbeam.transforms.engine.audit.summing import SumTallies
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import StepOutputs, Together, Transform, flat_map
from freqbeam.transforms.engine.passes.accounting import check_first_pass, check_passes
from freqbeam.transforms.engine.passes.block_steps import CountAgain, CountFirst, Weigh
from freqbeam.transforms.engine.passes.exchange import JoinReplies, ToSplit
from freqbeam.transforms.engine.passes.guesses import read_first
from freqbeam.transforms.engine.passes.job import Job
from freqbeam.transforms.engine.passes.partials import KeyedPartial, MergePartials
from freqbeam.transforms.engine.passes.partition_steps import Decide, FinishPartition, MergeCells
from freqbeam.transforms.engine.passes.splits import PlanSplits, Split

# A *letter* is a message for a block that is not a partition's reply. Its key is the block's split.
Letters: TypeAlias = PCollection[tuple[int, ToSplit]]


class Counted(NamedTuple):
    """The PCollections that the passes leave.

    Attributes:
      table: (grouping, TableShard).
      plan: one Tally with the Run, which is there before the table is.
      totals: one Tally, once the passes are proved to add up.
      splits: Split, with any routed replies, and the drafts that no collision touched.
      shared: per round, any broadcast replies, as SharedCells.
      observed: the (key, Partial) that `Needs.observe` made.
      letters: PCollections of the letters that blocks are to get in the re-read.
      second_pass: by tag, the outputs of the step that took the place of pass 2, if one did.
    """

    table: beam.PCollection[tuple[int, TableShard]]
    plan: beam.PCollection[Tally]
    totals: beam.PCollection[Tally]
    splits: beam.PCollection[Split]
    shared: Sequence[beam.PCollection[SharedCells]]
    observed: beam.PCollection[KeyedPartial]
    letters: Sequence[Letters]
    second_pass: dict[str, PCollection]


class Mail(NamedTuple):
    """Letters that blocks are to get in pass 2 and in the re-read, and the tallies of senders."""

    to_second_pass: Letters
    to_reread: Letters
    tallies: Sequence[PCollection[Tally]]


class AddOn(NamedTuple):
    """More work that is done in pass 1, and whose outcome goes back to the blocks.

    Attributes:
      first_pass: takes the place of the plain step.
      answer: a transform from what that step observed to Mail.
    """

    first_pass: CountFirst
    answer: beam.PTransform


class ExactCount(Transform):
    """Pipeline -> Counted.

    Args:
      second_pass: takes the place of the plain step of pass 2, to do more with that read.
      add_on: does the same for pass 1.
    """

    def __init__(
        self, job: Job, second_pass: Weigh | None = None, add_on: AddOn | None = None
    ) -> None:
        super().__init__()
        self._job = job
        self._second_pass = second_pass
        self._add_on = add_on

    def expand(self, begin: beam.pvalue.PBegin) -> Counted:
        job = self._job
        planned = begin | "Plan" >> PlanSplits(job.scan.sources)
        first_pass = self._add_on.first_pass if self._add_on else CountFirst(job, 0)
        sources = dict(enumerate(job.scan.sources))
        first = read_first(first_pass, job.label(0), sources, planned.splits)
        merged = self._merge_cells(first.partials, step=0)
        layers = [merged.layers]
        shared = [merged.shared]
        unsummed = [planned.tally, first.tally, merged.tally]
        totals = None
        second_pass = {}
        to_splits = [first.waiting, merged.routed]
        letters = []
        if self._add_on:
            mail = first.observed | self._add_on.answer
            to_splits.append(mail.to_second_pass)
            letters.append(mail.to_reread)
            unsummed += mail.tallies
        splits = tuple(to_splits) | "Reply 1" >> JoinReplies()

        for step in range(1, job.output_step, 2):
            # A check finds where keys collided.
            proof = check_first_pass if step == 1 else None
            totals = self._sum(f"Sum {step}", unsummed, totals, proof)
            weighed = self._weigh(splits, totals, shared, step)
            if step == 1 and self._second_pass:
                second_pass = {tag: weighed[tag] for tag in self._second_pass.outputs}
            decided = self._decide(weighed.partials, totals, step)
            totals = self._sum(f"Sum {step + 1}", [weighed.tally, decided.tally], totals)

            # The next round counts only there.
            count_again = CountAgain(job, step + 1)
            again = count_again.over(job.label(step + 1), weighed.splits, AsSingleton(totals))
            merged = self._merge_cells(again.partials, step + 1)
            replied = (again.waiting, merged.routed) | f"Reply {step + 2}" >> JoinReplies()
            splits = (replied, again.idle) | f"Splits after pass {step + 2}" >> Together()
            layers.append(merged.layers)
            shared.append(merged.shared)
            unsummed = [again.tally, merged.tally]

        finished = self._finish(layers, totals or planned.tally)
        totals = self._sum("Prove", [*unsummed, finished.tally], totals, check_passes)
        return Counted(
            table=finished.table,
            plan=planned.tally,
            totals=totals,
            splits=splits,
            shared=tuple(shared),
            observed=first.observed,
            letters=tuple(letters),
            second_pass=second_pass,
        )

    def _merge_cells(self, partials: PCollection[KeyedPartial], step: int) -> StepOutputs:
        job = self._job
        if job.needs.keep.is_ranked:  # a merge before the shuffle would lose the ranks
            shuffle = MergePartials()
        else:
            shuffle = job.exchange.shuffle_cells(job.layout, are_short=step < job.output_step - 1)
        merged = partials | f"Shuffle {step + 1}" >> shuffle
        return MergeCells(job, step).over(f"Merge {step + 1}", merged)

    def _weigh(
        self,
        splits: PCollection[Split],
        totals: PCollection[Tally],
        shared: Sequence[PCollection[SharedCells]],
        step: int,
    ) -> StepOutputs:
        weigh = Weigh(self._job, step)
        if step == 1 and self._second_pass:
            weigh = self._second_pass
        return weigh.over(self._job.label(step), splits, AsSingleton(totals), *map(AsIter, shared))

    def _decide(
        self, shares: PCollection[KeyedPartial], totals: PCollection[Tally], step: int
    ) -> StepOutputs:
        job = self._job
        check = checks_of(job.layout)[step // 2]
        merged = shares | f"Shuffle {step + 1}" >> job.exchange.shuffle_shares(check.merge)
        return Decide(job, step).over(f"Decide {step + 1}", merged, AsSingleton(totals))

    def _finish(self, by_round: Sequence[PCollection], totals: PCollection[Tally]) -> StepOutputs:
        job = self._job
        layers = tuple(by_round) | "Layers" >> Together()
        join = beam.GroupByKey() if job.joins_layers else flat_map(_as_group_of_one)
        finish = FinishPartition(job, job.output_step)
        return finish.over("Finish", layers | "Join layers" >> join, AsSingleton(totals))

    def _sum(
        self,
        label: str,
        tallies: Sequence[PCollection[Tally]],
        earlier: PCollection[Tally] | None,
        proof: Callable[[Job, Tally], None] | None = None,
    ) -> PCollection[Tally]:
        review = functools.partial(proof, self._job) if proof else None
        return tuple(tallies) | label >> SumTallies(review, earlier=earlier)


def _as_group_of_one(keyed: tuple[int, Layer]) -> Iterator[tuple[int, list[Layer]]]:
    key, layer = keyed
    yield key, [layer]
