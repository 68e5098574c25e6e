"""What the checks share: offline processes, an input, and a count that owes nothing to freqbeam."""

import collections
import csv
import functools
import json
import os
import random
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

TESTS = Path(__file__).parent
DEPLOY = TESTS.parent
ROOT = DEPLOY.parent
FREQBEAM = Path(sys.executable).with_name("freqbeam")
HUNG_AFTER = 180
SMALL_BLOCKS = "--block-size=40k"


def offline(*python_path, **variables):
    """An environment with no credentials and no proxy, in which Python stays on loopback."""
    kept = {name: os.environ[name] for name in ("PATH", "REFUSALS")}
    return kept | {
        "PATH": f"{FREQBEAM.parent}{os.pathsep}{kept['PATH']}",  # Beam starts a plain `python`
        "HOME": str(Path(kept["REFUSALS"]).parent),
        "PYTHONPATH": os.pathsep.join(map(str, [TESTS / "offline", *python_path])),
        "NO_GCE_CHECK": "true",
        "AWS_EC2_METADATA_DISABLED": "true",
        "PIP_NO_INDEX": "1",
        "PIP_DISABLE_PIP_VERSION_CHECK": "1",
        **{name: str(value) for name, value in variables.items()},
    }


def run(*command, status=0, env=None, hung_after=HUNG_AFTER):
    finished = subprocess.run(
        list(map(str, command)),
        env=env or offline(),
        capture_output=True,
        text=True,
        timeout=hung_after,
    )
    assert finished.returncode == status, finished.stdout + finished.stderr
    return finished


def install(package, folder):
    """Installs only this package, where `offline(folder)` finds it before the checkout."""
    pip = sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation"
    run(*pip, "--target", folder, package)
    return folder


def wait_until(condition):
    deadline = time.monotonic() + HUNG_AFTER
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


class Visits(NamedTuple):
    """`rows` are (visit, url), in the order of the files."""

    folder: Path
    rows: list[tuple[str, str]]
    counts: collections.Counter


def write_visits(folder, files=4, size=5000, seed=1, urls=30_000):
    """CSV files of a few common URLs and a long tail."""
    folder.mkdir(parents=True)
    chance = random.Random(seed)
    rows = [(str(n), f'/café,"{int(urls ** chance.random())}"') for n in range(files * size)]
    for number in range(files):
        with open(folder / f"{number}.csv", "w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([("visit", "url"), *rows[number * size :][:size]])
    return Visits(folder, rows, collections.Counter(url for _, url in rows))


def job_command(name, source, output, *flags):
    """Many blocks, and fingerprints so short that every later pass has collisions to mend."""
    settings = "--key=url", "--format=csv", SMALL_BLOCKS, "--fingerprint-bits=3"
    return FREQBEAM, name, source, "--output", output, *settings, *flags


count_command = functools.partial(job_command, "count")


def first_of_each(rows):
    firsts = {}
    for visit, url in rows:
        firsts.setdefault(url, (visit, url))
    return list(firsts.values())


def read_rows(folder, prefix):
    """The rows of a result's CSV files, in the order of their names."""
    rows = []
    for path in sorted(folder.glob(f"{prefix}-*.csv")):
        with open(path, encoding="utf-8", newline="") as file:
            rows += map(tuple, list(csv.reader(file))[1:])
    return rows


def f2_of(counts):
    return sum(count * count for count in counts.values())


def check_result(folder, counts):
    """Holds a result with CSV rows against the counts, and returns its summary."""
    rows = [(url, int(count)) for url, count in read_rows(folder, "counts")]
    assert sorted(rows) == sorted(counts.items())
    return check_summary(folder, counts)


def check_summary(folder, counts):
    summary = json.loads((folder / "summary.json").read_text())
    found = summary["records"], summary["distinct"], summary["f2"]
    assert found == (counts.total(), len(counts), f2_of(counts))
    return summary
