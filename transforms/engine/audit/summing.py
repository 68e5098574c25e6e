"""The step that adds up all workers' tallies, and lets a check look at the sum."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

import apache_beam as beam

from freqbeam.transforms.engine.audit.read_figures import Bookkeeping
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import Transform, flat_map, typed
from freqbeam.transforms.engine.side_inputs import as_side_inputs

# What is done with the totals before any later step gets them: a proof, or the commit.
Review = Callable[[Tally], object]


class SumTallies(Transform):
    """A tuple of PCollections of Tally -> their one total, after `review(total)`.

    The step starts from an impulse, so there is a total even where there is nothing to add. That
    also holds back every step that takes the total as a side input. Prism would let those start
    early if the total came straight from a shuffle.

    Args:
      earlier: a total to add them to.
    """

    def __init__(
        self, review: Review | None = None, *, earlier: beam.PCollection[Tally] | None = None
    ) -> None:
        super().__init__()
        self._review = review
        self._earlier = earlier

    def expand(self, tallies: Sequence[beam.PCollection[Tally]]) -> beam.PCollection[Tally]:
        earlier = beam.pvalue.AsSingleton(self._earlier) if self._earlier else None
        add_up = flat_map(_add_up, self._review, earlier, *as_side_inputs(tallies))
        start = tallies[0].pipeline | beam.Impulse()
        return typed(start | "Add up" >> add_up, Tally)


def _add_up(
    _: bytes, review: Review | None, earlier: Tally | None, *tallies: Iterable[Tally]
) -> Iterator[Tally]:
    totals = Tally()
    if earlier:
        totals.update(earlier)
    for tally in itertools.chain(*tallies):
        totals.add(Bookkeeping(len(tally.to_bytes())))
        totals.update(tally)
    if review:
        review(totals)
    yield totals
