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
from freqbeam.pipelines.nightly import results


def use_plain_jobs(monkeypatch):
    """They read the column `k` from folders of CSV files. Their ids are the keys themselves."""
    monkeypatch.setattr(results, "count", count)
    monkeypatch.setattr(results, "select_records", select_records)


def count(source, output, method, runner, *, sketch, extra):
    keys = keys_in(source)
    figures = {"distinct": len(set(keys)), "f2": sum(map(keys.count, keys)), "weight_column": None}
    folder = publish(output, source, figures | extra, {"sketch": ["sketch-1.fqs"]})
    (folder / "sketch-1.fqs").write_bytes(F2Sketch.of(keys).to_bytes())


def select_records(source, reference, selection, output, method, runner, *, extra):
    earlier = (
        [Path(result.folder, "ids-1.fqi") for result in reference.results] if reference else []
    )
    kept = firsts(keys_in(source), seen=[k for one in earlier for k in json.loads(one.read_text())])
    seed = reference.seed if reference else method.seed or random.getrandbits(64)
    ids = {
        "count": len(kept),
        "bytes": 0,
        "key_types": [None],
        "whole_records": False,
        "checksum": hashlib.sha256(repr((seed, sorted(kept))).encode()).hexdigest(),
    }
    figures = {"kind": "records", "key_columns": ["k"], "kept": len(kept), "seed": seed, "ids": ids}
    files = {"records": ["records-1.csv"], "ids": ["ids-1.fqi"]}
    folder = publish(output, source, figures | extra, files)
    write_lines(folder / "records-1.csv", ["k", *kept])
    (folder / "ids-1.fqi").write_text(json.dumps(kept))


def keys_in(source):
    paths = sorted(Path(source.files.paths[0]).iterdir())
    return [row["k"] for path in paths for row in csv.DictReader(path.read_text().splitlines())]


def publish(output, source, summary, files):
    folder = Path(output.folder)
    folder.mkdir(parents=True, exist_ok=True)
    assert output.overwrite or not (folder / "summary.json").exists()
    read = {"files": source.survey.files, "fingerprint": source.survey.fingerprint}
    common = {"run": os.urandom(8).hex(), "records": len(keys_in(source)), "input": read}
    (folder / "summary.json").write_bytes(encode_summary(summary | common, files))
    return folder
