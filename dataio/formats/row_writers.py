"""Writes `(key, count)` rows, and the records that could not be read."""

import base64
import functools
import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import BinaryIO

from freqbeam.algorithms.errors import OptionError
from freqbeam.dataio.formats.common.rows import Rows
from freqbeam.dataio.formats.text import row_writer as text
from freqbeam.dataio.model.batch import Malformed


@contextmanager
def row_writer(
    file: BinaryIO, format: str, columns: Rows, *, spreadsheet_safe: bool = False
) -> Iterator[Callable[[Rows], None]]:
    """Gives a function that adds rows to a file. The file is whole, and still open, at the end.

    Args:
      format: "avro", "parquet", "csv" or "jsonl".
      columns: any rows, or none, with the names and kinds that all will have.
      spreadsheet_safe: in CSV, keep text from being taken for a formula.
    """
    # Each writer is imported on demand, since LLVM and Parquet are slow to load.
    match format:
        case "avro":
            from freqbeam.dataio.formats.avro.row_writer import avro_writer

            with avro_writer(file, columns) as write:
                yield write
        case "parquet":
            from freqbeam.dataio.formats.columnar.parquet_writer import parquet_writer

            with parquet_writer(file, columns) as write:
                yield write
        case "csv":
            text.write_csv_header(file, columns, spreadsheet_safe=spreadsheet_safe)
            yield functools.partial(text.write_csv, file, spreadsheet_safe=spreadsheet_safe)
        case "jsonl":
            yield functools.partial(text.write_jsonl, file)
        case _:
            raise OptionError(f"unknown row format {format!r}: use avro, parquet, csv, jsonl")


def write_malformed(file: BinaryIO, records: Iterable[Malformed]) -> None:
    """Writes the records that were set aside, as JSON Lines.

    A record's bytes go under `raw` if they are UTF-8, else under `raw_base64`.
    """
    for record in records:
        entry = {"path": record.path, "position": record.position, "reason": record.reason}
        try:
            entry["raw"] = record.raw.decode()
        except UnicodeDecodeError:
            entry["raw_base64"] = base64.b64encode(record.raw).decode()
        file.write(f"{json.dumps(entry)}\n".encode())
