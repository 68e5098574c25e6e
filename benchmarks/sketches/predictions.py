"""What `freqbeam plan` predicts, against what the commands then write."""

import contextlib
import io
import json
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.sketches import inputs
from freqbeam.pipelines import cli

_RECORDS = 4_000_000
_Figure = tuple[float, str, str]  # ε, a method, and a field of its prediction


class Deviation(NamedTuple):
    """A prediction over the measurement, less 1: from the totals, and with `--like`."""

    figure: _Figure
    from_totals: float
    from_result: float


def shapes(records: int) -> dict[str, tuple[inputs.Keys, str]]:
    """Inputs, each with the `--counts` that a user would give for it."""
    return {
        "all distinct": (np.arange(records), "even"),
        "uniform, 10 a key": (inputs.uniform(records, records // 10), "even"),
        "Zipf": (inputs.zipf(records), "zipf"),
        "tail": (inputs.tail(records), "mixed"),
    }


def deviations(keys: inputs.Keys, shape: str, folder: Path) -> Iterator[Deviation]:
    source = folder / "keys.parquet"
    result = folder / "counts"
    pq.write_table(pa.table({"key": keys}), source, row_group_size=len(keys) // 16)
    totals = "--records", len(keys), "--distinct", len(np.unique(keys)), "--counts", shape
    for figure, measured in _measure(source, result).items():
        predicted = (_predict(figure, *flags) for flags in (totals, ("--like", result)))
        yield Deviation(figure, *(size / measured - 1 for size in predicted))


def predictions(_: int) -> Iterator[Sequence[str]]:
    named = shapes(_RECORDS)
    with tempfile.TemporaryDirectory() as folder:
        columns = [list(deviations(*shape, Path(folder))) for shape in named.values()]
    yield "from totals / with `--like`", *named
    for row in zip(*columns, strict=True):
        epsilon, method, field = row[0].figure
        what = "table" if field == "bytes" else "moved"
        label = f"{method}, {what}" if method.startswith("exact") else f"{method}, ε = {epsilon:g}"
        yield label, *(f"{one.from_totals:+.0%} / {one.from_result:+.0%}" for one in row)


def _run(*arguments: object) -> dict[str, Any]:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if cli.main([*map(str, arguments), "--json"]):
            raise SystemExit(1)
    return json.loads(printed.getvalue())


def _measure(source: Path, result: Path) -> dict[_Figure, int]:
    """The two-pass result is the last one written."""
    found = {}
    sketch = ("--output", source.with_suffix(".fqs"), "--overwrite")
    for passes, name in ((1, "1 pass"), (3, "3 passes"), (2, "2 passes")):
        flags = "--passes", passes, "--seed", 0, "--format", "none", "--overwrite"
        summary = _run("count", source, "--output", result, "--exchange=routed", *flags)
        found[0.01, f"exact, {name}", "moved_bytes"] = (
            summary["shuffle_bytes"] + summary["broadcast_bytes"]
        )
    found[0.01, "exact, 2 passes", "bytes"] = summary["table_bytes"]
    for epsilon in (0.1, 0.01, 1e-5):
        made = _run("sketch", source, "--epsilon", epsilon, *sketch)
        found[epsilon, "F2 sketch", "bytes"] = made["bytes"]
    for protocol, epsilon in (("low-error", 1e-4), ("1", 0.1), ("3", 0.1)):
        made = _run("sketch", source, "--epsilon", epsilon, "--protocol", protocol, *sketch)
        found[epsilon, f"set sketch, protocol {protocol}", "bytes"] = made["bytes"]
    return found


def _predict(figure: _Figure, *flags: object) -> int:
    epsilon, name, field = figure
    methods = _run("plan", *flags, "--epsilon", epsilon)["methods"]
    return next(method for method in methods if method["method"] == name)[field]
