"""Measures how much of a local count is serial: `python -m benchmarks.cores`.

With processes that is the launcher's work, and with threads it is what holds Python's lock.
Amdahl's law then projects the time on more cores.
"""

import re
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from benchmarks.contenders import PYTHON, RACES
from benchmarks.results import table
from benchmarks.workloads import ROOT

REPEATS = 5
SAMPLES_A_SECOND = 50
CORES = 16
# The command, which at its end prints its CPU time and its workers', without the profiler's.
_TIMED_COMMAND = """
import atexit, os
atexit.register(lambda: print("CPU", sum(os.times()[:2]), sum(os.times()[2:4])))
from freqbeam.pipelines.cli import process, run
process.may_fork = lambda: {forks}
run()
"""


class Workers(NamedTuple):
    """Who does the work. More of them than cores show what each further one costs."""

    number: int
    are_processes: bool

    def __str__(self) -> str:
        return f"{self.number} {'processes' if self.are_processes else 'threads'}"


class Profile(NamedTuple):
    """Seconds of CPU time: in all, that no other core can share, and under the launcher's lock."""

    cpu: float
    serial: float
    locked: float


def profile(workers: Workers) -> Profile:
    workload, (count, *_) = RACES["tail-100m"]
    with tempfile.TemporaryDirectory(dir=ROOT) as scratch:
        stacks = Path(scratch) / "stacks.txt"
        arguments = count.command(workload, workload.materialise(ROOT), Path(scratch))[3:]
        profiler = [Path(sys.executable).with_name("py-spy"), "record", "--gil", "--nonblocking"]
        profiler += ["--rate", SAMPLES_A_SECOND, "--format", "raw", "--output", stacks]
        script = _TIMED_COMMAND.format(forks=workers.are_processes)
        command = [*profiler, "--", PYTHON, "-c", script, *arguments]
        command.append(f"--direct_num_workers={workers.number}")
        printed = subprocess.run(list(map(str, command)), capture_output=True, text=True).stdout
        if '"distinct"' not in printed:
            raise SystemExit(f"the count failed:\n{printed}")
        samples = [int(line.rsplit(" ", 1)[1]) for line in stacks.read_text().splitlines()]
    # Without pausing the job, py-spy fails to read some of the stacks that hold the lock.
    unread = int(re.findall(r"Errors: (\d+)", printed)[0])
    locked = (unread + sum(samples)) / SAMPLES_A_SECOND
    launcher, forks = map(float, re.findall(r"CPU (\S+) (\S+)", printed)[0])
    return Profile(launcher + forks, launcher if workers.are_processes else locked, locked)


def row(workers: Workers) -> list[str]:
    profiles = [profile(workers) for _ in range(REPEATS)]
    cpu, serial, _ = map(statistics.median, zip(*profiles, strict=True))
    shares = sorted(one.locked / one.cpu for one in profiles)
    share = f"{statistics.median(shares):.0%} ({shares[0]:.0%} to {shares[-1]:.0%})"
    projected = serial + (cpu - serial) / CORES
    return [str(workers), f"{cpu:.1f}", share, f"{serial:.1f}", f"{projected:.1f}"]


def main() -> None:
    compared = Workers(2, True), Workers(CORES, True), Workers(2, False)
    profile(compared[0])  # compiles the kernels, and reads the input into memory
    header = ["workers", "CPU s", "under the launcher's lock", "serial s", f"s on {CORES} cores"]
    print(table(header, map(row, compared)))


if __name__ == "__main__":
    main()
