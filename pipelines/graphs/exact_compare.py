"""Exact join size, overlap and largest changes of two inputs, with no shuffle of keys.

Counting A, B and the two together gives F2(A + B) = F2(A) + F2(B) + 2 A·B, and likewise the
intersection from the three distinct counts. All three come from the same reads.
"""

import math
from typing import Any, NamedTuple

import apache_beam as beam

from freqbeam.algorithms.exact.layout import Method
from freqbeam.algorithms.sketches.estimate import Estimate
from freqbeam.algorithms.table.statistics import Statistics
from freqbeam.dataio import storage
from freqbeam.dataio.model import progress
from freqbeam.dataio.model.files import Files
from freqbeam.pipelines.graphs.summary import bytes_moved, shown_key
from freqbeam.pipelines.launch.runner import Runner
from freqbeam.transforms.engine.audit.mismatch import COMPARED, Sharing, notes_on_mismatch
from freqbeam.transforms.engine.audit.summing import SumTallies
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.audit.top_figures import TopChanges
from freqbeam.transforms.engine.comparison.changes import LargestChanges
from freqbeam.transforms.engine.comparison.inputs import open_sides
from freqbeam.transforms.engine.comparison.sides import BOTH, A, B, comparison_job, statistics_of
from freqbeam.transforms.engine.outputs.drafts import drafting
from freqbeam.transforms.engine.outputs.reread import Reread
from freqbeam.transforms.engine.passes.accounting import check_step, input_notes
from freqbeam.transforms.engine.passes.counting import ExactCount
from freqbeam.transforms.engine.passes.job import Job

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

    @classmethod
    def of(cls, job: Job, totals: Tally) -> "ExactComparison":
        """Takes the result out of the totals of a `comparison_job`."""
        is_composite = len(job.scan.sources[A].columns) > 1
        return cls(
            a=statistics_of(totals, A, with_null=False),
            b=statistics_of(totals, B, with_null=False),
            both=statistics_of(totals, BOTH, with_null=False),
            a_nulls=statistics_of(totals, A, with_null=True),
            b_nulls=statistics_of(totals, B, with_null=True),
            both_nulls=statistics_of(totals, BOTH, with_null=True),
            moved=bytes_moved(job, totals, job.groupings),
            changes=[
                change._asdict() | {"key": shown_key(change.key, is_composite)}
                for change in totals.get(TopChanges).best
            ],
        )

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
    a: Files,
    b: Files,
    runner: Runner,
    *,
    seed: int | None = None,
    top: int = 0,
    may_share_no_key: bool = False,
) -> ExactComparison:
    """Counts both inputs in one job. `top` is the most `changes` to name.

    With `may_share_no_key`, the inputs are known to spell their keys alike, and need no note.
    """
    sources = open_sides(a, b)
    progress.expect(sum(source.survey.bytes for source in sources))
    jobs: list[Job] = []
    with runner.scratch() as folder:
        path = storage.join(folder, "statistics")

        def build(pipeline: beam.Pipeline) -> None:
            job = comparison_job(pipeline, sources, Method(seed=seed), names_keys=bool(top))
            jobs.append(job)
            consumer = LargestChanges(top)
            counted = pipeline | ExactCount(job, drafting(job, consumer))
            totals = counted.totals
            if top:
                tallies = (counted | Reread(job, consumer)).tallies
                totals = tuple(tallies) | "Sum changes" >> SumTallies(earlier=totals)
            _ = totals | "Hand back" >> beam.Map(_hand_back, path)

        runner.run(build)
        totals = Tally.from_bytes(storage.read_bytes(path))
    (job,) = jobs
    if top:
        check_step(job, totals, job.output_step)
    comparison = ExactComparison.of(job, totals)
    if may_share_no_key:
        progress.tell(input_notes(job, totals))
    else:
        progress.tell(comparison_notes(job, totals, comparison))
    return comparison


def comparison_notes(job: Job, totals: Tally, comparison: ExactComparison) -> list[str]:
    """What the user should be told of the inputs, and of keys that could not have matched."""
    sharing = Sharing.SOME if comparison.intersection else Sharing.NONE
    return input_notes(job, totals) + notes_on_mismatch(job.scan.sources, COMPARED, sharing)


def _hand_back(totals: Tally, path: str) -> None:
    storage.replace_bytes(path, totals.to_bytes())
