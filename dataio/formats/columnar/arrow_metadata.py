"""The few facts in Arrow's metadata that pyarrow does not show.

The metadata is FlatBuffers. The numbers of fields are those of Arrow's Message.fbs, File.fbs and
Schema.fbs. Damage raises ValueError.
"""

from collections.abc import Iterator
from typing import NamedTuple

from freqbeam.dataio.model.input_file import InputFile

FILE_MAGIC = b"ARROW1"
_CONTINUATION = b"\xff\xff\xff\xff"
_RECORD_BATCH = 3  # a type of message
_INT = 2  # a type of field
_BLOCK_SIZE = 24  # of a footer's entry for one batch
_OFFSET_SIZE = 4

# The numbers of fields, each after the name of what has it.
_FOOTER_BATCHES = 3
_MESSAGE_TYPE = 1
_MESSAGE_HEADER = 2
_MESSAGE_BODY_SIZE = 3
_BATCH_ROWS = 0
_BATCH_COMPRESSION = 3
_COMPRESSION_CODEC = 0
_SCHEMA_FIELDS = 1
_FIELD_NAME = 0
_FIELD_TYPE = 2
_FIELD_DETAILS = 3
_FIELD_CHILDREN = 5
_INT_BITS = 0


class FirstBatch(NamedTuple):
    """The rows, stored bytes and codec of the first record batch of an Arrow file."""

    rows: int = 0
    stored: int = 0
    compression: str | None = None


class _Object(NamedTuple):
    """An object with numbered fields, which FlatBuffers calls a table."""

    data: bytes
    at: int

    @classmethod
    def root(cls, data: bytes, at: int = 0) -> "_Object":
        return cls(data, at).follow(at)

    def integer(self, at: int, size: int) -> int:
        if not 0 <= at <= len(self.data) - size:
            raise ValueError("its metadata ends too soon")
        return int.from_bytes(self.data[at : at + size], "little", signed=size > 2)

    def follow(self, at: int) -> "_Object":
        return _Object(self.data, at + self.integer(at, 4))

    def place(self, field: int) -> int:
        """Where a field lies; 0 if it is left out."""
        directory = self.at - self.integer(self.at, 4)
        entry = 4 + 2 * field
        if entry >= self.integer(directory, 2):
            return 0
        offset = self.integer(directory + entry, 2)
        return self.at + offset if offset else 0

    def number(self, field: int, size: int) -> int:
        place = self.place(field)
        return self.integer(place, size) if place else 0

    def child(self, field: int) -> "_Object":
        return self.follow(self.place(field))

    def vector(self, field: int, size: int) -> range:
        """Where the items of a vector field lie."""
        if not self.place(field):
            return range(0)
        start = self.child(field).at + 4
        return range(start, start + size * self.integer(start - 4, 4), size)


def first_batch(file: InputFile) -> FirstBatch:
    """The size and codec of the first batch of an IPC file or stream, from its metadata."""
    offset = 0
    size = file.listed.size
    if file.look(0, len(FILE_MAGIC)) == FILE_MAGIC:
        end = size - len(FILE_MAGIC) - 4
        length = int.from_bytes(file.look(end, 4), "little")
        footer = _Object.root(file.look(end - length, length))
        batches = footer.vector(_FOOTER_BATCHES, _BLOCK_SIZE)
        offset = footer.integer(batches[0], 8) if batches else size
    while 0 <= offset < size:
        if file.look(offset, 4) == _CONTINUATION:  # old writers leave it out
            offset += 4
        length = int.from_bytes(file.look(offset, 4), "little")
        if not length:
            break
        message = _Object.root(file.look(offset + 4, length))
        body = max(message.number(_MESSAGE_BODY_SIZE, 8), 0)
        if message.number(_MESSAGE_TYPE, 1) == _RECORD_BATCH:
            batch = message.child(_MESSAGE_HEADER)
            return FirstBatch(max(batch.number(_BATCH_ROWS, 8), 0), body, _codec(batch))
        offset += 4 + length + body
    return FirstBatch()


def _codec(batch: _Object) -> str | None:
    if not batch.place(_BATCH_COMPRESSION):
        return None
    return "zstd" if batch.child(_BATCH_COMPRESSION).number(_COMPRESSION_CODEC, 1) else "lz4"


def narrow_integers(schema: bytes) -> tuple[bytes, list[str]]:
    """A schema message that claims 64 bits for each wider integer, and those fields' paths."""
    narrowed = bytearray(schema)
    paths = []
    message = _Object.root(schema, 8 if schema.startswith(_CONTINUATION) else 4)
    for path, field in _fields(message.child(_MESSAGE_HEADER), _SCHEMA_FIELDS, ""):
        if field.number(_FIELD_TYPE, 1) != _INT:
            continue
        details = field.child(_FIELD_DETAILS)
        if details.number(_INT_BITS, 4) > 64:
            at = details.place(_INT_BITS)
            narrowed[at : at + 4] = (64).to_bytes(4, "little")
            paths.append(path)
    return bytes(narrowed), paths


def _fields(parent: _Object, children: int, prefix: str) -> Iterator[tuple[str, _Object]]:
    for field in map(parent.follow, parent.vector(children, _OFFSET_SIZE)):
        name = field.vector(_FIELD_NAME, 1)
        path = prefix + field.data[name.start : name.stop].decode(errors="replace")
        yield path, field
        yield from _fields(field, _FIELD_CHILDREN, f"{path}.")
