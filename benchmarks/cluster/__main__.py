"""Counts every byte that freqbeam and Dask DataFrame put on a network, and checks their results."""

import argparse
import dataclasses
import json
import os
import shutil
import signal
import statistics
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import duckdb

from benchmarks.cluster import testbed
from benchmarks.cluster.testbed import Cost, Testbed
from benchmarks.workloads import ROOT, WORKLOADS

# freqbeam's flags, or None for the peer.
CONTENDERS = {"freqbeam": [], "freqbeam `--no-cache`": ["--no-cache"], "Dask DataFrame": None}
OUTPUT = f"s3://{testbed.BUCKET}/output"


class Contest(NamedTuple):
    """A job for all contenders. `oracle` is the query whose rows `compared` must be."""

    workload: str
    key: str
    suffix: str
    oracle: str
    compared: str
    flags: tuple[str, ...] = ()


_COUNTS = "SELECT key, count() AS count FROM {} GROUP BY key"
_FIRSTS = "SELECT min(id) AS id, text FROM {} GROUP BY text"
CONTESTS = {
    "count": Contest(
        "tail", "key", "parquet", _COUNTS, "key, count::BIGINT", ("--format=parquet",)
    ),
    "dedup": Contest("docs", "text", "jsonl", _FIRSTS, "id::BIGINT, text"),
}


class Trial(NamedTuple):
    """One run of a contender: its cost, the bytes of its result, and freqbeam's blocks."""

    cost: Cost
    written: int
    blocks: int | None


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.cluster", description=__doc__)
    parser.add_argument("--s3-server", type=Path, required=True, help="the gofakes3 program")
    parser.add_argument("--commands", nargs="+", choices=CONTESTS, default=list(CONTESTS))
    parser.add_argument("--mbits", type=int, help="limit every link to this, and time the jobs")
    parser.add_argument("--blocks", type=int, help="cut each input into this many files and blocks")
    parser.add_argument("--repeats", type=int, default=1, help="the median is reported")
    parser.add_argument("--scale", type=float, default=1, help="of every workload's rows")
    parser.add_argument("--workloads", type=Path, default=ROOT, help="where inputs are kept")
    args = parser.parse_args()
    if os.geteuid():
        parser.error("making network namespaces needs root")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the hosts are removed

    columns = ["job", "contender", "from the store", "between hosts", "to the store", "all"]
    columns += ["times the floor", *(["wall s"] if args.mbits else [])]
    with (
        tempfile.TemporaryDirectory(prefix="freqbeam-") as scratch,
        testbed.start(args.s3_server, Path(scratch), args.mbits) as hosts,
    ):
        _print_row(*columns)
        _print_row(*["---"] * 2, *["---:"] * (len(columns) - 2))
        for command in args.commands:
            _compare(hosts, command, args, Path(scratch, "result"))
    print("\nMegabytes at the interfaces. The floor is the input's size plus freqbeam's result's.")


def _compare(hosts: Testbed, command: str, args: argparse.Namespace, result: Path) -> None:
    """Prints the rows of one job."""
    workload = WORKLOADS[CONTESTS[command].workload]
    if args.mbits:  # so that no timed run imports or compiles on the workers
        _race(hosts, command, workload.scaled(0.001).materialise(args.workloads), [], 1, result)
    if args.blocks:
        name = f"{workload.name}-in-{args.blocks}"
        workload = dataclasses.replace(workload, name=name, files=args.blocks)
    source = workload.scaled(args.scale).materialise(args.workloads)
    sizes = [path.stat().st_size for path in source.iterdir()]
    flags = [f"--block-size={max(sizes)}"] if args.blocks else []
    runs = _race(hosts, command, source, flags, args.repeats, result)

    own = runs["freqbeam"][0]
    costs = {
        name: Cost(*map(statistics.median, zip(*(run.cost for run in its), strict=True)))
        for name, its in runs.items()
    }
    costs["floor"] = floor = Cost(sum(sizes), 0, own.written, 0)
    job = f"{command} `{CONTESTS[command].workload}`, {own.blocks:,} blocks"
    for name, cost in costs.items():
        megabytes = (f"{size / 1e6:,.0f}" for size in (*cost[:3], cost.all_bytes))
        wall = [f"{cost.wall:.1f}" if cost.wall else ""] if args.mbits else []
        _print_row(job, name, *megabytes, f"{cost.all_bytes / floor.all_bytes:.2f}", *wall)
        job = ""


def _race(
    hosts: Testbed, command: str, source: Path, flags: list[str], repeats: int, result: Path
) -> dict[str, list[Trial]]:
    """Each contender's runs. Their results are fetched to `result`, and held against DuckDB's."""
    contest = CONTESTS[command]
    oracle = f"({contest.oracle.format(_table(source, contest))})"
    # Dask DataFrame keeps any one record of a key, and not the first.
    compared = {
        False: contest.compared,
        True: contest.key if command == "dedup" else contest.compared,
    }
    expected = {columns: _digest(oracle, columns) for columns in set(compared.values())}
    uploaded = f"s3://{testbed.BUCKET}/{source.name}"  # its own name, since s3fs keeps listings
    hosts.on_store("put", f"{source}/", f"{uploaded}/")
    runs: dict[str, list[Trial]] = {name: [] for name in CONTENDERS}
    for name, own_flags in list(CONTENDERS.items()) * repeats:
        if own_flags is None:
            words = hosts.scheduler, command, contest.key, uploaded, OUTPUT
            cost = hosts.launch("benchmarks.cluster.peer", *words)[0]
            blocks = None
        else:
            where = f"--output={OUTPUT}", "--runner=dask", f"--scheduler={hosts.scheduler}"
            how = f"--key={contest.key}", "--json", *contest.flags, *flags, *own_flags
            cost, printed = hosts.launch("freqbeam.pipelines", command, uploaded, *where, *how)
            blocks = json.loads(printed)["per_pass"][0]["blocks_read"]
        hosts.on_store("get", f"{OUTPUT}/", f"{result}/")
        hosts.on_store("rm", OUTPUT)
        columns = compared[own_flags is None]
        if _digest(_table(result, contest), columns) != expected[columns]:
            raise SystemExit(f"{name} gave a wrong result for {command} of {source}")
        written = sum(path.stat().st_size for path in result.rglob("*") if path.is_file())
        runs[name].append(Trial(cost, written, blocks))
        shutil.rmtree(result)
        print(f"{source.name}, {name}: {cost.all_bytes / 1e6:,.1f} MB", file=sys.stderr)
    hosts.on_store("rm", uploaded)
    return runs


def _table(folder: Path, contest: Contest) -> str:
    """A folder's data files, as a table in a query."""
    return "'{}'".format(f"{folder}/*.{contest.suffix}".replace("'", "''"))


def _digest(table: str, columns: str) -> tuple[int, int]:
    """The number of rows, and the sum of their hashes."""
    return duckdb.execute(f"SELECT count(), sum(hash({columns})) FROM {table}").fetchall()[0]


def _print_row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
