"""Several files of a result as one stream."""

import json
import os
import shutil
from collections.abc import Iterator, Sequence
from typing import IO, BinaryIO, TypeVar, cast

import fastavro
import pyarrow.parquet as pq

from freqbeam.algorithms.errors import OutputError
from freqbeam.dataio import storage
from freqbeam.dataio.formats.columnar.parquet_writer import row_groups

_Trait = TypeVar("_Trait")


def join_files(paths: Sequence[str], stream: BinaryIO) -> None:
    """Joins plain text, Avro or Parquet. Files that do not fit stop it before any byte."""
    if not paths:
        return
    extension = _shared([os.path.splitext(path)[1] for path in paths], "format")
    if extension == ".parquet":
        _join_parquet(paths, stream)
    elif extension == ".avro":
        _join_avro(paths, stream)
    else:
        _join_text(paths, stream, has_header=extension in (".csv", ".tsv"))


def _join_parquet(paths: Sequence[str], stream: BinaryIO) -> None:
    schema = _shared([pq.read_schema(file) for file in _opened(paths)], "columns")
    with row_groups(stream, schema, compression="snappy") as add:
        for file in _opened(paths):
            for batch in pq.ParquetFile(file).iter_batches():
                add(batch)


def _join_avro(paths: Sequence[str], stream: BinaryIO) -> None:
    schemas = [fastavro.reader(file).metadata["avro.schema"] for file in _opened(paths)]
    schema = json.loads(_shared(schemas, "columns"))
    writer = fastavro.write.Writer(cast(IO[bytes], _Unseekable(stream)), schema, "snappy")
    for file in _opened(paths):
        for block in fastavro.block_reader(file):
            writer.write_block(block)


def _join_text(paths: Sequence[str], stream: BinaryIO, *, has_header: bool) -> None:
    if has_header:
        _shared([_header(file).rstrip(b"\r\n") for file in _opened(paths)], "columns")
    for number, file in enumerate(_opened(paths)):
        if has_header and number > 0:
            file.seek(len(_header(file)))
        shutil.copyfileobj(file, stream, 1 << 20)


def _opened(paths: Sequence[str]) -> Iterator[BinaryIO]:
    """Each file in turn, open until the next is asked for."""
    for path in paths:
        with storage.open_read(path) as file:
            yield file


def _shared(traits: Sequence[_Trait], name: str) -> _Trait:
    """The format or the columns that all the files must have in common."""
    if any(trait != traits[0] for trait in traits):
        raise OutputError(
            f"the records differ in their {name}, so they cannot be one stream; "
            "write them to a folder, or choose `record_format='jsonl'`"
        )
    return traits[0]


def _header(file: BinaryIO) -> bytes:
    """The first line, and more while a quote is open."""
    header = b""
    for line in file.read(1 << 20).splitlines(keepends=True):
        header += line
        if header.count(b'"') % 2 == 0:
            break
    return header


class _Unseekable:
    """A stream that hides its position, or fastavro would take it for a file to append to."""

    def __init__(self, stream: BinaryIO) -> None:
        self.write = stream.write
        self.flush = stream.flush

    def seekable(self) -> bool:
        return False
