"""A user's program with every public transform. Each result goes to a JSON file of its name.

Usage: every_transform.py INPUT OUTPUT FLAG...
"""

import json
import sys
from pathlib import Path

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.window import FixedWindows, GlobalWindows, TimestampedValue

from freqbeam import transforms as fq
from freqbeam.pipelines import DaskClusterRunner

source, output, flags = sys.argv[1], Path(sys.argv[2]), sys.argv[3:]
files = fq.Files(source, key="url", block_size=4000)
SKETCH = {"epsilon": 0.05}
IS_DASK = flags[0] == "--runner=dask"


def new_pipeline():
    if IS_DASK:
        runner = DaskClusterRunner(flags[1].removeprefix("--scheduler="))
        return beam.Pipeline(runner, PipelineOptions([]))
    # Workers that the command line would send its wheel to have the checkout here.
    own = [flag for flag in flags if not flag.startswith(("--environment_", "--runner-option"))]
    return beam.Pipeline(options=PipelineOptions([*own, "--environment_type=LOOPBACK"]))


def keep(name, collection, convert=lambda value: [value]):
    path = output / f"{name}.json"
    values = collection | f"Convert {name}" >> beam.FlatMap(convert)
    listed = values | f"List {name}" >> beam.combiners.ToList()
    listed | f"Keep {name}" >> beam.Map(lambda found: path.write_text(json.dumps(found)))


def rows_of(batch):
    return [list(row.values()) for row in batch.to_pylist()]


def figures(statistics):
    return [[statistics.records, statistics.distinct, statistics.f2]]


with new_pipeline() as pipeline:
    for exchange in ("broadcast", "routed"):
        method = {"exchange": exchange, "fingerprint_bits": 3}
        selections = {
            "first": fq.Deduplicate(files, **method),
            "common": fq.FilterRecords(files, min_count=3, **method),
            "counted": fq.CountRecords(files, **method),
        }
        for name, select in selections.items():
            keep(f"{name}-{exchange}", pipeline | f"{name} {exchange}" >> select, rows_of)
        histogram = pipeline | exchange >> fq.ExactHistogram.FromFiles(files, **method)
        keep(f"rows-{exchange}", histogram.rows, rows_of)
        keep(f"statistics-{exchange}", histogram.statistics, figures)
    forms = {
        "tables": rows_of,
        "dicts": lambda row: [list(row.values())],
        "rows": lambda row: [row],
    }
    for form, convert in forms.items():
        records = pipeline | f"As {form}" >> fq.Deduplicate(files, elements=form, passes=1)
        keep(f"elements-{form}", records, convert)
    texts, banned = output / "texts.jsonl", output / "banned.jsonl"
    texts.write_text('{"text": "a\\nb"}\n{"text": "b\\nc"}\n{"text": "a"}\n')
    banned.write_text('{"text": "a"}\n')
    words = fq.Files(texts, key="text", tokens="whitespace")
    selections = {
        "last": fq.Deduplicate(files, keep="last", fingerprint_bits=3),
        "near": fq.Deduplicate(fq.Files(texts, key="text", tokens="words", ngrams=1), near=0.5),
        "lines": fq.Deduplicate(fq.Files(texts, key="text", unit="lines")),
        "overlap": fq.FilterRecords(words, against=banned, max_overlap=0.5, overlap_column="share"),
    }
    for name, select in selections.items():
        keep(name, pipeline | name >> select, rows_of)
    lines = fq.Files(texts, key="text", unit="lines", block_size=20)
    matched: fq.Selected = pipeline | "Matches" >> fq.Deduplicate(
        lines, against=banned, matches=True
    )
    columns = ["row", "unit", "reason", "match_row", "match_unit"]
    keep("matches", matched.matches, lambda batch: rows_of(batch.select(columns)))
    visits = fq.Files(source, key="visit", block_size=4000)
    best = fq.CountGroups(visits, by="url", per_group=1, limit=50, fingerprint_bits=3)
    keep("per-group", pipeline | best, rows_of)
    sides = [fq.Files(path, key="text", tokens="whitespace") for path in (banned, texts)]
    keep("differences", pipeline | fq.CompareKeys(*sides, fingerprint_bits=3), rows_of)
    histogram.table | fq.WriteTable(str(output / "table"))

    urls = pipeline | beam.Create(json.loads((output / "urls.json").read_text()))
    counted = urls | fq.ExactHistogram.Globally()
    keep("statistics-globally", counted.statistics, figures)
    keep("attached", urls | fq.AttachCounts(counted.table))
    keep("filtered", urls | fq.FilterByCount(histogram.table, min_count=3))

    pairs = urls | beam.Map(lambda url: ("all", url))
    keep(
        "statistics-keyed",
        (pairs | "Keyed" >> fq.ExactHistogram.Globally(key=lambda pair: pair[1])).statistics,
        figures,
    )
    if not IS_DASK:  # which has the global window only
        hourly = (
            urls
            | beam.FlatMap(lambda url: [TimestampedValue(url, time) for time in (0, 3600, 3601)])
            | beam.WindowInto(FixedWindows(3600))
        )
        by_hour = hourly | "Hourly" >> fq.ExactHistogram.Globally()
        attached = hourly | "Own window" >> fq.AttachCounts(by_hour.table)
        keep(
            "hourly", by_hour.statistics | "All hours" >> beam.WindowInto(GlobalWindows()), figures
        )
        keep("attached-hourly", attached | "All records" >> beam.WindowInto(GlobalWindows()))
    for kind, estimate in (("F2", lambda one: [one.f2()]), ("Set", lambda one: [one.distinct()])):
        sketch, fn = getattr(fq, f"Sketch{kind}"), getattr(fq, f"Sketch{kind}Fn")
        ways = {
            "files": pipeline | sketch.FromFiles(files, **SKETCH),
            "globally": urls | sketch.Globally(**SKETCH),
            "per-key": pairs | sketch.PerKey(**SKETCH) | f"{kind} values" >> beam.Values(),
            "fn": urls | beam.CombineGlobally(fn(**SKETCH)),
        }
        for way, sketches in ways.items():
            keep(f"{kind}-{way}", sketches, estimate)
    keep("F2-estimate-files", pipeline | fq.EstimateF2.FromFiles(files, **SKETCH))
    keep("F2-estimate-globally", urls | fq.EstimateF2.Globally(**SKETCH))

with new_pipeline() as pipeline:
    urls = pipeline | beam.Create(json.loads((output / "urls.json").read_text()))
    keep("stored", urls | fq.AttachCounts(pipeline | fq.ReadTable(str(output / "table"))))
