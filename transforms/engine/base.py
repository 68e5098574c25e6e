"""The bases of our transforms and steps."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.typehints.decorators import IOTypeHints

# The element type of each tag of a step, as Beam's type hints have it.
OutputTypes = Mapping[str, Any]
# What a step's `process` yields: tagged outputs. Beam would take a narrower hint as their type.
Emitted = Iterator[Any]
# The result of applying a step. It has a PCollection for each tag, as an attribute and an item.
StepOutputs = Any


class Transform(beam.PTransform):
    """The base of transforms that are nested in a noun, or that have several outputs."""

    def default_label(self) -> str:
        """`Noun.Globally`. A plain `Globally` would clash with every other noun's."""
        return type(self).__qualname__

    def default_type_hints(self) -> IOTypeHints:
        """Beam would log a warning for each `expand` that is annotated with a named tuple."""
        return IOTypeHints.empty()


class Step(beam.DoFn):
    """A DoFn whose outputs all have a tag and a type. Beam would pickle those without a type."""

    outputs: OutputTypes

    def over(self, label: str, elements: beam.PCollection, *sides: object) -> StepOutputs:
        """Applies the step to the elements, with these side inputs."""
        balanced = getattr(elements.pipeline.runner, "balanced", None)  # LocalRunner has it
        if balanced:
            elements = balanced(label, elements, *sides)
        tagged = elements | label >> beam.ParDo(self, *sides).with_outputs(*self.outputs)
        for tag, element_type in self.outputs.items():
            typed(tagged[tag], element_type)
        return tagged


class _Apply(Step):
    def __init__(self, function: Callable[..., Iterable[Any]]) -> None:
        self._function = function

    def process(self, element: Any, *sides: Any) -> Iterable[Any]:
        return self._function(element, *sides)


def flat_map(function: Callable[..., Iterable[Any]], *sides: object) -> beam.ParDo:
    """`beam.FlatMap`, but it takes no type hints from the function's annotations."""
    return beam.ParDo(_Apply(function), *sides)


def typed(elements: beam.PCollection, element_type: Any) -> beam.PCollection:
    """Gives elements their type, and so their coder. Beam ignores hints once its checks are off."""
    elements.element_type = beam.typehints.typehints.normalize(element_type)
    return elements


class Together(Transform):
    """A Flatten that keeps the elements' type. Without it they would be pickled."""

    def expand(self, parts: Sequence[beam.PCollection]) -> beam.PCollection:
        return typed(parts | beam.Flatten(), parts[0].element_type)


def output_types(**by_tag: object) -> OutputTypes:
    return by_tag


def tagged(tag: str, elements: Iterable[object]) -> Iterator[beam.TaggedOutput]:
    return map(functools.partial(beam.TaggedOutput, tag), elements)
