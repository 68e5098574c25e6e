"""Lets the first read of small splits of CSV guess where their records begin.

To be sure that it begins outside quotes, a split must look far beyond its own end. A guess needs
no such look, but only the split before can tell whether it was right. So the step's outputs are
held back until all splits are read:

    splits ─attempt─▶ splits with their outputs ─────────────────▶ release ─▶ outputs
               └────▶ where each one's records began and ended ─sum─▲

If each split began where another ended, then all began at true records, since a file's first split
does. Otherwise the outputs are dropped, and the step reads the splits again with no guess.
"""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsSingleton, PCollection
from apache_beam.utils.windowed_value import WindowedValue

from freqbeam.algorithms.errors import FreqbeamError
from freqbeam.dataio.model.block_source import BlockSource, Cutting
from freqbeam.transforms.engine.audit.read_figures import BytesRead, PassMetrics, Seams
from freqbeam.transforms.engine.audit.summing import SumTallies
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import Emitted, Step, StepOutputs, output_types
from freqbeam.transforms.engine.passes.splits import Split


def read_first(
    step: Step,
    label: str,
    sources: Mapping[int, BlockSource],
    splits: PCollection[Split],
    *sides: object,
) -> StepOutputs:
    """`step.over`, for the step that is the first to read the splits of these sources.

    The step must put the `Seams` of each split in its tally, and may get a split twice.
    """
    guessing = {number: source for number, source in sources.items() if source.has_short_splits}
    if not guessing:
        return step.over(label, splits, *sides)
    attempted = _Attempt(step, guessing).over(f"{label} (attempt)", splits, *sides)
    seams = (attempted.tally,) | f"{label} (seams)" >> SumTallies()
    return _Release(step, guessing).over(label, attempted.splits, AsSingleton(seams), *sides)


class _Around(Step):
    """The base of the two steps that run another one."""

    def __init__(self, step: Step, sources: Mapping[int, BlockSource]) -> None:
        self._step = step
        self._sources = sources

    @functools.cached_property
    def coders(self) -> dict[str, beam.coders.Coder]:
        """By tag, the coders of the other step's outputs."""
        return {
            tag: beam.coders.registry.get_coder(beam.typehints.typehints.normalize(element_type))
            for tag, element_type in self._step.outputs.items()
        }

    def recut(self, split: Split, cutting: Cutting) -> Split | None:
        """The split as it is read in that way. None if it has nothing to guess."""
        source = self._sources.get(split.source)
        description = source.recut(split.description, cutting) if source else None
        if description is None:
            return None
        return dataclasses.replace(split, description=description, held=())

    def run(self, split: Split, sides: tuple[object, ...]) -> Iterator[beam.TaggedOutput]:
        """The other step's outputs for a bundle of this one split."""
        self._step.start_bundle()
        yield from self._step.process(split, *sides)
        for output in self._step.finish_bundle() or ():
            assert isinstance(output.value, WindowedValue)
            yield beam.TaggedOutput(output.tag, output.value.value)


class _Attempt(_Around):
    """Runs the step on a guess, and leaves its outputs in the split."""

    outputs = output_types(splits=Split, tally=Tally)

    def process(self, split: Split, *sides: Any) -> Emitted:
        guessed = self.recut(split, Cutting.GUESSED)
        if guessed is None:
            yield beam.TaggedOutput("splits", split)
            return
        try:
            held, seams = self._hold(guessed, sides)
        except FreqbeamError:  # either the input is at fault or the guess is
            held, seams = self._hold(self.recut(split, Cutting.CAREFUL) or split, sides)
        yield beam.TaggedOutput("splits", dataclasses.replace(split, held=held))
        yield Tally().add(seams).tagged()

    def _hold(
        self, split: Split, sides: tuple[object, ...]
    ) -> tuple[list[tuple[str, bytes]], Seams]:
        held = []
        seams = Seams()
        for output in self.run(split, sides):
            if output.tag == "tally":
                seams = Seams.total([seams, output.value.get(Seams)])
            held.append((output.tag, self.coders[output.tag].encode(output.value)))
        assert seams.reads, "the step has not told of its seams"
        return held, seams


class _Release(_Around):
    """Gives the outputs that were held if all guesses were right, and otherwise runs the step."""

    def __init__(self, step: Step, sources: Mapping[int, BlockSource]) -> None:
        super().__init__(step, sources)
        self.outputs = step.outputs

    def process(self, split: Split, seams: Tally, *sides: Any) -> Emitted:
        if not split.held:
            yield from self.run(split, sides)
            return
        tally = Tally().add(PassMetrics(held=split.size), 0, 0)
        if seams.get(Seams).do_meet:
            for tag, encoded in split.held:
                yield beam.TaggedOutput(tag, self.coders[tag].decode(encoded))
        else:
            tally.add(_read_in_vain(split), 0)
            yield from self.run(self.recut(split, Cutting.CAREFUL) or split, sides)
        yield tally.tagged()


def _read_in_vain(split: Split) -> BytesRead:
    tallies = (Tally.from_bytes(encoded) for tag, encoded in split.held if tag == "tally")
    return BytesRead.total([tally.get(BytesRead, 0) for tally in tallies])
