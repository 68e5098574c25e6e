"""Runs ordinary jobs in freqbeam and in DuckDB, as whole processes, and compares their answers."""

import argparse
import re
import shlex
import statistics
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from benchmarks.contenders import FREQBEAM
from benchmarks.measure import Measurement, measure
from benchmarks.peers.support import open_duckdb
from benchmarks.results import table, time_ratio
from benchmarks.suite import in_duckdb
from benchmarks.suite.jobs import JOBS, Job
from benchmarks.workloads import ROOT

_WARM_UP_SCALE = 0.02


class Result(NamedTuple):
    job: Job
    ours: list[Measurement]
    theirs: list[Measurement]

    @property
    def ratio(self) -> float:
        return Measurement.median(self.ours).wall / Measurement.median(self.theirs).wall

    def row(self) -> list[str]:
        ours = Measurement.median(self.ours)
        theirs = Measurement.median(self.theirs)
        ratio = time_ratio(self.ours, self.theirs)
        seconds = [f"{run.wall:.1f}" for run in (ours, theirs)]
        megabytes = [f"{run.memory / 1e6:,.0f}" for run in (ours, theirs)]
        return [self.job.name, *seconds, ratio, *megabytes, f"{ours.temporary / 1e6:,.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.suite", description=__doc__)
    parser.add_argument("--jobs", default="", metavar="REGEX", help="only jobs with such a name")
    parser.add_argument("--repeats", type=int, default=3, help="the median is reported")
    parser.add_argument("--scale", type=float, default=1, help="of every input's records")
    args = parser.parse_args()

    jobs = [job for job in JOBS if re.search(args.jobs, job.name)]
    if not jobs:
        parser.error(f"no job's name matches {args.jobs!r}")
    results = []
    for job in jobs:
        results.append(_race(job, args.scale, args.repeats))
        print(" | ".join(results[-1].row()), file=sys.stderr)

    header = ["job", "freqbeam s", "DuckDB s", "time over DuckDB's"]
    header += ["freqbeam MB", "DuckDB MB", "temporary MB"]
    print(table(header, [result.row() for result in results]))
    mean = statistics.geometric_mean(result.ratio for result in results)
    print(f"\nThe geometric mean of the {len(results)} ratios is {mean:.2f}.")


def _race(job: Job, scale: float, repeats: int) -> Result:
    folder = job.input.folder(scale)
    with tempfile.TemporaryDirectory(dir=ROOT) as scratch:
        _run_freqbeam(job, job.input.folder(_WARM_UP_SCALE), Path(scratch))  # compiles its kernels
    _bring_into_memory(folder)

    result = Result(job, [], [])
    for turn in range(repeats):  # in turns, so that a slow minute of the machine hits both
        with tempfile.TemporaryDirectory(dir=ROOT) as scratch:
            result.ours.append(_run_freqbeam(job, folder, Path(scratch)))
            result.theirs.append(_run_duckdb(job, folder, Path(scratch)))
            if turn == 0:
                _check_agreement(job, Path(scratch))
    return result


def _bring_into_memory(folder: Path) -> None:
    """Whoever runs first would otherwise pay for the disk."""
    for path in folder.rglob("*"):
        if path.is_file():
            path.read_bytes()


def _run_freqbeam(job: Job, folder: Path, scratch: Path) -> Measurement:
    command = [*FREQBEAM, *shlex.split(job.command), folder, "--output", scratch / "ours", "--json"]
    if job.files != "records":
        command += ["--format", job.output_format]
    return measure(command)


def _run_duckdb(job: Job, folder: Path, scratch: Path) -> Measurement:
    arguments = [folder, job.input.format, job.query, scratch / "theirs", job.output_format]
    return measure([sys.executable, "-m", in_duckdb.__name__, *arguments])


def _check_agreement(job: Job, scratch: Path) -> None:
    """Compares the number of rows that each wrote, and the sum of the rows' hashes."""
    database = open_duckdb(scratch)
    ours, theirs = (
        in_duckdb.read(database, f"{scratch}/{pattern}", job.output_format)
        .aggregate(f"count(*), sum(hash({job.compared}))")
        .fetchall()
        for pattern in (f"ours/{job.files}-*", "theirs/*")
    )
    if ours != theirs:
        raise SystemExit(f"{job.name}: freqbeam's rows and their hash are {ours}, not {theirs}")


if __name__ == "__main__":
    main()
