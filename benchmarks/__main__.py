"""Runs freqbeam beside its peers, each as a whole process, and checks that all agree."""

import argparse
import collections
import dataclasses
import json
import sys
import tempfile
from pathlib import Path

from benchmarks.contenders import OPT_IN, PYTHON, RACES, Contender
from benchmarks.measure import Measurement, measure
from benchmarks.results import check_agreement, markdown
from benchmarks.workloads import ROOT, Workload


def main() -> None:
    names = sorted({one.name for race in RACES.values() for one in race.contenders[1:]})
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--races", nargs="+", choices=RACES, default=list(RACES))
    parser.add_argument("--skip", nargs="+", choices=names, default=[], metavar="CONTENDER")
    parser.add_argument(
        "--add", nargs="+", choices=OPT_IN, default=[], help="peers that are opt-in"
    )
    parser.add_argument("--repeats", type=int, default=3, help="the median is reported")
    parser.add_argument("--scale", type=float, default=1, help="of every workload's rows")
    args = parser.parse_args()

    left_out = {*args.skip, *OPT_IN} - {*args.add}
    for name in args.races:
        workload, contenders = RACES[name]
        taking = [contender for contender in contenders if contender.name not in left_out]
        runs = _race(workload.scaled(args.scale), taking, args.repeats)
        (ROOT / f"{name}.json").write_text(json.dumps(runs, default=dataclasses.asdict))
        check_agreement(name, runs)
        print(markdown(name, runs), flush=True)


def _race(
    workload: Workload, contenders: list[Contender], repeats: int
) -> dict[str, list[Measurement]]:
    sample = dataclasses.replace(workload, rows=60_000, files=2)
    for contender in contenders:
        if not contender.is_peer:
            _run(contender, sample)  # compiles its kernels
    runs = collections.defaultdict(list)
    for turn in range(repeats):  # in turns, so that a slow minute of the machine hits everyone
        for contender in contenders:
            if not (turn and contender.once):
                runs[contender.name].append(_run(contender, workload))
                wall = runs[contender.name][-1].wall
                print(f"{workload.name}: {contender.name}: {wall:.1f} s", file=sys.stderr)
    if workload.name == "small":
        runs["freqbeam, first run"].append(_run(contenders[0], workload, compiled=False))
        for _ in range(repeats):
            runs["import apache_beam"].append(measure([PYTHON, "-c", "import apache_beam"]))
    return runs


def _run(contender: Contender, workload: Workload, *, compiled: bool = True) -> Measurement:
    folder = workload.materialise(ROOT)
    with tempfile.TemporaryDirectory(dir=ROOT) as scratch:
        environment = {} if compiled else {"NUMBA_CACHE_DIR": scratch}
        return measure(contender.command(workload, folder, Path(scratch)), environment)


if __name__ == "__main__":
    main()
