"""Side inputs that stay cheap on a cluster: gathered in one place, and unpacked once a process."""

import operator
from collections.abc import Callable, Sequence
from types import GenericAlias
from typing import Generic, TypeVar

import apache_beam as beam
from apache_beam.utils.shared import Shared

from freqbeam.transforms.engine.base import Together, Transform, flat_map, typed

Value = TypeVar("Value")


def as_side_inputs(parts: Sequence[beam.PCollection]) -> list[beam.pvalue.AsIter]:
    """Side inputs that between them have all the elements of these PCollections of one type."""
    if getattr(parts[0].pipeline.runner, "is_on_one_machine", False):  # shards cost nothing there
        return [beam.pvalue.AsIter(part) for part in parts]
    return [beam.pvalue.AsIter(tuple(parts) | InOnePlace())]


class InOnePlace(Transform):
    """A tuple of PCollections of one type -> all their elements, on one worker.

    As a side input they would otherwise have a shard for each block, and Dataflow allows 20,000.
    """

    def expand(self, parts: Sequence[beam.PCollection]) -> beam.PCollection:
        kind = parts[0].element_type
        keyed = parts | Together() | "Key" >> flat_map(lambda element: [(0, element)])
        grouped = typed(keyed, GenericAlias(tuple, (int, kind))) | beam.GroupByKey()
        return typed(grouped | "Unkey" >> flat_map(operator.itemgetter(1)), kind)


class _Box(Generic[Value]):
    """A value that Shared can refer to weakly, as it cannot to a dict or a list."""

    def __init__(self, value: Value) -> None:
        self.value = value


class OncePerProcess(Generic[Value]):
    """A value that a DoFn loads once in each process. Make one for each use, in `expand`."""

    def __init__(self) -> None:
        self._shared = Shared()
        self._box: _Box[Value] | None = None  # Shared lets the value go once no DoFn holds it

    def get(self, load: Callable[[], Value], version: object) -> Value:
        """The value. `version` must differ when the same pipeline runs again on other data."""
        box = self._shared.acquire(lambda: _Box(load()), version)
        self._box = box
        return box.value
