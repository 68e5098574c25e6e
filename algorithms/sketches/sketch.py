"""What every kind of sketch can do: take in keys, merge, and turn into bytes."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Self

from freqbeam.algorithms.encoding import envelope
from freqbeam.algorithms.errors import FormatError, InputError
from freqbeam.algorithms.keys.foreign import PlainKeys, is_array_of_keys, key_batches
from freqbeam.algorithms.sketches import cells
from freqbeam.algorithms.sketches.counter import CellCounter
from freqbeam.algorithms.sketches.settings import Settings

_BATCH_KEYS = 2**16


@dataclasses.dataclass(frozen=True)
class Sketch:
    """A sketch of either kind: an immutable value that stays packed, at the size of its file."""

    family: ClassVar[str]

    settings: Settings
    runs: cells.Runs = dataclasses.field(default=(), repr=False)

    def merge(self, *others: Self) -> Self:
        """The sketch of all their inputs together, byte for byte.

        Raises:
          MismatchError: they were made with different settings.
          InputError: a counter would reach 2^63.
        """
        settings = functools.reduce(Settings.merged, (s.settings for s in others), self.settings)
        return type(self)(settings, cells.merge(settings.grid, [s.runs for s in (self, *others)]))

    def to_bytes(self) -> bytes:
        return envelope.seal(self.family, self.settings.to_header(), cells.to_bytes(self.runs))

    @classmethod
    def from_bytes(cls, data: bytes, name: str = "the sketch") -> Self:
        """The sketch that `to_bytes` gave. Anything else is a FormatError that begins `name`."""
        return cls(*read_sketch(data, name, cls.family))


def read_sketch(data: bytes, name: str, *families: str) -> tuple[Settings, cells.Runs]:
    with envelope.unsealed(data, name, *families) as (family, header, payload):
        settings = Settings.from_header(header)
        runs = cells.from_bytes(payload)
        if family != f"{settings.kind} sketch":
            raise FormatError("its header is of another kind of sketch")
        cells.check(settings.grid, runs)
        return settings, runs


class Pile:
    """Packed cells that wait to be merged.

    Each operand is at most half the size of the one below it. So all of them take at most twice
    the room of the first, and a cell is merged a logarithmic number of times.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._operands: list[cells.Runs] = []

    def add(self, runs: cells.Runs) -> None:
        while self._operands and 2 * _size(runs) > _size(self._operands[-1]):
            runs = cells.merge(self.settings.grid, [self._operands.pop(), runs])
        if runs:
            self._operands.append(runs)

    def add_keys(self, keys: Iterable[Any], weights: Iterable[int] | None = None) -> None:
        if isinstance(keys, str | bytes):
            raise TypeError("expected a sequence of keys, not one key")
        counter = CellCounter(self.settings)
        for batch, batch_weights in _weighed_batches(keys, weights):
            counter.add_keys(batch, batch_weights)
            if counter.is_full:
                self.add(cells.pack(counter.grid, counter.drain()))
        self.add(cells.pack(counter.grid, counter.drain()))

    def total(self) -> cells.Runs:
        if len(self._operands) > 1:
            self._operands = [cells.merge(self.settings.grid, self._operands)]
        return self._operands[0] if self._operands else ()


def _size(runs: cells.Runs) -> int:
    return sum(map(len, runs))


def runs_of(settings: Settings, keys: Iterable[Any], weights: Iterable[int] | None) -> cells.Runs:
    pile = Pile(settings)
    pile.add_keys(keys, weights)
    return pile.total()


def _weighed_batches(
    keys: Iterable[Any], weights: Iterable[int] | None
) -> Iterator[tuple[PlainKeys, PlainKeys | None]]:
    if weights is None:
        yield from zip(_batches(keys), itertools.repeat(None))
        return
    for batch, its_weights in itertools.zip_longest(_batches(keys), _batches(weights)):
        if batch is None or its_weights is None or len(batch) != len(its_weights):
            raise InputError("there must be as many weights as keys")
        yield batch, its_weights


def _batches(values: Iterable[Any]) -> Iterator[PlainKeys]:
    if is_array_of_keys(values):
        yield from key_batches(values, _BATCH_KEYS)
        return
    remaining = iter(values)
    while batch := list(itertools.islice(remaining, _BATCH_KEYS)):
        yield batch
