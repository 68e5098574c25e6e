"""Varints and byte strings: the framing of everything that is shuffled or stored."""

from collections.abc import Iterable

from freqbeam.algorithms.errors import FormatError


def numbers(*values: int) -> bytes:
    """Non-negative integers of any size, as little-endian base-128 varints."""
    if len(values) == 1 and values[0] < 0x80:
        return bytes(values)
    encoded = bytearray()
    for value in values:
        while value >= 0x80:
            encoded.append(value & 0x7F | 0x80)
            value >>= 7
        encoded.append(value)
    return bytes(encoded)


def blob(data: bytes) -> bytes:
    return numbers(len(data)) + data


def sequence(items: Iterable[bytes]) -> bytes:
    """A count, then items that each know where they end."""
    listed = list(items)
    return b"".join([numbers(len(listed)), *listed])


class Cursor:
    """A reader of varints and byte strings, which refuses to read past the end."""

    def __init__(self, data: bytes | memoryview) -> None:
        self._data = memoryview(data)
        self._at = 0

    @property
    def position(self) -> int:
        return self._at

    def take(self, size: int) -> memoryview:
        if not 0 <= size <= len(self._data) - self._at:
            raise FormatError("the data ends early")
        self._at += size
        return self._data[self._at - size : self._at]

    def number(self, limit: int = 2**64 - 1) -> int:
        at = self._at
        if at < len(self._data):
            value = self._data[at]
            if value < 0x80 and value <= limit:  # most numbers take one byte
                self._at = at + 1
                return value
        value = shift = 0
        while True:
            if self._at == len(self._data):
                raise FormatError("the data ends early")
            byte = self._data[self._at]
            self._at += 1
            value |= (byte & 0x7F) << shift
            shift += 7
            if value > limit or shift > limit.bit_length() + 7:
                raise FormatError("a number in the data is out of range")
            if byte < 0x80:
                return value

    def blob(self) -> bytes:
        return self.take(self.number()).tobytes()

    def items(self) -> range:
        """One step for each item of a `sequence`."""
        return range(self.number(limit=len(self._data)))

    def finish(self) -> None:
        if self._at != len(self._data):
            raise FormatError("the data runs on past its end")
