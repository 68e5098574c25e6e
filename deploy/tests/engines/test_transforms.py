"""Every public transform, run by every_transform.py, against Counter and plain loops."""

import json
import re
import sys
from collections import Counter
from pathlib import Path

import pytest
from support import f2_of, first_of_each, run, write_visits

from freqbeam import transforms
from freqbeam.algorithms import Estimate

PROGRAM = Path(__file__).with_name("every_transform.py")


@pytest.fixture(scope="module")
def visits(tmp_path_factory):
    """Fewer than the commands get, since most transforms here take a record at a time."""
    return write_visits(tmp_path_factory.mktemp("input") / "visits", size=500)


@pytest.fixture(scope="module")
def result(running_engine, visits, tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    (folder / "urls.json").write_text(json.dumps([url for _, url in visits.rows]))
    running_engine.reset()
    run(sys.executable, PROGRAM, visits.folder, folder, *running_engine.flags)
    return lambda name: json.loads((folder / f"{name}.json").read_text())


def test_the_program_leaves_no_transform_out():
    made_by_name = {f"Sketch{kind}{fn}" for kind in ("F2", "Set") for fn in ("", "Fn")}
    used = {*re.findall(r"fq\.(\w+)", PROGRAM.read_text()), *made_by_name, "Histogram"}
    assert set(transforms.__all__) <= used


@pytest.mark.parametrize("exchange", ["broadcast", "routed"])
def test_rows(result, visits, exchange):
    assert sorted(map(tuple, result(f"rows-{exchange}"))) == sorted(visits.counts.items())


@pytest.mark.parametrize("exchange", ["broadcast", "routed"])
def test_records(result, visits, exchange):
    expected = {
        "first": first_of_each(visits.rows),
        "common": [row for row in visits.rows if visits.counts[row[1]] >= 3],
        "counted": [(*row, visits.counts[row[1]]) for row in visits.rows],
    }
    for name, rows in expected.items():
        assert sorted(map(tuple, result(f"{name}-{exchange}"))) == sorted(rows), name


@pytest.mark.parametrize("way", ["broadcast", "routed", "globally", "keyed"])
def test_statistics(result, visits, way):
    counts = visits.counts
    assert result(f"statistics-{way}") == [[counts.total(), len(counts), f2_of(counts)]]


@pytest.mark.parametrize("name", ["attached", "stored"])
def test_attached_counts(result, visits, name):
    assert sorted(result(name)) == sorted([url, visits.counts[url]] for _, url in visits.rows)


@pytest.mark.parametrize("form", ["tables", "dicts", "rows"])
def test_elements(result, visits, form):
    assert sorted(map(tuple, result(f"elements-{form}"))) == sorted(first_of_each(visits.rows))


def test_the_top_key_of_each_group(result, visits):
    pairs = Counter((url, visit) for visit, url in visits.rows)
    best = {}
    for url, visit in sorted(pairs, key=lambda pair: (-pairs[pair], pair)):
        best.setdefault(url, [url, visit, pairs[url, visit]])
    assert sorted(result("per-group")) == sorted(list(best.values())[:50])


def test_differences(result):
    assert sorted(result("differences")) == [["a", 1, 2], ["b", 0, 2], ["c", 0, 1]]


def test_the_last_record_units_and_overlap(result, visits):
    assert sorted(map(tuple, result("last"))) == sorted(first_of_each(visits.rows[::-1]))
    assert sorted(result("near")) == [["a\nb"], ["b\nc"]]
    assert sorted(result("lines")) == [["a\nb"], ["c"]]
    assert sorted(result("overlap")) == [["a\nb", 0.5], ["b\nc", 0.0]]
    assert sorted(result("matches"), key=str) == [
        [0, 0, "reference", 0, 0],
        [1, 0, "duplicate", 0, 1],
        [2, 0, "reference", 0, 0],
        [2, None, "no_unit_left", None, None],
    ]


def test_each_window_has_its_own_counts(result, visits, running_engine):
    if running_engine.flags[0] == "--runner=dask":
        pytest.skip("the Dask runner has the global window only")
    counts, repeats = visits.counts, (1, 2)  # of each record, in the first hour and the second
    totals = [[n * counts.total(), len(counts), n * n * f2_of(counts)] for n in repeats]
    attached = [[url, n * counts[url]] for _, url in visits.rows for n in (1, 2, 2)]
    assert sorted(result("hourly")) == totals
    assert sorted(result("attached-hourly")) == sorted(attached)


def test_a_filter_by_count(result, visits):
    common = [url for _, url in visits.rows if visits.counts[url] >= 3]
    assert sorted(result("filtered")) == sorted(common)


@pytest.mark.parametrize("kind", ["F2", "Set"])
def test_every_way_to_a_sketch_gives_one_estimate_that_holds(result, visits, kind):
    ways = ["files", "globally", "per-key", "fn"]
    ways += ["estimate-files", "estimate-globally"] if kind == "F2" else []
    (estimate,) = {Estimate(*found) for way in ways for (found,) in [result(f"{kind}-{way}")]}
    truth = f2_of(visits.counts) if kind == "F2" else len(visits.counts)
    assert estimate.low <= truth <= estimate.high
