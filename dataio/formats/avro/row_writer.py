"""Rows as an Avro container file, encoded a block at a time by one kernel.

Every value that freqbeam writes is a variable-length number, a run of bytes, or the one followed
by the other. So the kernel needs to know no types.
"""

import dataclasses
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from freqbeam.algorithms.arrays import Bytes, Integers, Mask, Words
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.dataio.formats.avro.container_writer import start_container
from freqbeam.dataio.formats.avro.key_types import nearest_in_avro, written_type
from freqbeam.dataio.formats.common.rows import FILE_METADATA, Rows
from freqbeam.dataio.keys.spelling import value_bytes, value_offsets

_BLOCK_BYTES = 1 << 20
_LONGEST_NUMBER = 10
# Positions 0 and 1 of a union, in zigzag code.
_NULL_BRANCH = 0
_VALUE_BRANCH = 2


class _Field(NamedTuple):
    """One column of a block: value i is `numbers[i]`, then `data[offsets[i]:offsets[i + 1]]`."""

    numbers: NDArray[np.integer] | None
    data: Bytes
    offsets: NDArray[np.integer]


@contextmanager
def avro_writer(file: BinaryIO, columns: Rows) -> Iterator[Callable[[Rows], None]]:
    types = {name: nearest_in_avro(type_) for name, type_ in columns.types.items()}
    columns = dataclasses.replace(columns, types=types)
    add_block = start_container(file, _schema(columns), "snappy", FILE_METADATA)

    def write(rows: Rows) -> None:
        for block in dataclasses.replace(rows, types=types).slices(_BLOCK_BYTES):
            add_block(_encode(block), len(block.counts))

    yield write


def _schema(rows: Rows) -> bytes:
    fields = [
        {"name": name, "type": ["null", written_type(type_)]}
        for name, type_ in zip(rows.names, rows.arrow_types, strict=True)
    ]
    fields.append({"name": rows.count_name, "type": "long"})
    return json.dumps({"type": "record", "name": "freqbeam.Count", "fields": fields}).encode()


def _encode(block: Rows) -> memoryview:
    columns = block.typed_columns()
    rows = len(block.counts)
    nulls = np.zeros((len(columns), rows), np.bool_)
    numbered = np.zeros(len(columns), np.bool_)
    numbers = np.zeros((len(columns), rows), np.int64)
    offsets = np.empty((len(columns), rows + 1), np.uint64)
    parts: list[Bytes] = []
    for at, column in enumerate(columns):
        field = _as_field(column)
        if column.null_count:
            nulls[at] = column.is_null().to_numpy(zero_copy_only=False)
        if field.numbers is not None:
            numbered[at] = True
            numbers[at] = field.numbers
        offsets[at] = field.offsets + np.int64(sum(map(len, parts)))
        parts.append(field.data)
    data = parts[0] if len(parts) == 1 else np.concatenate(parts)
    counts = block.counts.astype(np.int64)
    out = np.empty(len(data) + (numbers.size + len(counts)) * (1 + _LONGEST_NUMBER), np.uint8)
    size = _put_records(out, nulls, numbered, numbers, data, offsets, counts)
    return out[:size].data


def _as_field(column: pa.Array) -> _Field:
    if column.type in (pa.string(), pa.binary()):
        offsets = value_offsets(column)
        return _Field(np.diff(offsets), value_bytes(column), offsets)
    if pa.types.is_decimal(column.type):
        return _decimals(column)
    if pa.types.is_temporal(column.type):
        column = column.view(f"int{column.type.bit_width}")
    values = column.fill_null(pa.scalar(0).cast(column.type)).to_numpy(zero_copy_only=False)
    if values.dtype.kind == "i":
        return _Field(values, np.empty(0, np.uint8), np.zeros(len(values) + 1, np.int64))
    # Floats and booleans are stored as they lie in little-endian memory.
    data = values.astype(values.dtype.newbyteorder("<")).view(np.uint8)
    return _Field(None, data, np.arange(len(values) + 1) * values.itemsize)


def _decimals(column: pa.Array) -> _Field:
    """Arrow and Avro both store the digits as one integer, but in opposite orders of bytes."""
    width = column.type.byte_width
    stored = np.frombuffer(column.buffers()[1], np.uint8)[column.offset * width :]
    data = stored[: len(column) * width].reshape(-1, width)[:, ::-1].flatten()
    return _Field(np.full(len(column), width), data, np.arange(len(column) + 1) * width)


@helper
def _put_number(out: Bytes, at: np.uint64, number: np.int64) -> np.uint64:
    zigzag = np.uint64((number << 1) ^ (number >> 63))
    while zigzag > np.uint64(0x7F):
        out[at] = zigzag | np.uint64(0x80)
        zigzag >>= np.uint64(7)
        at += np.uint64(1)
    out[at] = zigzag
    return at + np.uint64(1)


@kernel
def _put_records(
    out: Bytes,
    nulls: Mask,
    numbered: Mask,
    numbers: Integers,
    data: Bytes,
    offsets: Words,
    counts: Integers,
) -> np.uint64:
    at = np.uint64(0)  # unsigned indices cannot wrap around, so the copy loop is vectorised
    for row in range(len(counts)):
        for column in range(len(numbered)):
            out[at] = _NULL_BRANCH if nulls[column, row] else _VALUE_BRANCH
            at += np.uint64(1)
            if nulls[column, row]:
                continue
            if numbered[column]:
                at = _put_number(out, at, numbers[column, row])
            start = offsets[column, row]
            length = offsets[column, row + 1] - start
            for i in range(length):
                out[at + i] = data[start + i]
            at += length
        at = _put_number(out, at, counts[row])
    return at
