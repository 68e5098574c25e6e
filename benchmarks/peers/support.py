"""How each peer is set up, the same for every job."""

import contextlib
import json
import os
import subprocess
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
Answer = dict[str, Any]
# How DuckDB writes each format.
COPY_OPTIONS = {
    "csv": "FORMAT csv",
    "jsonl": "FORMAT json",
    "jsonl.gz": "FORMAT json, COMPRESSION gzip",
    "jsonl.zst": "FORMAT json, COMPRESSION zstd",
    "parquet": "FORMAT parquet",
    "txt": "FORMAT csv, HEADER false, QUOTE ''",
}


def files_in(folder: Path) -> tuple[list[str], str]:
    """The paths, and their format."""
    paths = sorted(folder.iterdir())
    return list(map(str, paths)), paths[0].name.partition(".")[2]


def lines_in(*paths: Path) -> int:
    counted = subprocess.check_output(["wc", "-l", *paths], text=True)
    return int(counted.splitlines()[-1].split()[0])


def open_duckdb(scratch: Path, **settings: str) -> Any:
    import duckdb

    config = {"preserve_insertion_order": False, "autoinstall_known_extensions": False}
    database = duckdb.connect(config=config | settings | {"temp_directory": str(scratch)})
    database.execute("SET enable_progress_bar = false")
    return database


def duckdb_lines(database: Any, files: list[str]) -> Any:
    lines = {"header": False, "auto_detect": False, "sep": "\x01", "quotechar": ""}
    return database.read_csv(files, columns={"key": "VARCHAR"}, **lines)


@contextlib.contextmanager
def measured_beam() -> Iterator[tuple[Any, list[int]]]:
    """A pipeline with one process per core, since its work holds the GIL, and what it shuffles."""
    import apache_beam as beam
    from apache_beam.options.pipeline_options import PipelineOptions
    from apache_beam.runners.portability.fn_api_runner import FnApiRunner, execution

    shuffled: list[int] = []
    append = execution.GroupingBuffer.append

    def measured_append(buffer: Any, data: bytes) -> None:
        shuffled.append(len(data))
        append(buffer, data)

    execution.GroupingBuffer.append = measured_append
    options = PipelineOptions([], direct_num_workers=CORES, direct_running_mode="multi_processing")
    with beam.Pipeline(FnApiRunner(), options) as pipeline:
        yield pipeline, shuffled


@contextlib.contextmanager
def spark_session(scratch: Path) -> Iterator[tuple[Any, Callable[[], int]]]:
    """A local session on loopback, and a function that asks it how much it has shuffled."""
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    from pyspark.sql import SparkSession

    settings = {
        "spark.driver.memory": "8g",
        "spark.driver.host": "127.0.0.1",
        "spark.local.dir": str(scratch),
        "spark.sql.warehouse.dir": str(scratch),
        "spark.ui.showConsoleProgress": "false",
    }
    with SparkSession.builder.master(f"local[{CORES}]").config(map=settings).getOrCreate() as spark:

        def shuffled() -> int:
            context = spark.sparkContext
            url = f"{context.uiWebUrl}/api/v1/applications/{context.applicationId}/stages"
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(url) as stages:
                return sum(stage["shuffleWriteBytes"] for stage in json.load(stages))

        yield spark, shuffled
