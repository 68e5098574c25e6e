"""`dedup` and `filter` publish nothing if a record is lost, whatever their options are."""

import dataclasses
import json

import apache_beam as beam
import numpy as np
import pytest
from harness import error_of, result_of, write_lines

from freqbeam.algorithms.cost import sizing
from freqbeam.algorithms.errors import AccountingError
from freqbeam.algorithms.exact.selection import Fate, Selection
from freqbeam.dataio.model.whole_records import EncodedRecords
from freqbeam.pipelines import LocalRunner
from freqbeam.transforms import Deduplicate, Files

TEXTS = ["a b\nc d", "e f", "a b\nc d", "g h\ne f", "i j", "", "", "k l\nm n"]
AGAINST = ["--against", "reference.jsonl"]
OVERLAP = ["filter", *AGAINST, "--tokens", "words"]
JOBS = {
    "plain": ["dedup"],
    "against": ["dedup", *AGAINST],
    "against ids": ["dedup", "--against", "stored"],
    "keep": ["dedup", *AGAINST, "--keep", "max:n", "--keep-missing", "--keep-ids"],
    "units": ["dedup", *AGAINST, "--unit", "lines"],
    "match": ["dedup", *AGAINST, "--match", "^([a-j])"],
    "counts": ["filter", *AGAINST, "--max-count", 1, "--write-dropped", "--passes", 3],
    "small overlap": OVERLAP,
    "large overlap": OVERLAP,
}


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    records = [json.dumps({"n": n, "text": text}) for n, text in enumerate(TEXTS)]
    write_lines(tmp_path / "in.jsonl", records)
    write_lines(tmp_path / "reference.jsonl", [json.dumps({"text": "i j"})])


def misjudge_a_key(monkeypatch):
    """The first key that should stay is dropped, so the fates still add up to the input."""
    fates = Selection.fates

    def wrong(*arguments):
        found = fates(*arguments)
        found[np.flatnonzero(found == Fate.KEPT)[:1]] = Fate.IN_REFERENCE
        return found

    monkeypatch.setattr(Selection, "fates", wrong)


def lose_a_record(monkeypatch):
    """Records are judged rightly, and one is lost on its way to the writer."""
    right = EncodedRecords.filter

    def wrong(records, kept):
        left = right(records, kept)
        return dataclasses.replace(left, starts=left.starts[1:], ends=left.ends[1:])

    monkeypatch.setattr(EncodedRecords, "filter", wrong)


@pytest.mark.parametrize("name", JOBS)
def test_a_lost_record_stops_the_job(tmp_path, monkeypatch, name):
    command, *flags = JOBS[name]
    job = [command, "in.jsonl", "--key", "text", *flags, "--direct_num_workers", 1]
    if name == "against ids":
        result_of("dedup", "reference.jsonl", "--key", "text", "--output", "stored", "--keep-ids")
    if name == "large overlap":
        monkeypatch.setattr(sizing, "SHARED_CELLS_LIMIT", 0)
    summary = result_of(*job, "--output", "right")
    assert (summary["passes"] == 1) == (name == "small overlap")

    for fault, complaint in [(misjudge_a_key, "keys kept"), (lose_a_record, "records written")]:
        with monkeypatch.context() as patch:
            fault(patch)
            error = error_of(*job, "--output", "wrong")
        assert complaint in error
        assert not (tmp_path / "wrong" / "summary.json").exists()


def test_a_lost_dropped_record_stops_the_job(monkeypatch):
    right = EncodedRecords.filter

    def wrong(records, chosen):
        are_dropped = not chosen[0]
        return right(records, chosen & (np.cumsum(chosen) > 1) if are_dropped else chosen)

    monkeypatch.setattr(EncodedRecords, "filter", wrong)
    job = ["dedup", "in.jsonl", "--key", "text", "--write-dropped", "--output", "out"]
    assert "dropped records written" in error_of(*job, "--direct_num_workers", 1)


def test_a_lost_record_fails_a_pipeline(monkeypatch):
    lose_a_record(monkeypatch)
    with pytest.raises(AccountingError), beam.Pipeline(LocalRunner()) as pipeline:
        _ = pipeline | Deduplicate(Files("in.jsonl", key="text"), against="reference.jsonl")
