"""Files that released versions wrote must open in every later one. Never regenerate them."""

import hashlib
import json
import shutil
from collections import Counter
from itertools import pairwise
from pathlib import Path

import pytest
from harness import error_of, freqbeam, read_counts, result_of, write_lines
from record_support import files_of, lines_of, rows_of

from freqbeam.algorithms import F2Sketch, SetSketch
from freqbeam.pipelines import load_sketch, open_table

FIXTURES = Path(__file__).parent / "fixtures"
# What every stored result counted: key k, from 0 to 299, occurs 1 + 1000 // (k + 1) times.
COUNTS = {f"key {k}": 1 + 1000 // (k + 1) for k in range(300)} | {None: 2**40, "": 3}


@pytest.mark.parametrize("name", ["v1/two-passes", "v1/tree"])
def test_a_stored_result_opens_whole(tmp_path, name):
    folder = FIXTURES / name
    table = open_table(folder)
    assert table.counts(COUNTS).tolist() == list(COUNTS.values())
    assert (
        table.statistics.f2 == result_of("info", folder)["f2"] == sum(c**2 for c in COUNTS.values())
    )
    assert read_counts(folder) == COUNTS
    assert freqbeam("report", folder, "--output", tmp_path / "page.html").status == 0
    result_of("count", folder, "--key", "k", "--weight", "count", "--output", tmp_path / "again")
    assert read_counts(tmp_path / "again") == COUNTS


# Between them, they hold every code of a run. The name gives the protocol, if any, and epsilon.
SKETCHES = ["f2_0.5", "f2_0.25", "f2_0.01", "f2_1e-12", "auto_0.5", "low-error_0.1", "1_0.5"]


def sketch_for(name):
    protocol, epsilon = name.split("_")
    if protocol != "f2":
        return SetSketch.of(range(3000), epsilon=float(epsilon), seed=7, protocol=protocol)
    keys = [*range(1500), None] if float(epsilon) > 0.1 else [*range(100), None] * 20
    return F2Sketch.of(keys, epsilon=float(epsilon), seed=7)


@pytest.mark.parametrize("name", SKETCHES)
def test_a_stored_sketch_fits_one_made_today(name):
    path = FIXTURES / f"v1/sketches/{name}.fqs"
    stored, fresh = load_sketch(path), sketch_for(name)
    assert stored.merge(fresh) == fresh.merge(fresh)
    if isinstance(fresh, F2Sketch):
        assert (stored.f2(), stored.l2_distance(fresh).estimate) == (fresh.f2(), 0)
    else:
        assert (stored.distinct(), stored.overlap(fresh).jaccard.estimate) == (fresh.distinct(), 1)
    assert result_of("info", path)["seed"] == 7


def test_stored_records_open_whole_and_serve_as_a_reference(tmp_path):
    folder = FIXTURES / "v1/dedup"
    summary = result_of("info", folder)
    assert (summary["kept"], summary["removed"]["duplicate"]) == (7, 13)
    assert freqbeam("report", folder, "--output", tmp_path / "page.html").status == 0
    result_of("count", folder, "--key", "user", "--weight", "visits", "--output", tmp_path / "sum")
    assert read_counts(tmp_path / "sum") == Counter(f"u{visit % 7}" for visit in range(20))
    today = write_lines(tmp_path / "today.csv", ["user,url", "u6,/a", "u7,/b"])
    kept = freqbeam("dedup", today, "--key", "user", "--against", folder, "--output", "-")
    assert kept.out == "user,url\nu7,/b\n"


# What the result and the sketch with key rules were made from, and how.
TEXT = ["The cat saw the Cat", "the cat sat", "A dog saw THE CAT"]
RULES = ["--lower", "--tokens", "words", "--ngrams", 2]
BIGRAMS = Counter(" ".join(pair) for line in TEXT for pair in pairwise(line.lower().split()))


def test_a_stored_result_keeps_its_key_rules(tmp_path):
    folder = FIXTURES / "v1/key-rules"
    assert read_counts(folder) == BIGRAMS
    assert freqbeam("lookup", folder, "THE Cat").out.endswith("\t4\n")
    text = write_lines(tmp_path / "text.txt", TEXT)
    result_of("count", text, *RULES, "--output", tmp_path / "today")
    result_of(
        "count", folder, tmp_path / "today", "--weight", "count", "--output", tmp_path / "all"
    )
    assert read_counts(tmp_path / "all") == BIGRAMS + BIGRAMS


def test_a_stored_sketch_with_key_rules_merges_with_one_made_today(tmp_path):
    text, today = write_lines(tmp_path / "text.txt", TEXT), tmp_path / "today.fqs"
    result_of("sketch", text, *RULES, "--seed", 7, "--epsilon", 0.1, "--output", today)
    stored = FIXTURES / "v1/sketches/key-rules.fqs"
    merged = result_of("merge", stored, today, "--output", tmp_path / "both.fqs")
    assert merged["f2"]["estimate"] == sum((2 * count) ** 2 for count in BIGRAMS.values())


def test_a_stored_nightly_day_is_compared_with_the_next(tmp_path):
    counts = Counter({f"page {k}": 1 + 30 // (k + 1) for k in range(30)})
    shutil.copytree(FIXTURES / "v1/nightly", tmp_path / "nightly")
    assert read_counts(tmp_path / "nightly/2026-03-01") == counts
    write_lines(tmp_path / "logs/2026-03-02.txt", [*counts.elements(), "new page"])
    job = tmp_path / "job.toml"
    job.write_text('input = "logs/{date}.txt"\noutput = "nightly/{date}"\n')
    (day,) = result_of("nightly", "--config", job, "--date", "2026-03-02")["days"]
    assert (day["change"]["distinct"], day["change"]["f2"]) == (1, 1)
    assert day["change"]["l2_distance"]["estimate"] == 1


def test_stored_ids_serve_as_a_reference(tmp_path):
    today = write_lines(tmp_path / "today.csv", ["user,url", "u6,/a", "u7,/b"])
    against = "--against", FIXTURES / "v1/kept-ids"
    kept = freqbeam("dedup", today, "--key", "user", *against, "--output", "-", "--json")
    assert kept.out == "user,url\nu7,/b\n"
    assert json.loads(kept.err)["seed"] == 7, "it was taken from the ids"


# The input of the results below, unless a test says otherwise.
VISITS = [
    {"user": f"u{n % 7}", "country": None if n % 10 == 9 else "abc"[n % 3]} for n in range(20)
]
USERS = Counter(visit["user"] for visit in VISITS)


@pytest.fixture
def visits(tmp_path):
    return write_lines(tmp_path / "visits.jsonl", map(json.dumps, VISITS))


def result_folders():
    folders = (path.parent for path in FIXTURES.rglob("summary.json"))
    names = (folder.relative_to(FIXTURES).as_posix() for folder in folders)
    return sorted(name for name in names if ".freqbeam-staging" not in name)


@pytest.mark.parametrize("name", result_folders())
def test_every_stored_result_is_whole_and_has_a_page(tmp_path, name):
    stored = json.loads((FIXTURES / name / "summary.json").read_text())
    assert result_of("info", FIXTURES / name).items() >= stored.items()
    assert freqbeam("report", FIXTURES / name, "--output", tmp_path / "page.html").status == 0


@pytest.mark.parametrize("name", ["no-rows", "written-table", "profile/user"])
def test_stored_tables_give_their_counts(name):
    assert open_table(FIXTURES / "v1" / name).counts(USERS).tolist() == list(USERS.values())


def test_a_table_that_a_pipeline_wrote_keeps_its_key_rules():
    assert open_table(FIXTURES / "v1/written-table").count("U0") == USERS["u0"]


def test_stored_keys_of_two_columns_keep_their_nulls():
    pairs = Counter((visit["user"], visit["country"]) for visit in VISITS)
    folder = FIXTURES / "v1/one-pass-pairs"
    assert open_table(folder).counts(list(pairs)).tolist() == list(pairs.values())
    again = result_of("count", folder, "--weight", "count", "--top", 100)
    assert {tuple(top["key"]): top["count"] for top in again["top_keys"]} == pairs


def test_a_stored_profile_has_each_column():
    for column in ("user", "country"):
        expected = Counter(visit[column] for visit in VISITS)
        assert read_counts(FIXTURES / "v1/profile" / column) == expected


def test_stored_groups_can_be_read_as_input():
    found = result_of("count", FIXTURES / "v1/groups", "--key", "country", "--weight", "distinct")
    pairs = {(visit["country"], visit["user"]) for visit in VISITS}
    expected = Counter(country for country, _ in pairs)
    assert {top["key"]: top["count"] for top in found["top_keys"]} == expected


def test_stored_filtered_and_malformed_records_stay_apart():
    frequent = [visit | {"visits": 3} for visit in VISITS if USERS[visit["user"]] == 3]
    assert rows_of(FIXTURES / "v1/filter") == frequent
    found = result_of("count", FIXTURES / "v1/malformed", "--weight", "count")
    assert found["top_keys"] == [{"key": "a", "count": 1}]


def test_a_stored_sketch_of_a_column_fits_one_made_today(tmp_path, visits):
    today, stored = tmp_path / "today.fqs", FIXTURES / "v1/sketches/key-column.fqs"
    result_of("sketch", visits, "--key", "user", "--epsilon", 0.1, "--output", today)
    assert load_sketch(stored).l2_distance(load_sketch(today)).estimate == 0


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("whole-record-ids", ()),
        ("typed-ids", ()),  # of integers, floats, booleans, dates, times, decimals, bytes and null
        ("unit-ids", ("--key", "text", "--unit", "lines", "--lower")),
    ],
)
def test_stored_ids_still_match_the_records_that_they_came_from(tmp_path, name, flags):
    history = shutil.copytree(FIXTURES / "v1" / name, tmp_path / "history")
    (records,) = files_of(history)
    moved = records.rename(tmp_path / f"input{records.suffix}")
    found = result_of("dedup", moved, *flags, "--against", history, "--output", tmp_path / "out")
    assert found["kept"] == 0 < found["records"]


OLD_SPELLING = "keys are in version 1 of the spelling"


def without_records(folder):
    for records in folder.rglob("records-*"):
        records.unlink()
    return folder


def test_ids_of_json_in_its_first_spelling_serve_and_can_be_renewed(tmp_path):
    history = shutil.copytree(FIXTURES / "v1/except-ids", tmp_path / "history")
    renewed, second = tmp_path / "renewed", tmp_path / "second"
    except_id = "--except", "id"
    result_of("dedup", history, *except_id, "--keep-ids", "--output", renewed)
    escaped = r'{"text": "\u00e9", "id": 3}'
    today = write_lines(tmp_path / "in.jsonl", [escaped, '{"text": "b", "id": 4}'])
    job = "dedup", today, *except_id, "--against"

    run = freqbeam(*job, without_records(history), "--keep-ids", "--output", second)
    assert lines_of(second) == [escaped] and OLD_SPELLING in run.err
    run = freqbeam(*job, history, "--against", without_records(second), "--output", "-")
    assert (run.status, run.out) == (0, "")

    run = freqbeam(*job, without_records(renewed), "--output", "-")
    assert (run.status, run.out) == (0, "") and OLD_SPELLING not in run.err
    mixed = error_of(*job, history, "--against", renewed, "--output", "-")
    assert "differ in the version of the spelling" in mixed


def test_ids_of_paragraphs_in_their_first_spelling_match_what_they_came_from(tmp_path):
    history = without_records(shutil.copytree(FIXTURES / "v1/paragraph-ids", tmp_path / "history"))
    today = write_lines(tmp_path / "in.jsonl", [json.dumps({"text": "a\r\nb\n\nc\nd\n\ne"})])
    run = freqbeam(
        "dedup",
        today,
        "--key",
        "text",
        "--unit",
        "paragraphs",
        "--against",
        history,
        "--output",
        "-",
    )
    assert run.out == '{"text": "e"}\n' and OLD_SPELLING in run.err


def test_a_sketch_like_one_of_json_in_its_first_spelling_has_that_spelling(tmp_path):
    old = FIXTURES / "v1/nightly-json/counts/2026-03-01"
    (old,) = old.glob("*.fqs")
    source = FIXTURES / "v1/nightly-json/logs/2026-03-01.jsonl"
    like, new = tmp_path / "like.fqs", tmp_path / "new.fqs"
    assert OLD_SPELLING in freqbeam("sketch", source, "--like", old, "--output", like).err
    assert load_sketch(old).l2_distance(load_sketch(like)).estimate == 0

    result_of("sketch", source, "--except", "id", "--output", new)
    merged = freqbeam("merge", new, old, "--output", tmp_path / "both.fqs")
    assert "still compared JSON as it was written" in merged.err
    assert load_sketch(tmp_path / "both.fqs").settings.rules.has_old_spelling


def test_a_nightly_job_of_json_in_its_first_spelling_goes_on(tmp_path):
    job = without_records(shutil.copytree(FIXTURES / "v1/nightly-json", tmp_path / "job"))
    log = (job / "logs/2026-03-01.jsonl").rename(job / "logs/2026-03-02.jsonl")
    log.write_text(log.read_text() + '{"id": 5, "text": "new"}\n')
    run = freqbeam("nightly", "--config", job / "job.toml", "--date", "2026-03-02", "--json")
    assert lines_of(job / "fresh/2026-03-02") == ['{"id": 5, "text": "new"}']
    (day,) = json.loads(run.out)["days"]
    assert (day["rolling"]["distinct"], day["new_keys"]) == (5, 1)
    assert OLD_SPELLING in run.err


@pytest.mark.parametrize(
    ("name", "flag", "published"),
    [("killed-before-commit", "--key", "old"), ("killed-after-commit", "--each", "new")],
)
def test_what_a_killed_run_left_is_usable_and_is_cleared(tmp_path, name, flag, published):
    """Each run was replacing the key "old" by "new", file by file."""
    folder = shutil.copytree(FIXTURES / "v1" / name, tmp_path / "out")
    summary = result_of("info", folder)
    (top,) = (summary["columns"]["k"] if flag == "--each" else summary)["top_keys"]
    assert top["key"] == published

    source = write_lines(tmp_path / "in.csv", ["k", "newest"])
    summary = result_of("count", source, flag, "k", "--output", folder, "--overwrite")
    listed = {name for names in summary["files"].values() for name in names}
    left = {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}
    assert left == {"summary.json", *listed}


@pytest.fixture
def nightly_job(tmp_path):
    """Two stored days, with groups, first-seen records and an alert, as if they were run here."""
    job = shutil.copytree(FIXTURES / "v1/nightly-job", tmp_path / "job")
    for path in job.rglob("summary.json"):
        summary = json.loads(path.read_text())
        log = job / f"logs/{summary['nightly']['date']}.csv"
        listing = [[str(log), log.stat().st_size, log.stat().st_mtime_ns, False]]
        summary["input"]["fingerprint"] = hashlib.sha256(json.dumps(listing).encode()).hexdigest()
        path.write_text(json.dumps(summary))
    return job


def test_a_stored_nightly_job_goes_on(nightly_job):
    for records in nightly_job.glob("fresh/*/records-*"):
        records.unlink()
    write_lines(
        nightly_job / "logs/2026-03-03.csv", ["user,country", "ADA,fr", "di,de", "ed,fr", "ed,de"]
    )
    dates = "--date", "2026-03-01", "--until", "2026-03-03"
    outcome = freqbeam("nightly", "--config", nightly_job / "job.toml", *dates, "--json")
    first, second, third = json.loads(outcome.out)["days"]
    for day in (first, second):
        assert [part["status"] for part in (day, day["by"], day["dedup"])] == ["skipped"] * 3
    assert (outcome.status, second["alerts"]) == (3, ["records"])
    assert second["changes"][0] == {"key": "cy", "before": 0, "after": 3}
    assert (third["rolling"]["distinct"], third["new_keys"]) == (5, 1)
    assert lines_of(nightly_job / "fresh/2026-03-03") == ["user,country", "ed,fr"]


def test_a_stored_nightly_job_keeps_its_alert_on_the_page(tmp_path):
    page = tmp_path / "page.html"
    assert freqbeam("report", FIXTURES / "v1/nightly-job/counts", "--output", page).status == 0
    assert "2026-03-02: past the threshold for records" in page.read_text()
    assert "the keys that moved most" in page.read_text()
