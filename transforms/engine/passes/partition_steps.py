"""The partitions' side of the passes."""

import dataclasses
from collections.abc import Iterable

import apache_beam as beam

from freqbeam.algorithms.encoding import structs
from freqbeam.algorithms.exact.findings import Occupancy
from freqbeam.algorithms.exact.layers import FinishedPartition, Layer, first_cells
from freqbeam.algorithms.exact.passes import checks_of
from freqbeam.algorithms.exact.reference import REFERENCE_WEIGHT, own_counts
from freqbeam.algorithms.exact.replies import Address, SharedCells
from freqbeam.algorithms.ranks.ranks import with_best_owners, without_ranks
from freqbeam.algorithms.table.count_table import TableShard
from freqbeam.algorithms.table.shard import Cells
from freqbeam.algorithms.table.statistics import Statistics
from freqbeam.transforms.engine.audit.ledger import Account, Receipt
from freqbeam.transforms.engine.audit.read_figures import PassMetrics
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.audit.top_figures import GuessedTop, LargestCollision, TopCandidates
from freqbeam.transforms.engine.base import Emitted, Step, output_types
from freqbeam.transforms.engine.coders import element
from freqbeam.transforms.engine.passes.exchange import ToSplit
from freqbeam.transforms.engine.passes.job import Job
from freqbeam.transforms.engine.passes.partials import Gathered, MergedPartials

# After a grouping, the scope of the Statistics of those keys that the reference does not have.
OUTSIDE_REFERENCE = 1
_LEAST_USEFUL_GUESS = 4  # drafts of rows rank the keys with half of it, so less would rule out none

element(Layer)


@dataclasses.dataclass
class PartitionStep(Step):
    """The base of the steps that take a partition. `step` is its place, as `Job` counts."""

    job: Job
    step: int

    def received(self, grouping: int, merged: MergedPartials) -> Tally:
        """A new tally, which says that these partials have arrived."""
        tally = Tally()
        tally.add(merged.receipt, Account.RECEIVED, self.step)
        tally.add(PassMetrics(shuffled=merged.shuffled), grouping, self.step)
        return tally


class MergeCells(PartitionStep):
    """Adds up a round's cells into a layer, and answers the blocks."""

    outputs = output_types(
        layers=tuple[int, Layer],
        routed=tuple[int, ToSplit],
        shared=SharedCells,
        tally=Tally,
    )

    def process(self, gathered: Gathered) -> Emitted:
        key, merged = gathered
        job = self.job
        round = self.step // 2
        grouping, partition = job.unkey(key)
        tally = self.received(grouping, merged)

        is_ranked = job.needs.keep.is_ranked
        partials = without_ranks(merged.partials) if is_ranked else merged.partials
        cells, answer = job.exchange.merge(partials, job.layout)
        if round == 0:
            cells = first_cells(job.layout, cells)
            self._note_first_round(cells, grouping, partition, tally)
        if is_ranked:
            cells = with_best_owners(cells, merged.partials, job.layout.partition_bits)

        if round < job.layout.last_round or job.needs.reread:
            replies = answer(cells, Address(round, grouping), partition, job.needs.every_total)
            yield from replies.outputs
            tally.add(replies.metrics, grouping, self.step + 1)

        layer = Layer.of(round, cells, job.top)
        yield beam.TaggedOutput("layers", (key, layer))
        size = len(structs.pack(layer))
        metrics = PassMetrics(shuffled=size) if job.joins_layers else PassMetrics(held=size)
        tally.add(metrics, grouping, self.step)
        tally.add(_receipt(key, layer), Account.LAYERS_MADE)
        yield tally.tagged()

    def _note_first_round(self, cells: Cells, grouping: int, partition: int, tally: Tally) -> None:
        """Notes how full the partition is, and its top counts if drafts will look for those."""
        job = self.job
        tally.add(Occupancy.of(job.layout, partition, len(cells.counts), cells.width), grouping)
        if job.needs.drafts and job.top.size:
            counts = cells.counts
            if not job.needs.only_top:
                counts = counts[counts.count >= _LEAST_USEFUL_GUESS]
            guesses = job.top.candidates(counts.count, counts.owner) if len(counts) else []
            tally.add(GuessedTop(job.top.size, guesses), grouping)


class Decide(PartitionStep):
    """Turns the sum of all blocks' shares into a verdict."""

    outputs = output_types(tally=Tally)

    def process(self, gathered: Gathered, totals: Tally) -> Emitted:
        key, merged = gathered
        grouping, group = self.job.unkey(key)
        number = self.step // 2
        check = checks_of(self.job.layout)[number]
        verdict = check.decide(group, merged.partials, totals.get(Occupancy, grouping))
        tally = self.received(grouping, merged)
        tally.add(verdict, grouping, number)
        tally.add(PassMetrics(broadcast=len(structs.pack(verdict))), grouping, self.step)
        yield tally.tagged()


class FinishPartition(PartitionStep):
    """Applies the verdicts to a partition's layers, which corrects the counts that collided."""

    outputs = output_types(table=tuple[int, TableShard], tally=Tally)

    def process(self, keyed: tuple[int, Iterable[Layer]], totals: Tally) -> Emitted:
        key, group = keyed
        grouping, partition = self.job.unkey(key)
        layers = list(group)
        tally = Tally()
        for layer in layers:
            tally.add(_receipt(key, layer), Account.LAYERS_USED)
        finished = FinishedPartition(partition, layers, self.job.findings(totals, grouping))
        if finished.keys:  # else a repair has replaced this layer, and finishes on its own
            self._note_counts(finished, grouping, tally)
            if self.job.needs.table:
                yield beam.TaggedOutput("table", (grouping, finished.shard()))
        yield tally.tagged()

    def _note_counts(self, finished: FinishedPartition, grouping: int, tally: Tally) -> None:
        job = self.job
        has_reference = job.counts_reference(grouping)
        counts = own_counts(finished.totals, has_reference)
        if has_reference:
            unmatched = counts[finished.totals < REFERENCE_WEIGHT]
            tally.add(Statistics.of_counts(unmatched), grouping, OUTSIDE_REFERENCE)
            counts = counts[counts > 0]
        tally.add(Statistics.of_counts(counts), grouping)
        if job.top.size:
            tally.add(TopCandidates(job.top.size, finished.candidates(job.top)), grouping)
        if job.needs.only_top:
            tally.add(LargestCollision(finished.largest_collision), grouping)


def _receipt(key: int, layer: Layer) -> Receipt:
    return Receipt.of([b"%d %d" % (key, layer.round)])
