"""Every command that starts a job, against Counter and plain loops."""

import csv
import json
import math
import random
import re
from collections import Counter

import pytest
from support import (
    FREQBEAM,
    SMALL_BLOCKS,
    check_result,
    check_summary,
    count_command,
    f2_of,
    first_of_each,
    job_command,
    read_rows,
    run,
    write_visits,
)


def result_of(engine, *command):
    """What a command prints as JSON. It may tell of its job and of a first compilation only."""
    finished = run(FREQBEAM, *command, "--json", *engine.flags)
    assert re.fullmatch(
        r"(Compiling kernels\..*\n)?Submitted: job \S+ is [A-Z]+\.\n", finished.stderr
    )
    return json.loads(finished.stdout)


@pytest.fixture(scope="module")
def others(tmp_path_factory):
    folder = tmp_path_factory.mktemp("input") / "others"
    return write_visits(folder, files=2, seed=2)


@pytest.mark.parametrize(
    ("passes", "exchange"),
    [(1, "auto"), (2, "broadcast"), (2, "routed"), (3, "routed"), (5, "broadcast")],
)
def test_count(engine, visits, tmp_path, passes, exchange):
    flags = f"--passes={passes}", f"--exchange={exchange}"
    summary = result_of(engine, *count_command(visits.folder, tmp_path, *flags)[1:])
    assert check_result(tmp_path, visits.counts) == summary
    assert summary["passes"] == passes and exchange in ("auto", summary["exchange"])
    looked_up = run(FREQBEAM, "lookup", tmp_path, *visits.counts).stdout
    assert looked_up.splitlines() == [f"{key}\t{n}" for key, n in visits.counts.items()]


@pytest.mark.parametrize(("exchange", "against"), [("broadcast", False), ("routed", True)])
def test_dedup(engine, visits, others, tmp_path, exchange, against):
    flags = [f"--exchange={exchange}", "--write-dropped"]
    flags += [f"--against={others.folder}"] if against else []
    summary = result_of(engine, *job_command("dedup", visits.folder, tmp_path, *flags)[1:])
    kept = [row for row in first_of_each(visits.rows) if not (against and row[1] in others.counts)]
    assert read_rows(tmp_path, "records") == kept
    assert sorted(read_rows(tmp_path, "dropped") + kept) == sorted(visits.rows)
    assert (summary["kept"], summary["exchange"]) == (len(kept), exchange)


@pytest.mark.parametrize("exchange", ["broadcast", "routed"])
def test_filter(engine, visits, tmp_path, exchange):
    flags = f"--exchange={exchange}", "--min-count=2", "--max-count=50", "--count-column=n"
    result_of(engine, *job_command("filter", visits.folder, tmp_path, *flags)[1:])
    counted = [(visit, url, visits.counts[url]) for visit, url in visits.rows]
    kept = [(visit, url, str(count)) for visit, url, count in counted if 2 <= count <= 50]
    assert read_rows(tmp_path, "records") == kept


def rows_of(engine, command, rows, folder, *flags, prefix="records"):
    """What a command writes for these (visit, url) rows, with fingerprints of two bits."""
    source = folder / f"{len(list(folder.iterdir()))}.csv"
    with open(source, "w", newline="") as file:
        csv.writer(file).writerows([("visit", "url"), *rows])
    job = job_command(command, source, source.with_suffix(""), "--fingerprint-bits=2", *flags)
    result_of(engine, *job[1:], "--block-size=4k")
    return read_rows(source.with_suffix(""), prefix)


def phrases(seed, separator, size=400):
    chance = random.Random(seed)
    texts = (separator.join(f"w{chance.randrange(600)}" for _ in range(3)) for _ in range(size))
    return [(str(number % 7), text) for number, text in enumerate(texts)]


def test_count_by_group(engine, tmp_path):
    rows = [(group, text.split()[0]) for group, text in phrases(0, " ", size=2000)]
    found = rows_of(engine, "count", rows, tmp_path, "--by=visit", prefix="groups")
    groups = {group: Counter(url for its, url in rows if its == group) for group, _ in rows}
    figures = [(group, its.total(), len(its), f2_of(its)) for group, its in groups.items()]
    assert sorted(row[:4] for row in found) == [tuple(map(str, row)) for row in sorted(figures)]


def test_expressions(engine, tmp_path):
    rows = [(group, text.split()[0]) for group, text in phrases(0, " ", size=2000)]
    flags = "--where=visit >= 2", "--define=url=upper(url)", "--define=n=2 * visit", "--weight=n"
    expected = Counter()
    for visit, url in rows:
        if int(visit) >= 2:
            expected[url.upper()] += 2 * int(visit)
    found = rows_of(engine, "count", rows, tmp_path, *flags, prefix="counts")
    assert sorted(found) == sorted((url, str(count)) for url, count in expected.items())


def test_dedup_keeps_the_last_record_and_ids_for_a_later_job(engine, tmp_path):
    days = [[(group, text.split()[0]) for group, text in phrases(day, " ")] for day in (0, 1)]
    kept = rows_of(engine, "dedup", days[0], tmp_path, "--keep=last", "--keep-ids")
    assert kept == first_of_each(days[0][::-1])[::-1]
    known = {url for _, url in kept}
    new = rows_of(engine, "dedup", days[1], tmp_path, f"--against={tmp_path / '0'}")
    assert new == [row for row in first_of_each(days[1]) if row[1] not in known]


def test_dedup_of_lines(engine, tmp_path):
    rows, seen, kept = phrases(0, "\n"), set(), []
    for visit, text in rows:
        lines = [line for line in dict.fromkeys(text.split("\n")) if line not in seen]
        seen.update(lines)
        kept += [(visit, "\n".join(lines))] if lines else []
    assert rows_of(engine, "dedup", rows, tmp_path, "--unit=lines") == kept


def test_filter_by_overlap(engine, tmp_path):
    rows, known = phrases(0, " "), [f"w{number}" for number in range(100)]
    (tmp_path / "known.csv").write_text("\n".join(["url", *known]))
    flags = "--tokens=words", f"--against={tmp_path / 'known.csv'}", "--max-overlap=0"
    kept = [row for row in rows if not set(row[1].split()) & set(known)]
    assert rows_of(engine, "filter", rows, tmp_path, *flags) == kept


def test_sketch(engine, visits, tmp_path):
    sketch = "sketch", visits.folder, "--key=url", "--epsilon=0.05", SMALL_BLOCKS
    f2 = result_of(engine, *sketch, "--output", tmp_path / "there")["f2"]
    assert f2["low"] <= f2_of(visits.counts) <= f2["high"]
    run(FREQBEAM, *sketch, "--output", tmp_path / "here")
    assert (tmp_path / "there").read_bytes() == (tmp_path / "here").read_bytes()


@pytest.mark.parametrize("method", ["--exact", "--epsilon=0.05"])
def test_compare(engine, visits, others, method):
    a, b = visits.counts, others.counts
    command = "compare", visits.folder, others.folder, "--key=url", SMALL_BLOCKS, method
    found = result_of(engine, *command, *(["--top=5"] if method == "--exact" else []))
    truths = {
        "join_size": sum(a[key] * b[key] for key in a),
        "l2_distance": math.sqrt(sum((a[key] - b[key]) ** 2 for key in a | b)),
        "intersection": len(a & b),
        "union": len(a | b),
    }
    for name, truth in truths.items():
        assert found[name]["low"] <= truth <= found[name]["high"], name
        assert method != "--exact" or found[name]["low"] == found[name]["high"]
    if method == "--exact":
        moved = sorted(a | b, key=lambda key: (-abs(a[key] - b[key]), key))[:5]
        assert found["changes"] == [
            {"key": key, "before": a[key], "after": b[key]} for key in moved
        ]
        assert (found["new"], found["gone"]) == (len(b.keys() - a.keys()), len(a.keys() - b.keys()))


def test_nightly(engine, tmp_path):
    counts = write_visits(tmp_path / "logs/2026-03-01").counts
    config = tmp_path / "job.toml"
    config.write_text('input = "logs/{date}"\noutput = "counts/{date}"\nkey = ["url"]\n')
    (day,) = result_of(engine, "nightly", "--config", config, "--date=2026-03-01")["days"]
    check_summary(tmp_path / "counts/2026-03-01", counts)
    assert day["rolling"]["f2"]["low"] <= f2_of(counts) <= day["rolling"]["f2"]["high"]


def test_a_failed_job_is_one_line_and_leaves_nothing(engine, tmp_path):
    source = tmp_path / "torn.csv"
    source.write_text("visit,url\n" + "1,/\n" * 100_000 + '2,"never closed\n')
    failed = run(*count_command(source, tmp_path / "out", *engine.flags), status=1)
    _submitted, error = failed.stderr.splitlines()
    assert re.match(r"freqbeam: error: job \S+ is FAILED: .*torn\.csv, line 100002", error)
    assert not (tmp_path / "out").exists()
