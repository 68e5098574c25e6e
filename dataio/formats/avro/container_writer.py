"""Avro's object container, around records that are already encoded."""

import bz2
import lzma
import os
from collections.abc import Callable, Mapping
from typing import BinaryIO

import fastavro
import pyarrow as pa
from isal import isal_zlib

from freqbeam.dataio.formats.common.compression import DEFLATE_LEVEL

# Adds the bytes of so many records to a file, as one block.
AddBlock = Callable[[memoryview, int], None]

_COMPRESSORS: dict[str, Callable[[memoryview], bytes | memoryview]] = {
    "null": lambda data: data,
    "snappy": lambda data: pa.compress(data, "snappy"),
    "deflate": lambda data: isal_zlib.compress(data, DEFLATE_LEVEL, -isal_zlib.MAX_WBITS),
    "zstandard": lambda data: pa.compress(data, "zstd"),
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "lz4": lambda data: len(data).to_bytes(4, "little") + pa.compress(data, "lz4_raw", True),
}


def start_container(
    file: BinaryIO, schema: bytes, codec: str, metadata: Mapping[str, str] | None = None
) -> AddBlock:
    """Writes the header, and gives the function that adds blocks."""
    sync_marker = os.urandom(16)
    entries = {name: value.encode() for name, value in (metadata or {}).items()}
    entries |= {"avro.schema": schema, "avro.codec": codec.encode()}
    file.write(b"Obj\x01")
    fastavro.schemaless_writer(file, {"type": "map", "values": "bytes"}, entries)
    file.write(sync_marker)

    def add_block(data: memoryview, records: int) -> None:
        stored = _COMPRESSORS[codec](data)
        checksum = isal_zlib.crc32(data).to_bytes(4, "big") if codec == "snappy" else b""
        fastavro.schemaless_writer(file, "long", records)
        fastavro.schemaless_writer(file, "long", len(stored) + len(checksum))
        file.write(stored)
        file.write(checksum + sync_marker)

    return add_block
