"""Counting keys. Each peer gives the distinct keys and F2."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.peers.support import (
    CORES,
    Answer,
    duckdb_lines,
    files_in,
    measured_beam,
    open_duckdb,
    spark_session,
)


def _duckdb_counts(folder: Path, scratch: Path, **settings: str) -> Any:
    database = open_duckdb(scratch, **settings)
    (files, file_format) = files_in(folder)
    rows = (
        database.read_parquet(files) if file_format == "parquet" else duckdb_lines(database, files)
    )
    return database, rows.aggregate("key, count(*) AS count")


def duckdb_default(folder: Path, scratch: Path, **settings: str) -> Answer:
    _, counts = _duckdb_counts(folder, scratch, **settings)
    distinct, f2 = counts.aggregate("count(*), sum(count * count)").fetchall()[0]
    return {"distinct": distinct, "f2": f2}


def duckdb_limited(folder: Path, scratch: Path) -> Answer:
    import duckdb

    try:
        return duckdb_default(folder, scratch, memory_limit="300MB")
    except duckdb.OutOfMemoryException:
        return {"failure": "out of memory"}


def duckdb_copy(folder: Path, scratch: Path) -> Answer:
    database, counts = _duckdb_counts(folder, scratch)
    counts.create_view("counts")
    copy = "COPY counts TO ? (FORMAT parquet, PER_THREAD_OUTPUT)"
    return {"distinct": database.execute(copy, [str(scratch / "rows")]).fetchone()[0]}


def polars(folder: Path, scratch: Path) -> Answer:
    import polars as pl

    files, file_format = files_in(folder)
    if file_format == "parquet":
        rows = pl.scan_parquet(files)
    elif file_format == "avro":
        with ThreadPoolExecutor(CORES) as pool:
            rows = pl.concat(pool.map(pl.read_avro, files)).lazy()
    else:
        lines = {"has_header": False, "separator": "\x01", "quote_char": None}
        rows = pl.scan_csv(files, schema={"key": pl.String}, **lines)
    count = pl.col("len").cast(pl.Int64)
    query = rows.group_by("key").len().select(distinct=pl.len(), f2=(count * count).sum())
    return query.collect(engine="streaming").row(0, named=True)


def bare_scan(folder: Path, scratch: Path) -> Answer:
    """Decodes every key and does nothing with it."""
    import pyarrow.csv
    import pyarrow.parquet

    files, file_format = files_in(folder)

    def scan(path: str) -> int:
        if file_format == "parquet":
            batches = pyarrow.parquet.ParquetFile(path).iter_batches(use_threads=False)
        else:
            read = pyarrow.csv.ReadOptions(column_names=["key"], use_threads=False)
            parse = pyarrow.csv.ParseOptions(delimiter="\x01", quote_char=False)
            batches = pyarrow.csv.open_csv(path, read, parse)
        return sum(batch.num_rows for batch in batches)

    start = time.perf_counter()
    with ThreadPoolExecutor(CORES) as pool:
        records = sum(pool.map(scan, files))
    return {"records": records, "scan_seconds": time.perf_counter() - start}


def count_per_element(folder: Path, scratch: Path) -> Answer:
    import apache_beam as beam

    files, file_format = files_in(folder)
    column = beam.FlatMap(lambda table: table["key"].to_pylist())
    read = {
        "parquet": lambda: beam.io.ReadAllFromParquetBatched() | column,
        "avro": lambda: beam.io.ReadAllFromAvro() | beam.Map(lambda row: row["key"]),
        "txt": beam.io.ReadAllFromText,
    }[file_format]
    return count_with_beam(beam.Create(files) | "Read" >> read(), scratch)


def count_with_beam(read_keys: Any, scratch: Path) -> Answer:
    import apache_beam as beam

    answer = scratch / "answer.json"
    with measured_beam() as (pipeline, shuffled):
        _ = (
            pipeline
            | read_keys
            | beam.combiners.Count.PerElement()
            | beam.MapTuple(lambda _, count: (1, count * count))
            | beam.CombineGlobally(beam.combiners.TupleCombineFn(sum, sum))
            | beam.Map(lambda sums: answer.write_text(json.dumps(sums)))
        )
    distinct, f2 = json.loads(answer.read_text())
    return {"distinct": distinct, "f2": f2, "shuffle_bytes": sum(shuffled)}


def spark(folder: Path, scratch: Path) -> Answer:
    with spark_session(scratch) as (session, shuffled):
        counts = session.read.parquet(str(folder)).groupBy("key").count()
        distinct, f2 = counts.selectExpr("count(*)", "sum(count * count)").first()
        return {"distinct": distinct, "f2": f2, "shuffle_bytes": shuffled()}


def key_count_shuffle(folder: Path, scratch: Path) -> Answer:
    """The least that a shuffle of keys moves: `(key, count)` pairs, combined per file."""
    import pyarrow as pa
    import pyarrow.parquet as pq
    from apache_beam import coders

    size = 0
    for path in files_in(folder)[0]:
        keys, counts = pq.read_table(path)["key"].value_counts().flatten()
        key_coder = coders.StrUtf8Coder() if keys.type == pa.string() else coders.VarIntCoder()
        coder = coders.TupleCoder([key_coder, coders.VarIntCoder()]).get_impl()
        size += len(coder.encode_all(zip(keys.to_pylist(), counts.to_pylist(), strict=True)))
    return {"shuffle_bytes": size}
