"""The few kinds of step that every pipeline is made of, and how their elements are encoded."""

import abc
import contextlib
import dataclasses
import functools
import itertools
import marshal
import numbers
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from apache_beam.coders import Coder
from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp

END_OF_WINDOW = GlobalWindow().max_timestamp()

Element = Any  # whatever a user's pipeline holds
Timed = tuple[Element, Timestamp]
Receiver = Callable[[Element, Timestamp], None]
Outlets = Mapping[str | None, Receiver]  # by tag; the main output has none
Chunks = dict[int, bytes]  # what went to one channel, by the number of the piece that each is for
# An encoded element with its time, or for a Group an encoded value with the spellings of its key.
_Entry = tuple[bytes, int | None] | tuple[bytes, bytes, bytes | None]
# Later versions of marshal's format vary with reference counts, and Dask compares attempts.
_MARSHAL_VERSION = 2
_NUMBERS_REMEMBERED = 2**16


@dataclasses.dataclass
class Outbox:
    """What a bundle has for one channel.

    Attributes:
      piece: the one that the bundle is reading.
      size: the bytes of the elements.
      entries: by the piece that they are for. Each begins with an encoded element.
    """

    piece: int = 0
    size: int = 0
    entries: dict[int, list[_Entry]] = dataclasses.field(default_factory=dict)

    def add(self, piece: int, entry: _Entry) -> None:
        self.size += len(entry[0])
        self.entries.setdefault(piece, []).append(entry)

    def drain(self) -> Chunks:
        """Empties the outbox."""
        self.size = 0
        return {
            piece: marshal.dumps(self.entries.pop(piece), _MARSHAL_VERSION)
            for piece in sorted(self.entries)
        }


@dataclasses.dataclass(frozen=True)
class SideElements:
    """The values of a side input, decoded anew for each iteration."""

    parts: Sequence[tuple[Coder, Iterable[bytes]]]

    def __iter__(self) -> Iterator[Element]:
        for coder, chunks in self.parts:
            for value, _time in decode(coder, chunks):
                yield value


class Transformer(abc.ABC):
    """A step that turns elements into others."""

    @abc.abstractmethod
    def open(
        self, outlets: Outlets, sides: Sequence[SideElements]
    ) -> contextlib.AbstractContextManager[Receiver]:
        """Takes one bundle's elements, and has given all its output when the block ends."""


@dataclasses.dataclass(frozen=True)
class Channel:
    """A way out of a stage. This one takes elements in order to the piece of the same number.

    Attributes:
      coder: of the elements.
      is_gathered: whether one piece takes them all, and they are few enough for the launcher.
      may_vary: whether the elements of any attempt at a bundle serve as well as the first's.
    """

    coder: Coder
    is_gathered: bool = dataclasses.field(default=False, kw_only=True)
    may_vary: bool = dataclasses.field(default=False, kw_only=True)

    def writer(self, outbox: Outbox, pieces: int) -> Receiver:
        encode = self.coder.encode
        return lambda value, time: outbox.add(outbox.piece, (encode(value), _micros(time)))

    def read(self, chunks: Iterable[bytes]) -> Iterator[Timed]:
        return decode(self.coder, chunks)


@dataclasses.dataclass(frozen=True)
class RoundRobin(Channel):
    """A channel that deals elements out in turn. Random keys would differ in a second attempt."""

    def writer(self, outbox: Outbox, pieces: int) -> Receiver:
        turns = itertools.count()

        def write(value: Element, time: Timestamp) -> None:
            piece = (outbox.piece + next(turns)) % pieces
            outbox.add(piece, (self.coder.encode(value), _micros(time)))

        return write


@dataclasses.dataclass(frozen=True)
class Group(Channel):
    """A channel that groups the values whose keys have the same bytes under `stable_coder`.

    That coder would decode a key of the main script's class to a copy of the class. So a key also
    travels as `key_coder` has it, where the two differ.
    """

    key_coder: Coder
    stable_coder: Coder

    def writer(self, outbox: Outbox, pieces: int) -> Receiver:
        def address(key: Element) -> tuple[int, bytes, bytes | None]:
            stable = self.stable_coder.encode(key)
            own = stable if isinstance(key, int | str | bytes) else self.key_coder.encode(key)
            return place(key, stable, pieces), stable, None if own == stable else own

        # Every block sends to every partition, and the reverse, so the same numbers come again.
        address_of_number = functools.lru_cache(_NUMBERS_REMEMBERED)(address)

        def write(pair: tuple[Element, Element], _: Timestamp) -> None:
            key, value = pair
            piece, stable, own = address_of_number(key) if type(key) is int else address(key)
            outbox.add(piece, (self.coder.encode(value), stable, own))

        return write

    def read(self, chunks: Iterable[bytes]) -> Iterator[Timed]:
        groups: dict[bytes, tuple[bytes | None, list[bytes]]] = {}
        for chunk in chunks:
            for value, stable, own in marshal.loads(chunk):
                _, values = groups.setdefault(stable, (own, []))
                values.append(value)
        for stable in list(groups):
            own, values = groups.pop(stable)
            key = self.stable_coder.decode(stable) if own is None else self.key_coder.decode(own)
            yield (key, list(map(self.coder.decode, values))), END_OF_WINDOW


def place(key: Element, encoded: bytes, places: int) -> int:
    """Where a key goes, on any machine. Each run of `places` integers takes every place once."""
    if isinstance(key, numbers.Integral):
        run, offset = divmod(int(key), places)
        return (offset + zlib.crc32(b"%d" % run)) % places
    return zlib.crc32(encoded) % places


def decode(coder: Coder, chunks: Iterable[bytes]) -> Iterator[Timed]:
    for chunk in chunks:
        for value, micros in marshal.loads(chunk):
            time = MIN_TIMESTAMP if micros is None else Timestamp(micros=micros)
            yield coder.decode(value), time


def _micros(time: Timestamp) -> int | None:
    return None if time is MIN_TIMESTAMP else time.micros
