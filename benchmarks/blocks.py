"""Measures the routed exchange in a cluster's shape: `python -m benchmarks.blocks`.

That exchange merges nothing before a shuffle, and these jobs use no cache, so every byte is one
that a cluster would move or hold, however its blocks were bundled. The last table is the odd one
out: it has what many blocks cost a local job with the default options.
"""

import argparse
import contextlib
import dataclasses
import io
import json
import shutil
import statistics
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.contenders import FREQBEAM
from benchmarks.measure import Measurement, measure
from benchmarks.results import moved_bytes, table
from benchmarks.workloads import ROOT, WORKLOADS
from freqbeam.algorithms.cost import sizing
from freqbeam.algorithms.exact.blocks import Ids, count_ids
from freqbeam.algorithms.exact.layout import Layout, Method
from freqbeam.algorithms.exact.local import LocalCount
from freqbeam.pipelines import cli

RECORDS = 2_000_000
REPEATS = 3
SEEDS = 1000


def lines_of(name: str) -> Path:
    workload = dataclasses.replace(WORKLOADS[name], rows=RECORDS, format="txt", files=1)
    (path,) = workload.materialise(ROOT).iterdir()
    return path


def flags(source: Path, blocks: int, output: str, *more: object) -> list[object]:
    size = -(-source.stat().st_size // blocks)
    cluster = "--exchange", "routed", "--no-cache", "--block-size", size
    return ["count", source, "--output", output, "--overwrite", *cluster, *more, "--json"]


def bytes_and_time(output: str) -> Iterator[Sequence[str]]:
    yield (
        "bits a key",
        "blocks",
        "moved",
        "with rows",
        "their reads",
        "full ids",
        "held",
        "table",
        "CPU s",
        "plan",
    )
    for name in ("tail", "dup", "distinct"):
        source = lines_of(name)
        for blocks in (16, 1000):
            by_seed = [run(*flags(source, blocks, output)) for _ in range(REPEATS)]
            with_rows = by_seed[0]
            read = statistics.mean(one["read_bytes"] for one in by_seed)
            one_pass = run(*flags(source, blocks, output, "--passes", 1, "--format", "none"))
            command = [*FREQBEAM, *flags(source, blocks, output, "--format", "none")]
            timed = Measurement.median([measure(command) for _ in range(REPEATS)])
            found = timed.answer
            plan = run("plan", "--like", output, "--json")["methods"]
            plan = next(method for method in plan if method["method"] == "exact, 2 passes")
            sizes = [*map(moved_bytes, (found, with_rows, one_pass)), found["held_bytes"]]
            bits = [
                f"{8 * size / found['distinct']:,.1f}" for size in (*sizes, found["table_bytes"])
            ]
            errors = (
                plan["moved_bytes"] / moved_bytes(found),
                plan["held_bytes"] / found["held_bytes"],
                plan["bytes"] / found["table_bytes"],
            )
            yield (
                f"`{name}`",
                f"{found['per_pass'][0]['blocks_read']:,}",
                *bits[:2],
                f"{read / source.stat().st_size:.2f}",
                *bits[2:],
                f"{timed.cpu:.1f}",
                ", ".join(f"{error - 1:+.0%}" for error in errors),
            )


def cost_per_pair(output: str) -> Iterator[Sequence[str]]:
    """The same blocks in few partitions and in many. `--expected-keys` sets how many."""
    yield "blocks", "partitions", "CPU s", "more per block and partition"
    source = lines_of("tail")
    first = None
    for keys in (2**22, 2**32):
        command = [
            *FREQBEAM,
            *flags(source, 512, output, "--format", "none", "--expected-keys", keys),
        ]
        timed = Measurement.median([measure(command) for _ in range(REPEATS)])
        blocks = timed.answer["per_pass"][0]["blocks_read"]
        partitions = timed.answer["partitions"]
        first = first or (timed.cpu, partitions)
        pairs = blocks * (partitions - first[1])
        each = f"{(timed.cpu - first[0]) / pairs * 1e6:.0f} µs" if pairs else ""
        yield f"{blocks:,}", f"{partitions:,}", f"{timed.cpu:.1f}", each


def cost_per_block(output: str) -> Iterator[Sequence[str]]:
    """`tail` at full size, with a Parquet file for each block. Whole processes take turns."""
    yield "blocks", "CPU s", "wall s", "times the CPU", "more per block", "reads in a pass"
    few = WORKLOADS["tail"]
    many = dataclasses.replace(few, name="tail-in-1000", files=1000)
    commands = []
    sizes = []
    for workload in (few, many):
        source = workload.materialise(ROOT)
        of_files = [path.stat().st_size for path in source.iterdir()]
        cut = ["--block-size", max(of_files)] if workload is many else []
        commands.append([*FREQBEAM, "count", source, "--output", output, *cut, "--json"])
        sizes.append(sum(of_files))

    def measure_anew(command: Sequence[object]) -> Measurement:
        shutil.rmtree(output, ignore_errors=True)  # or a job would pay to delete the other's files
        return measure(command)

    _warm_up, *rounds = [list(map(measure_anew, commands)) for _ in range(1 + REPEATS)]
    medians = [Measurement.median(runs) for runs in zip(*rounds, strict=True)]
    least = medians[0]
    for timed, size in zip(medians, sizes, strict=True):
        passes = timed.answer["per_pass"]
        blocks = passes[0]["blocks_read"]
        more = blocks - least.answer["per_pass"][0]["blocks_read"]
        yield (
            f"{blocks:,}",
            f"{timed.cpu:.1f}",
            f"{timed.wall:.1f}",
            f"{timed.cpu / least.cpu:.2f}",
            f"{(timed.cpu - least.cpu) / more * 1e3:.1f} ms" if more else "",
            f"{max(one['read_bytes'] for one in passes) / size:.2f}",
        )


def repairs() -> Iterator[Sequence[str]]:
    """The passes without Beam, on fresh random ids each time, in small partitions to have many."""
    yield "fingerprint bits", "partitions", "tables", "keys that collide", "jobs with a repair"
    sizing.ENTRIES_PER_PARTITION = 250
    for bits in (None, 7, 2):
        repaired = 0
        colliding = []
        for seed in range(SEEDS):
            rng = np.random.default_rng(seed)
            high, low = rng.integers(0, 2**64, (2, 12_000), np.uint64)
            rows = rng.integers(0, len(high), (4, 4000))
            layout = Layout.choose(
                Method(fingerprint_bits=bits), records=rows.size, blocks=len(rows)
            )
            findings = LocalCount(
                layout, [count_ids([Ids(high[r], low[r])]) for r in rows]
            ).findings
            repaired += bool(findings.region(1))
            colliding.append(findings.occupancy.colliding)
        mean = statistics.mean(colliding)
        tables = 2 ** sizing.recovery_table_bits(mean, layout.partition_bits)
        shape = 2**layout.partition_bits, tables, f"{mean:,.0f}"
        yield str(bits or "default"), *map(str, shape), f"{repaired} of {SEEDS:,}"


def run(*arguments: object) -> dict[str, Any]:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if cli.main(list(map(str, arguments))):
            raise SystemExit(1)
    return json.loads(printed.getvalue())


def main() -> None:
    ROOT.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=ROOT) as folder:
        output = f"{folder}/result"
        tables = {
            "bytes": bytes_and_time(output),
            "pairs": cost_per_pair(output),
            "repairs": repairs(),
            "blocks": cost_per_block(output),
        }
        parser = argparse.ArgumentParser(description=__doc__)
        parser.add_argument("--only", choices=tables, help="print this one table")
        only = parser.parse_args().only
        for name in [only] if only else tables:
            header, *rows = tables[name]
            print(table(header, rows), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
