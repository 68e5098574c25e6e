"""Counts a billion URLs, and checks the answer against the numbers that they were made from."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.contenders import RACES
from benchmarks.measure import measure
from benchmarks.results import moved_bytes, table
from benchmarks.workloads import ROOT, WORKLOADS, Workload


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.billion", description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="of the rows")
    workload = WORKLOADS["tail-1b"].scaled(parser.parse_args().scale)

    freqbeam = RACES["tail"].contenders[0]
    for sized in (WORKLOADS["small"], workload):  # the first compiles the kernels
        with tempfile.TemporaryDirectory(dir=ROOT) as scratch:
            run = measure(freqbeam.command(sized, sized.materialise(ROOT), Path(scratch)))
    expected = _count_of_counts(workload)
    counts = np.flatnonzero(expected).tolist()
    distinct = sum(int(expected[count]) for count in counts)
    f2 = sum(int(expected[count]) * count**2 for count in counts)
    if (run.answer["distinct"], run.answer["f2"]) != (distinct, f2):
        raise SystemExit(f"the distinct keys and F2 should be {distinct} and {f2}: {run.answer}")

    sizes = {
        "input": run.answer["input"]["bytes"],
        "read": run.answer["read_bytes"],
        "moved": moved_bytes(run.answer),
        "table": run.answer["table_bytes"],
        "peak": run.memory,
        "temporary": run.temporary,
    }
    header = ["records", "distinct", "wall s", "CPU s", *(f"{name} MB" for name in sizes)]
    figures = [run.answer["records"], distinct, run.wall, run.cpu]
    figures += [size / 1e6 for size in sizes.values()]
    print(table(header, [[f"{figure:,.0f}" for figure in figures]]))


def _count_of_counts(workload: Workload) -> np.ndarray:
    """How many of `tail`'s numbers have each count. The Zipf ones are negative."""
    uniform = np.zeros(workload.rows, np.uint8)  # none comes near 255 times
    zipf = []
    for values in workload.values():
        np.add.at(uniform, values[values >= 0], np.uint8(1))
        zipf.append(values[values < 0])
    _, zipf_counts = np.unique(np.concatenate(zipf), return_counts=True)
    keys = np.bincount(zipf_counts, minlength=256)
    for part in np.array_split(uniform, workload.files):
        keys[:256] += np.bincount(part, minlength=256)
    keys[0] = 0
    return keys


if __name__ == "__main__":
    main()
