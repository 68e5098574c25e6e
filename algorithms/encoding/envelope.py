"""The container of every stored table shard and sketch. `docs/formats.md` describes it."""

import json
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from freqbeam.algorithms.encoding import wire
from freqbeam.algorithms.errors import FormatError

MAGIC = b"\x89FQB"
FORMAT_VERSION = 1


class Envelope(NamedTuple):
    """A stored file's contents. `family` says what it is, such as a table shard or a sketch."""

    family: str
    header: dict[str, Any]
    payload: bytes


def seal(family: str, header: Mapping[str, Any], payload: bytes) -> bytes:
    described = json.dumps(header, separators=(",", ":"), sort_keys=True).encode()
    parts = (wire.blob(part) for part in (family.encode(), described, payload))
    body = b"".join([MAGIC, FORMAT_VERSION.to_bytes(2, "little"), *parts])
    return body + zlib.crc32(body).to_bytes(4, "little")


@contextmanager
def unsealed(data: bytes, name: str, *families: str) -> Iterator[Envelope]:
    """Opens a file of one of these families. Whatever fails to parse inside is blamed on it."""
    try:
        envelope = _open(data)
        if envelope.family not in families:
            raise FormatError(f"it holds a {envelope.family!r}, not a {' or '.join(families)}")
        yield envelope
    except FormatError as error:
        raise FormatError(f"{name}: {error}") from None
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise FormatError(f"{name}: its header is damaged ({error!r})") from None


def _open(data: bytes) -> Envelope:
    if not data.startswith(MAGIC):
        raise FormatError("not a freqbeam table or sketch")
    version = int.from_bytes(data[4:6], "little")
    if version > FORMAT_VERSION:
        raise FormatError(
            f"format version {version} is newer than this freqbeam reads ({FORMAT_VERSION}); "
            "upgrade freqbeam"
        )
    body = memoryview(data)[:-4]
    if zlib.crc32(body) != int.from_bytes(data[-4:], "little"):
        raise FormatError("truncated or corrupted: its checksum does not match")
    cursor = wire.Cursor(body[6:])
    envelope = Envelope(cursor.blob().decode(), json.loads(cursor.blob()), cursor.blob())
    cursor.finish()
    return envelope
