"""The public transforms, inside pipelines such as users write."""

import collections
import inspect
import json

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import window
from harness import freqbeam, line_counts, write_lines
from workloads import keys_of

from freqbeam.algorithms import OptionError, Statistics, TableShard
from freqbeam.algorithms.exact.layout import Method
from freqbeam.algorithms.exact.ranking import Ranking
from freqbeam.algorithms.exact.selection import Selection
from freqbeam.algorithms.options import options_of
from freqbeam.pipelines import open_table
from freqbeam.transforms import (
    AttachCounts,
    CountRecords,
    Deduplicate,
    EstimateF2,
    ExactHistogram,
    Files,
    FilterByCount,
    FilterRecords,
    ReadTable,
    SketchF2,
    SketchSet,
    WriteTable,
    lookups,
)
from freqbeam.transforms.engine.coders import SelfCoder

ONLY_TO_FILTER = {"max_overlap", "overlap_column"}


def pipeline():
    return beam.Pipeline(FnApiRunner())


def table_of(p, keys, label="Keys"):
    count = ExactHistogram.Globally(fingerprint_bits=32)
    return (p | label >> beam.Create(keys) | f"Count {label}" >> count).table


def statistics_of(counts):
    return Statistics(dict(collections.Counter(counts.values())))


@pytest.mark.parametrize("exchange", ["broadcast", "routed"])
@pytest.mark.parametrize("passes", [1, 2, 5])
def test_files_give_a_table_statistics_and_rows(tmp_path, passes, exchange):
    keys = keys_of("zipf", 1500)
    expected = line_counts(keys)
    files = Files(write_lines(tmp_path / "in.txt", keys), block_size=1500)
    with pipeline() as p:
        options = {"passes": passes, "exchange": exchange, "fingerprint_bits": 2}
        table, statistics, rows = p | ExactHistogram.FromFiles(files, **options)
        pairs = rows | beam.FlatMap(lambda b: [(r["key"], r["count"]) for r in b.to_pylist()])
        attached = p | beam.Create(list(expected)) | AttachCounts(table)
        assert_that(pairs, equal_to(list(expected.items())), label="rows")
        assert_that(attached, equal_to(list(expected.items())), label="table")
        assert_that(statistics, equal_to([statistics_of(expected)]), label="statistics")


def test_building_a_pipeline_logs_no_warning(tmp_path, caplog):
    pipeline() | ExactHistogram.FromFiles(write_lines(tmp_path / "in.txt", "ab"))
    assert [record.message for record in caplog.records if record.levelname == "WARNING"] == []


def test_beam_s_own_dask_runner_is_refused(tmp_path):
    p = beam.Pipeline(pytest.importorskip("apache_beam.runners.dask.dask_runner").DaskRunner())
    with pytest.raises(OptionError, match="DaskClusterRunner"):
        p | ExactHistogram.FromFiles(write_lines(tmp_path / "in.txt", "ab"))
    with pytest.raises(OptionError, match="DaskClusterRunner"):
        table_of(p, ["a"])


def test_rows_can_be_left_out_or_cut(tmp_path):
    source = write_lines(tmp_path / "in.txt", "aab")
    with pipeline() as p:
        assert (p | "None" >> ExactHistogram.FromFiles(source, rows=False)).rows is None
        rows = (p | "Cut" >> ExactHistogram.FromFiles(source, min_count=2)).rows
        assert_that(
            rows | beam.FlatMap(lambda b: b.to_pylist()), equal_to([{"key": "a", "count": 2}])
        )


def test_any_bounded_pcollection_of_any_keys():
    keys = ["a", b"a", 1, np.int32(1), "1", None, None, "", (1, "a"), ("1", "a"), np.float64(0.5)]
    counts = [2, 2, 3, 3, 3, 2, 2, 1, 2, 2, 1]
    with pipeline() as p:
        records = p | beam.Create(list(enumerate(keys)), reshuffle=False)
        histogram = records | beam.Values() | ExactHistogram.Globally(fingerprint_bits=1)
        found = records | AttachCounts(histogram.table, key=lambda record: record[1])
        assert_that(
            found | beam.MapTuple(lambda r, n: (r[0], n)), equal_to(list(enumerate(counts)))
        )
        assert_that(histogram.statistics, equal_to([Statistics({1: 2, 2: 3, 3: 1})]), label="all")


def test_an_empty_pcollection():
    with pipeline() as p:
        histogram = p | beam.Create([]) | ExactHistogram.Globally()
        assert_that(histogram.statistics, equal_to([Statistics({})]), label="statistics")
        found = p | "Ask" >> beam.Create(["a"]) | AttachCounts(histogram.table)
        assert_that(found, equal_to([("a", 0)]))


@pytest.mark.parametrize(
    ("bounds", "kept"),
    [
        ({"min_count": 2}, "aaabb"),
        ({"max_count": 1}, "cz"),
        ({"min_count": 1, "max_count": 2}, "bbc"),
    ],
)
def test_filters_on_records_and_batches(monkeypatch, bounds, kept):
    monkeypatch.setattr(lookups, "_RECORDS_PER_LOOKUP", 2)
    with pipeline() as p:
        table = table_of(p, list("aaabbc"))
        records = p | "Records" >> beam.Create(list("aaabbcz")) | FilterByCount(table, **bounds)
        batches = (
            p
            | "Batches" >> beam.Create([pa.record_batch({"k": list("aaabbcz")})])
            | "Filter" >> FilterByCount(table, columns="k", **bounds)
            | beam.FlatMap(lambda batch: batch["k"].to_pylist())
        )
        assert_that(records, equal_to(list(kept)), label="records")
        assert_that(batches, equal_to(list(kept)), label="batches")


def test_counts_attach_to_tables_by_several_columns():
    rows = pa.table({"n": pa.chunked_array([[1], [1, None]]), "s": ["a", "b", "a"]})
    with pipeline() as p:
        table = table_of(p, [(1, "a"), (1, "a"), (None, "a")])
        found = p | beam.Create([rows]) | AttachCounts(table, columns=["n", "s"], name="seen")
        assert_that(found | beam.Map(lambda t: t["seen"].to_pylist()), equal_to([[2, 0, 1]]))


def test_lookups_keep_timestamps_and_windows():
    def place(pair, at=beam.DoFn.TimestampParam, within=beam.DoFn.WindowParam):
        return *pair, int(at), int(within.start)

    with pipeline() as p:
        found = (
            p
            | beam.Create([("a", 3), ("b", 14)])
            | beam.MapTuple(window.TimestampedValue)
            | beam.WindowInto(window.FixedWindows(10))
            | AttachCounts(table_of(p, list("aab")))
            | beam.Map(place)
        )
        assert_that(found, equal_to([("a", 2, 3, 0), ("b", 1, 14, 10)]))


def test_two_uses_share_nothing(tmp_path):
    with pipeline() as p:
        for label, keys in {"first": "aab", "second": "abbb"}.items():
            files = Files(write_lines(tmp_path / f"{label}.txt", keys), block_size=2)
            table = (p | label >> ExactHistogram.FromFiles(files, seed=1)).table
            found = (
                p
                | f"Ask {label}" >> beam.Create(["a", "b"])
                | f"See {label}" >> AttachCounts(table)
            )
            assert_that(
                found, equal_to(list(collections.Counter(keys).items())), label=f"Is {label}"
            )


def test_a_pipeline_that_runs_again_sees_the_new_data(tmp_path):
    source, seen = write_lines(tmp_path / "in.txt", "aab"), tmp_path / "seen"
    p = pipeline()
    table = (p | ExactHistogram.FromFiles(Files(source, block_size=2), rows=False)).table
    _ = (
        p
        | beam.Create(["a"])
        | AttachCounts(table)
        | beam.Map(lambda pair: seen.write_text(str(pair[1])))
    )
    for keys in ("aab", "aaaab"):
        write_lines(source, keys)
        p.run().wait_until_finish()
        assert seen.read_text() == str(keys.count("a"))


def test_a_table_is_written_and_read_inside_pipelines(tmp_path):
    with pipeline() as p:
        _ = table_of(p, ["a", "a", (1, 2)]) | WriteTable(tmp_path / "table")
    assert open_table(tmp_path / "table").counts(["a", (1, 2), "b"]).tolist() == [2, 1, 0]
    assert freqbeam("lookup", tmp_path / "table", "1\t2").out == "1\t2\t1\n"
    assert "distinct      2" in freqbeam("info", tmp_path / "table").out
    with pipeline() as p:
        found = p | beam.Create(["a"]) | AttachCounts(p | ReadTable(tmp_path / "table"))
        assert_that(found, equal_to([("a", 2)]))


def test_a_table_keeps_its_key_rules_and_look_ups_apply_them(tmp_path):
    source = write_lines(tmp_path / "in.csv", ["a,b", "Ab  c,É", "AB C,é"])
    files, folder = Files(source, key=["a", "b"], lower=True, squeeze=True), tmp_path / "table"
    asked = {"a": " aB   C", "b": "É"}
    with pipeline() as p:
        table = (p | ExactHistogram.FromFiles(files, rows=False, passes=1)).table
        _ = table | WriteTable(folder)
        found = p | beam.Create([asked]) | AttachCounts(table, key=["a", "b"])
        assert_that(found, equal_to([(asked, 2)]))
    assert json.loads((folder / "summary.json").read_text())["key_rules"] == files.rules.as_dict()
    assert open_table(folder).count((" aB   C", "É")) == 2
    assert freqbeam("lookup", folder, " aB   C\tÉ").out.endswith("\t2\n")
    with pipeline() as p:
        attach = AttachCounts(p | ReadTable(folder), columns=["a", "b"], elements="dicts")
        found = p | beam.Create([pa.Table.from_pylist([asked])]) | attach
        assert_that(found, equal_to([asked | {"count": 2}]))


def test_a_dead_end_names_the_way_out():
    keys = pipeline() | beam.Create(["a"])
    for transform, way_out in {
        Deduplicate("in.txt"): "beam.Distinct",
        Deduplicate.FromBlocks([], list): "beam.Distinct",
        FilterRecords("in.txt", min_count=2): "FilterByCount",
        CountRecords("in.txt"): "AttachCounts",
        ExactHistogram.FromFiles("in.txt"): "ExactHistogram.Globally",
        ExactHistogram.FromBlocks([], list): "ExactHistogram.Globally",
        SketchF2.FromFiles("in.txt"): "Globally or PerKey",
        SketchSet.FromBlocks([], list): "Globally or PerKey",
        EstimateF2.FromFiles("in.txt"): "EstimateF2.Globally",
    }.items():
        with pytest.raises(OptionError, match=f"^{transform.label} .* PCollection, .*{way_out}"):
            _ = keys | transform
    with pytest.raises(OptionError, match=r"beam\.Distinct"):
        Deduplicate(keys)
    for transform in (ExactHistogram.Globally(), SketchF2.Globally(), EstimateF2.Globally()):
        with pytest.raises(OptionError, match=r"cannot start a pipeline.* FromFiles"):
            _ = pipeline() | transform


@pytest.mark.parametrize(
    ("transform", "declared", "without"),
    [
        (ExactHistogram.FromFiles, [Method, Ranking], {"sort"}),
        (ExactHistogram.FromBlocks, [Method, Ranking], {"sort"}),
        (ExactHistogram.Globally, [Method], {"passes", "exchange"}),
        (Deduplicate, [Method, Selection], ONLY_TO_FILTER),
        (Deduplicate.FromBlocks, [Method, Selection], ONLY_TO_FILTER),
        (FilterRecords, [Method, Selection], {"keep", "near"}),
        (CountRecords, [Method], set()),
    ],
)
def test_signatures_spell_out_the_declared_options(transform, declared, without):
    options = {one.name: one.default for kind in declared for one in options_of(kind)}
    parameters = inspect.signature(transform).parameters
    defaults = {name: parameters[name].default for name in options if name in parameters}
    assert defaults == {name: options[name] for name in options.keys() - without}


def test_options_are_keyword_only_and_checked_at_once():
    table = table_of(pipeline(), [1])
    with pytest.raises(TypeError):
        ExactHistogram.FromFiles("in.txt", 2)
    for make in (
        lambda: ExactHistogram.FromFiles("in.txt", passes=4),
        lambda: ExactHistogram.FromFiles("in.txt", exchange="post"),
        lambda: ExactHistogram.Globally(absent_error=0.9),
        lambda: AttachCounts("a folder"),
        lambda: AttachCounts(table, key=3),
        lambda: FilterByCount(table),
        lambda: FilterByCount(table, min_count=3, max_count=2),
    ):
        with pytest.raises(OptionError):
            make()


def test_outputs_have_their_own_coders():
    histogram = pipeline() | beam.Create([1]) | ExactHistogram.Globally()
    assert (histogram.table.element_type, histogram.statistics.element_type) == (
        TableShard,
        Statistics,
    )
    assert isinstance(beam.coders.registry.get_coder(TableShard), SelfCoder)
