"""Exact join size, overlap and largest changes of two inputs, with no shuffle of keys.

Counting A, B and the two together gives F2(A + B) = F2(A) + F2(B) + 2 A·B, and likewise the
intersection from the three distinct counts. All three come from the same reads.
"""

import math
from typing import Any, NamedTuple

import apache_beam as beam

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.exact.layout import Method
from freqbeam.algorithms.sketches.estimate import Estimate
from freqbeam.algorithms.table.statistics import Statistics
from freqbeam.dataio import storage
from freqbeam.dataio.model import progress
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.source.opening import open_compared
from freqbeam.pipelines.graphs.comparison import standing_for_counts
from freqbeam.pipelines.graphs.summary import bytes_moved, shown_key
from freqbeam.pipelines.launch.runner import Runner
from freqbeam.transforms.engine.audit.summing import SumTallies
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.audit.top_figures import TopChanges
from freqbeam.transforms.engine.outputs.changes import LargestChanges
from freqbeam.transforms.engine.outputs.drafts import drafting
from freqbeam.transforms.engine.outputs.reread import Reread
from freqbeam.transforms.engine.passes.accounting import check_step, input_notes
from freqbeam.transforms.engine.passes.counting import ExactCount
from freqbeam.transforms.engine.passes.groupings import Grouping
from freqbeam.transforms.engine.passes.job import Job, Needs

_BYTES = ("read_bytes", "shuffle_bytes", "broadcast_bytes")


class ExactComparison(NamedTuple):
    """The statistics of each side and of both, with the keys that hold a null set apart.

    Such keys match nothing in a join. In `changes`, `new` and `gone` they are keys like any other.
    """

    a: Statistics
    b: Statistics
    both: Statistics
    a_nulls: Statistics
    b_nulls: Statistics
    both_nulls: Statistics
    moved: dict[str, int]
    changes: list[dict[str, Any]]

    @property
    def join_size(self) -> int:
        """Rows of the inner join, in which nulls match nothing."""
        return (self.both.f2 - self.a.f2 - self.b.f2) // 2

    @property
    def l2_distance(self) -> float:
        """Between the two histograms, without their null keys."""
        return math.sqrt(self.a.f2 + self.b.f2 - 2 * self.join_size)

    @property
    def intersection(self) -> int:
        return self.a.distinct + self.b.distinct - self.union

    @property
    def union(self) -> int:
        return self.both.distinct

    @property
    def jaccard(self) -> float:
        return self.intersection / self.union if self.union else 0.0

    @property
    def new(self) -> int:
        """The number of keys that only B has."""
        return self.union + self.both_nulls.distinct - self.a.distinct - self.a_nulls.distinct

    @property
    def gone(self) -> int:
        """The number of keys that only A has."""
        return self.union + self.both_nulls.distinct - self.b.distinct - self.b_nulls.distinct

    def as_dict(self) -> dict[str, Any]:
        """The result of `freqbeam compare`, with the fields that sketches would give and more."""
        names = "join_size", "l2_distance", "intersection", "union", "jaccard"
        return {
            "exact": True,
            **{name: Estimate.exact(getattr(self, name)).as_dict() for name in names},
            "new": self.new,
            "gone": self.gone,
            "changes": self.changes,
            "a": _side(self.a, self.a_nulls),
            "b": _side(self.b, self.b_nulls),
            **{name: self.moved[name] for name in _BYTES},
        }


def _side(plain: Statistics, nulls: Statistics) -> dict[str, Any]:
    return {
        "records": plain.records + nulls.records,
        "f2": Estimate.exact(plain.f2 + nulls.f2).as_dict(),
        "distinct": Estimate.exact(plain.distinct).as_dict(),
    }


def compare_exactly(
    a: Files, b: Files, runner: Runner, *, seed: int | None = None, top: int = 0
) -> ExactComparison:
    """Counts both inputs in one job. `top` is the most `changes` to name."""
    sources = open_compared([standing_for_counts(a), standing_for_counts(b)])
    if len(sources[0].columns) != len(sources[1].columns):
        raise OptionError("both inputs need the same number of key columns")
    columns = tuple(range(len(sources[0].columns)))
    # In the order of ExactComparison's fields.
    groupings = [
        Grouping(columns, source=side, with_null=with_null)
        for with_null in (False, True)
        for side in (0, 1, None)
    ]
    needs = Needs(table=False)
    if top:
        needs = Needs(table=False, reread="changes", every_total=True, drafts=True)
    jobs: list[Job] = []
    with runner.scratch() as folder:
        path = storage.join(folder, "statistics")

        def build(pipeline: beam.Pipeline) -> None:
            job = Job.on(pipeline, sources, Method(seed=seed), needs, groupings=groupings)
            jobs.append(job)
            consumer = LargestChanges(groupings, top)
            counted = pipeline | ExactCount(job, drafting(job, consumer))
            totals = counted.totals
            if top:
                tallies = (counted | Reread(job, consumer)).tallies
                totals = tuple(tallies) | "Sum changes" >> SumTallies(earlier=totals)
            _ = totals | "Hand back" >> beam.Map(_hand_back, path)

        runner.run(build)
        totals = Tally.from_bytes(storage.read_bytes(path))
    return _comparison(jobs[0], totals)


def _comparison(job: Job, totals: Tally) -> ExactComparison:
    """Proves the last read, and takes the result out of the job's totals."""
    if job.needs.reread:
        check_step(job, totals, job.output_step)
    progress.tell(input_notes(job, totals))
    moved = bytes_moved(job, totals, job.groupings)
    statistics = (totals.get(Statistics, grouping) for grouping in job.groupings)
    is_composite = len(job.scan.sources[0].columns) > 1
    changes = [
        change._asdict() | {"key": shown_key(change.key, is_composite)}
        for change in totals.get(TopChanges).best
    ]
    return ExactComparison._make([*statistics, moved, changes])


def _hand_back(totals: Tally, path: str) -> None:
    storage.replace_bytes(path, totals.to_bytes())
