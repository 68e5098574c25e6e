"""Counts `tail`'s URLs in hourly windows, with ExactHistogram.Globally and with Count.PerElement.

The rows are spread over one day, in the order of the files. Each contender is a whole process on
Beam's in-process engine, with a worker process for each core. The bytes are those that the engine
encodes for its shuffles. `read only` counts nothing, and shows what both spend before they begin.
"""

import argparse
import dataclasses
import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import apache_beam as beam
import pyarrow.parquet as pq

from benchmarks.measure import Measurement, measure
from benchmarks.peers.support import Answer, files_in, measured_beam
from benchmarks.workloads import ROOT, WORKLOADS

HOUR = 3600
DAY = 24 * 3600


def with_freqbeam(urls: beam.PCollection) -> beam.PCollection:
    from freqbeam.transforms import ExactHistogram

    statistics = (urls | ExactHistogram.Globally()).statistics
    return statistics | beam.Map(lambda found: (found.records, found.distinct, found.f2))


def with_beam(urls: beam.PCollection) -> beam.PCollection:
    return (
        urls
        | beam.combiners.Count.PerElement()
        | beam.MapTuple(lambda _, count: (count, 1, count * count))
        | beam.CombineGlobally(beam.combiners.TupleCombineFn(sum, sum, sum)).without_defaults()
    )


CONTENDERS = {
    "freqbeam": with_freqbeam,
    "Count.PerElement": with_beam,
    "read only": lambda urls: urls | beam.Filter(lambda _: False),
}


def read_urls(numbered: tuple[int, str], files: int) -> Iterator[Any]:
    number, path = numbered
    file = pq.ParquetFile(path)
    row = 0
    rows = file.metadata.num_rows
    for batch in file.iter_batches():
        for url in batch["key"].to_pylist():
            yield beam.window.TimestampedValue(url, DAY * (number * rows + row) // (files * rows))
            row += 1


def run(contender: str, folder: Path) -> Answer:
    """Each hour's records, distinct keys and F2, and the bytes shuffled to find them."""
    paths, _ = files_in(folder)
    with tempfile.TemporaryDirectory() as scratch:

        def keep(figures: tuple[int, ...], window: Any = beam.DoFn.WindowParam) -> None:
            Path(scratch, str(int(window.start) // HOUR)).write_text(json.dumps(figures))

        with measured_beam() as (pipeline, shuffled):
            urls = (
                pipeline
                | beam.Create(enumerate(paths))
                | beam.FlatMap(read_urls, len(paths))
                | beam.WindowInto(beam.window.FixedWindows(HOUR))
            )
            _ = CONTENDERS[contender](urls) | "Keep" >> beam.Map(keep)
        hours = {path.name: json.loads(path.read_text()) for path in Path(scratch).iterdir()}
    return {"hours": hours, "shuffle_bytes": sum(shuffled)}


def race(scale: float, repeats: int) -> None:
    def once(contender: str, folder: Path) -> Measurement:
        return measure([sys.executable, "-m", "benchmarks.windows", "--run", contender, folder])

    workload = WORKLOADS["tail"].scaled(scale)
    once(
        "freqbeam", dataclasses.replace(workload, rows=1000, files=2).materialise(ROOT)
    )  # compiles
    folder = workload.materialise(ROOT)
    turns = [{name: once(name, folder) for name in CONTENDERS} for _ in range(repeats)]
    found = {name: Measurement.median([turn[name] for turn in turns]) for name in CONTENDERS}

    hours = found["freqbeam"].answer["hours"]
    records = sum(figures[0] for figures in hours.values())
    if hours != found["Count.PerElement"].answer["hours"] or records != workload.rows:
        raise SystemExit("the contenders disagree")
    print(f"{records:,} URLs in {len(hours)} windows. Both agree on every window.\n")
    print("| contender | shuffled, MB | time, s | CPU, s |\n| --- | --- | --- | --- |")
    for name, one in found.items():
        megabytes = one.answer["shuffle_bytes"] / 1e6
        print(f"| {name} | {megabytes:.2f} | {one.wall:.1f} | {one.cpu:.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.windows", description=__doc__)
    parser.add_argument("--scale", type=float, default=0.1, help="of tail's 20 million rows")
    parser.add_argument("--repeats", type=int, default=1, help="the median is reported")
    parser.add_argument("--run", nargs=2, metavar=("CONTENDER", "FOLDER"), help="only this one")
    args = parser.parse_args()
    if args.run:
        print(json.dumps(run(args.run[0], Path(args.run[1]))))
    else:
        race(args.scale, args.repeats)


if __name__ == "__main__":
    main()
