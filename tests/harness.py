"""Runs the command line in this process, and reads results back with other libraries."""

import collections
import contextlib
import csv
import io
import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import fastavro
import pyarrow.parquet as pq

from freqbeam.pipelines import cli

# A prelude for `freqbeam_process` that prints which of the slow libraries were imported.
LIST_IMPORTS = """
import atexit, sys
slow = {"apache_beam", "llvmlite"}
atexit.register(lambda: print(*sorted(slow & set(sys.modules)), file=sys.stderr))
"""


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def freqbeam(*argv):
    out, err = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = cli.main([str(word) for word in argv])
    out.flush()
    errors = [line for line in err.getvalue().splitlines(True) if not line.startswith("Compiling")]
    return Outcome(status, out.buffer.getvalue().decode(), "".join(errors))


def freqbeam_process(*argv, prelude="", **options):
    """The same in a process of its own, after running the Python in `prelude`."""
    script = f"{prelude}\nfrom freqbeam.pipelines.cli import run\nrun()"
    command = [sys.executable, "-c", script, *map(str, argv)]
    return subprocess.run(command, capture_output=True, timeout=300, **options)


def result_of(*argv):
    outcome = freqbeam(*argv, "--json")
    assert outcome.status == 0, outcome.err
    return json.loads(outcome.out)


def error_of(*argv, status=1):
    outcome = freqbeam(*argv)
    assert (outcome.status, outcome.out) == (status, "")
    assert outcome.err.count("\n") == 1, outcome.err
    return outcome.err


def write_lines(path, keys):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{key}\n" for key in keys))
    return path


def line_counts(keys):
    return collections.Counter(map(str, keys))


def read_rows(folder):
    """Every row under `counts-*`, as dicts."""
    paths = sorted(Path(folder).glob("counts-*"))
    assert paths
    return [row for path in paths for row in _rows_of(path)]


def read_counts(folder):
    """Key -> count. No key may have two rows."""
    rows = [tuple(row.values()) for row in read_rows(folder)]
    counts = {row[0] if len(row) == 2 else row[:-1]: int(row[-1]) for row in rows}
    assert len(counts) == len(rows)
    return counts


def _rows_of(path):
    if path.suffix == ".parquet":
        return pq.read_table(path).to_pylist()
    if path.suffix == ".avro":
        return list(fastavro.reader(io.BytesIO(path.read_bytes())))
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file) if path.suffix == ".csv" else map(json.loads, file))
