"""Plain Python in place of a night's Beam jobs, for the tests of which jobs it chooses to run.

A Beam job takes a quarter of a second to build, and those tests need hundreds.
"""

import csv
import hashlib
import json
import os
import random
from pathlib import Path

from harness import write_lines
from record_support import firsts

from freqbeam.algorithms import F2Sketch
from freqbeam.dataio.results.manifest import encode_summary
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.pipelines.nightly import results


def use_plain_jobs(monkeypatch):
    """They read the column `k` from folders of CSV files. Their ids are the keys themselves."""
    monkeypatch.setattr(results, "count", count)
    monkeypatch.setattr(results, "select", select)


def count(options, context, *, sketch, extra):
    keys = keys_in(options.files)
    figures = {"distinct": len(set(keys)), "f2": sum(map(keys.count, keys)), "weight_column": None}
    folder = publish(options, options.rows, figures | extra, {"sketch": ["sketch-1.fqs"]})
    (folder / "sketch-1.fqs").write_bytes(F2Sketch.of(keys).to_bytes())


def select(options, context, *, extra):
    seed = options.method.seed or random.getrandbits(64)
    seen = []
    for path in map(Path, options.against):
        assert json.loads(path.read_text())["seed"] == seed
        seen += json.loads(path.with_name("ids-1.fqi").read_text())
    kept = firsts(keys_in(options.files), seen=seen)
    checksum = hashlib.sha256(repr((seed, sorted(kept))).encode()).hexdigest()
    ids = {"count": len(kept), "whole_records": False, "checksum": checksum}
    figures = {"key_columns": ["k"], "kept": len(kept), "seed": seed, "ids": ids}
    files = {"records": ["records-1.csv"], "ids": ["ids-1.fqi"]}
    folder = publish(options, options.records, figures | extra, files)
    write_lines(folder / "records-1.csv", ["k", *kept])
    (folder / "ids-1.fqi").write_text(json.dumps(kept))


def keys_in(files):
    paths = sorted(Path(files.paths[0]).iterdir())
    return [row["k"] for path in paths for row in csv.DictReader(path.read_text().splitlines())]


def publish(options, output, summary, files):
    folder = Path(options.output)
    folder.mkdir(parents=True, exist_ok=True)
    assert output.overwrite or not (folder / "summary.json").exists()
    survey = FileSource.open(options.files).survey
    read = {"files": survey.files, "fingerprint": survey.fingerprint}
    common = {"run": os.urandom(8).hex(), "records": len(keys_in(options.files)), "input": read}
    (folder / "summary.json").write_bytes(encode_summary(summary | common, files))
    return folder
