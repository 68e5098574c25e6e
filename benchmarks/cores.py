"""Measures how much of a local count holds Python's lock: `python -m benchmarks.cores`.

Only one thread can hold the lock, so Amdahl's law then projects the time on more cores.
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

REPEATS, SAMPLES_A_SECOND = 5, 50
CORES = (1, 2, 4, 8, 16)
# The command, which at its end prints its own CPU time without the profiler's.
_TIMED_COMMAND = """
import atexit, time
atexit.register(lambda: print(f"CPU {time.process_time()}"))
from freqbeam.pipelines.cli import run
run()
"""


class Profile(NamedTuple):
    """Seconds of CPU time: in all, under the lock, and under the lock while importing."""

    cpu: float
    locked: float
    importing: float


def profile() -> Profile:
    workload, (count, *_) = RACES["tail-100m"]
    with tempfile.TemporaryDirectory(dir=ROOT) as scratch:
        stacks = Path(scratch) / "stacks.txt"
        arguments = count.command(workload, workload.materialise(ROOT), Path(scratch))[3:]
        profiler = [Path(sys.executable).with_name("py-spy"), "record", "--gil", "--nonblocking"]
        profiler += ["--rate", SAMPLES_A_SECOND, "--format", "raw", "--output", stacks]
        command = [*profiler, "--", PYTHON, "-c", _TIMED_COMMAND, *arguments]
        printed = subprocess.run(list(map(str, command)), capture_output=True, text=True).stdout
        if '"distinct"' not in printed:
            raise SystemExit(f"the count failed:\n{printed}")
        samples = [line.rsplit(" ", 1) for line in stacks.read_text().splitlines()]
    # Without pausing the job, py-spy fails to read some of the stacks that hold the lock.
    unread = int(re.findall(r"Errors: (\d+)", printed)[0])
    locked = unread + sum(int(number) for _, number in samples)
    importing = sum(int(number) for stack, number in samples if "_find_and_load" in stack)
    cpu = float(re.findall(r"CPU ([\d.]+)", printed)[0])
    return Profile(cpu, locked / SAMPLES_A_SECOND, importing / SAMPLES_A_SECOND)


def main() -> None:
    profile()  # compiles the kernels, and reads the input into memory
    profiles = [profile() for _ in range(REPEATS)]
    cpu, locked, importing = map(statistics.median, zip(*profiles, strict=True))
    shares = sorted(one.locked / one.cpu for one in profiles)
    print(
        f"Of {cpu:.1f} s of CPU time, {locked:.1f} s hold the lock, {importing:.1f} s of them for "
        f"imports. That is {statistics.median(shares):.0%} ({shares[0]:.0%} to {shares[-1]:.0%}).\n"
    )
    seconds = [f"{locked + (cpu - locked) / cores:.1f}" for cores in CORES]
    print(table(["cores", *map(str, CORES)], [["projected wall s", *seconds]]))


if __name__ == "__main__":
    main()
