"""DuckDB's side of the suite: `python -m benchmarks.suite.in_duckdb INPUT FORMAT QUERY ...`."""

import sys
from pathlib import Path

import duckdb

from benchmarks.peers.support import COPY_OPTIONS, duckdb_lines, open_duckdb

_LARGEST_RECORD = 64 << 20


def read(database: duckdb.DuckDBPyConnection, pattern: str, format: str) -> duckdb.DuckDBPyRelation:
    """The records of the files that match. Plain text has the one column `line`."""
    if format.endswith("parquet"):
        return database.read_parquet(pattern)
    if format.startswith("csv"):
        return database.read_csv(pattern)
    if format.startswith("jsonl"):
        return database.read_json(pattern, maximum_object_size=_LARGEST_RECORD)
    return duckdb_lines(database, [pattern]).project("coalesce(key, '') AS line")


def main(folder: str, format: str, query: str, output: str, output_format: str) -> None:
    database = open_duckdb(Path(output).parent)
    read(database, f"{folder}/**/*.{format}", format).create_view("records")
    options = COPY_OPTIONS[output_format]
    if "ORDER BY" in query.rpartition(")")[2]:
        Path(output).mkdir()
        output += "/sorted.parquet"
    else:
        options += ", PER_THREAD_OUTPUT"
    database.execute(f"COPY ({query}) TO ? ({options})", [output])


if __name__ == "__main__":
    main(*sys.argv[1:])
