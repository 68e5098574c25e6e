"""Small splits of CSV guess where their records begin, and a wrong guess changes no result."""

import collections
import csv

import apache_beam as beam
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that, equal_to
from harness import error_of, read_counts, result_of, write_lines
from read_support import write_rows_in_a_field

from freqbeam.algorithms import F2Sketch
from freqbeam.dataio.formats.csv import cutting
from freqbeam.transforms import Files, FilterRecords, SketchF2

IN_BLOCKS = "--key", "k", "--block-size", 100_000


@pytest.mark.parametrize("flags", [(), ("--where", "v = 'x'", "--max-record-size", 10**7)])
def test_each_pass_reads_the_file_once(tmp_path, flags):
    keys = [f"{row % 9000:060}" for row in range(12_000)]
    source = write_lines(tmp_path / "in.csv", ["k,v", *(f"{key},x" for key in keys)])
    summary = result_of("count", source, "--output", tmp_path / "out", *IN_BLOCKS, *flags)
    assert read_counts(tmp_path / "out") == collections.Counter(keys)
    for one in summary["per_pass"][:2]:
        assert one["blocks_read"] == 8
        assert 1 <= one["read_bytes"] / source.stat().st_size <= 1.1


def test_a_count_is_right_after_a_wrong_guess(tmp_path, engine, monkeypatch):
    monkeypatch.setattr(cutting, "REACH", 150_000)  # so that trust would be wrong too
    source = tmp_path / "in.csv"
    keys = write_rows_in_a_field(source)
    summary = result_of(
        "count", source, "--output", tmp_path / "out", *IN_BLOCKS, "--runner", engine
    )
    assert read_counts(tmp_path / "out") == collections.Counter(keys)
    assert summary["per_pass"][0]["read_bytes"] > 2 * source.stat().st_size


@pytest.mark.parametrize("command", ["dedup", "filter"])
def test_no_record_of_a_wrong_guess_is_published(tmp_path, command):
    source = tmp_path / "in.csv"
    keys = write_rows_in_a_field(source)
    against = write_lines(tmp_path / "against.csv", ["k", "0"])
    result_of(command, source, "--against", against, "--output", tmp_path / "out", *IN_BLOCKS)
    parts = sorted((tmp_path / "out").glob("*.csv"))
    lines = [line for part in parts for line in part.read_text().splitlines()[1:]]
    limit = csv.field_size_limit(10**6)
    found = [row[0] for row in csv.reader(lines)]
    csv.field_size_limit(limit)
    expected = keys if command == "filter" else dict.fromkeys(keys)
    assert found == [key for key in expected if key != "0"]


def test_transforms_are_right_after_a_wrong_guess(tmp_path):
    keys = write_rows_in_a_field(tmp_path / "in.csv")
    files = Files(tmp_path / "in.csv", key="k", block_size=100_000)
    against = write_lines(tmp_path / "against.csv", ["k", *range(1, 500)])
    with beam.Pipeline(FnApiRunner()) as pipeline:
        sketch = pipeline | SketchF2.FromFiles(files) | beam.Map(lambda sketch: sketch.runs)
        assert_that(sketch, equal_to([F2Sketch.of(keys).runs]), label="sketch")
        batches = pipeline | FilterRecords(files, against=against)
        kept = batches | beam.FlatMap(lambda batch: batch["k"].to_pylist())
        assert_that(kept, equal_to([key for key in keys if key in ("0", "long")]), label="filter")


def test_a_fault_of_the_input_is_still_named(tmp_path):
    rows = [f"{row:060},x" for row in range(12_000)]
    rows[9000] += ",y"
    source = write_lines(tmp_path / "in.csv", ["k,v", *rows])
    error = error_of("count", source, "--output", tmp_path / "out", *IN_BLOCKS)
    assert "line 9002: 3 fields where the header has 2" in error
