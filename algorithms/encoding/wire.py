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
        taken = self._data[self._at : self._at + size]
        if len(taken) != size:
            raise FormatError("the data ends early")
        self._at += size
        return taken

    def byte(self) -> int:
        try:
            value = self._data[self._at]
        except IndexError:
            raise FormatError("the data ends early") from None
        self._at += 1
        return value

    def number(self, limit: int = 2**64 - 1) -> int:
        try:
            value = self._data[self._at]
        except IndexError:
            raise FormatError("the data ends early") from None
        if value >= 0x80 or value > limit:
            return self._long_number(limit)
        self._at += 1  # most numbers take one byte
        return value

    def _long_number(self, limit: int) -> int:
        most_bytes = limit.bit_length() // 7 + 1
        digits = self._data[self._at : self._at + most_bytes]
        value = shift = 0
        for byte in digits:
            value |= (byte & 0x7F) << shift
            shift += 7
            if byte < 0x80:
                break
        if byte < 0x80 and value <= limit:
            self._at += shift // 7
            return value
        if value <= limit and len(digits) < most_bytes:
            raise FormatError("the data ends early")
        raise FormatError("a number in the data is out of range")

    def blob(self) -> bytes:
        return self.take(self.number()).tobytes()

    def items(self) -> range:
        """One step for each item of a `sequence`."""
        return range(self.number(limit=len(self._data)))

    def finish(self) -> None:
        if self._at != len(self._data):
            raise FormatError("the data runs on past its end")
