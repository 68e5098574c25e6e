import collections
import datetime
import json
import math
import shutil
from pathlib import Path

import pytest
from harness import error_of, freqbeam, line_counts, read_counts, result_of, write_lines
from record_support import lines_of
from workloads import keys_of

from freqbeam.pipelines.nightly.config import NightlyConfig
from freqbeam.transforms.engine.passes import partition_steps

CONFIG = 'input = "logs/{date:%Y/%m/%d}/*.txt"\noutput = "counts/{date}"\n'
DAYS = {day: keys_of("uniform", 400 * day, seed=day) for day in (1, 2, 3)}


@pytest.fixture
def nightly(tmp_path):
    """Writes three days of input, and gives the command for a config."""
    for day, keys in DAYS.items():
        write_lines(tmp_path / f"logs/2026/03/{day:02}/a.txt", keys)

    def command(first, last=None, *, config=""):
        (tmp_path / "job.toml").write_text(CONFIG + config)
        dates = "--date", f"2026-03-{first:02}", "--until", f"2026-03-{last or first:02}"
        return "nightly", "--config", tmp_path / "job.toml", *dates

    return command


def statuses(*command):
    return [day["status"] for day in json.loads(freqbeam(*command, "--json").out)["days"]]


def test_a_backfill_counts_sketches_and_compares_each_day(tmp_path, nightly):
    first, _, third = result_of(*nightly(1, 3, config="window_days = 2"))["days"]
    today, yesterday = line_counts(DAYS[3]), line_counts(DAYS[2])
    assert read_counts(tmp_path / "counts/2026-03-03") == today

    def f2(counts):
        return sum(count**2 for count in counts.values())

    rolling, change = third["rolling"], third["change"]
    assert rolling["days"] == ["2026-03-02", "2026-03-03"]
    assert rolling["f2"]["low"] <= f2(today + yesterday) <= rolling["f2"]["high"]
    assert rolling["f2"]["high"] < 1.03 * rolling["f2"]["low"]
    assert change["distinct"] == len(today) - len(yesterday)
    assert change["f2"] == f2(today) - f2(yesterday)
    difference = collections.Counter(today)
    difference.subtract(yesterday)
    assert change["l2_distance"]["estimate"] == pytest.approx(math.sqrt(f2(difference)), rel=0.01)
    assert (first["change"], first["rolling"]["missing"]) == (None, ["2026-02-28"])

    result_of("sketch", tmp_path / "logs/2026/03/03", "--epsilon", 0.01, "--output", tmp_path / "s")
    (stored,) = tmp_path.glob("counts/2026-03-03/sketch-*")
    assert stored.read_bytes() == (tmp_path / "s").read_bytes()


def test_a_finished_day_is_skipped_until_something_changes(tmp_path, nightly):
    assert statuses(*nightly(1, 2)) == ["counted", "counted"]
    assert statuses(*nightly(1, 2)) == ["skipped", "skipped"]
    write_lines(tmp_path / "logs/2026/03/01/late.txt", ["late"])
    next(tmp_path.glob("counts/2026-03-02/table-*")).unlink()
    assert statuses(*nightly(1, 2)) == ["counted", "counted"]
    assert read_counts(tmp_path / "counts/2026-03-01")["late"] == 1
    (day,) = result_of(*nightly(2, config="epsilon = 0.1"))["days"]
    assert (day["status"], day["change"]) == ("counted", None)


def test_each_count_draws_a_seed_unless_the_config_has_one(tmp_path, nightly):
    def seeds():
        return [result_of("info", day)["seed"] for day in sorted(tmp_path.glob("counts/*"))]

    result_of(*nightly(1, 2))
    assert len({0, *seeds()}) == 3
    _, second = result_of(*nightly(1, 2, config="seed = 5"))["days"]
    assert (seeds(), len(second["rolling"]["days"])) == ([5, 5], 2)


def test_a_day_of_the_first_release_is_still_current(tmp_path, nightly):
    released = Path(__file__).parents[2] / "fixtures/v1/nightly/2026-03-01"
    result_of(*nightly(1))
    fingerprint = result_of("info", tmp_path / "counts/2026-03-01")["input"]["fingerprint"]
    shutil.rmtree(tmp_path / "counts")
    path = shutil.copytree(released, tmp_path / "counts/2026-03-01") / "summary.json"
    summary = json.loads(path.read_text())
    summary["input"]["fingerprint"] = fingerprint  # it hashes paths and times, which differ here
    path.write_text(json.dumps(summary))
    first, second = result_of(*nightly(1, 2, config="rolling_exact = true"))["days"]
    assert (first["status"], second["rolling"]["days"]) == ("skipped", ["2026-03-01", "2026-03-02"])
    assert second["rolling"]["distinct"] == 30 + len(set(DAYS[2]))


def test_a_late_file_is_reported_or_counted(tmp_path, nightly):
    result_of(*nightly(1))
    write_lines(tmp_path / "logs/2026/03/01/late.txt", ["late"])
    outcome = freqbeam(*nightly(3), "--json")
    assert json.loads(outcome.out)["days"][0]["rolling"]["stale"] == ["2026-03-01"]
    assert "the input of 2026-03-01 has changed" in outcome.err

    found = result_of(*nightly(3, config="lookback_days = 5"))
    assert [day["date"] for day in found["earlier"]] == ["2026-03-01", "2026-03-02"]
    assert read_counts(tmp_path / "counts/2026-03-01")["late"] == 1
    (day,) = found["days"]
    assert (day["status"], day["rolling"]["stale"], day["notes"]) == ("skipped", [], [])

    shutil.rmtree(tmp_path / "logs/2026/03/01")
    assert result_of(*nightly(3, config="lookback_days = 5")) == found | {"earlier": []}
    (tmp_path / "logs/2026/03/02/b.txt").write_bytes(b"caf\xe9\n")
    failed = freqbeam(*nightly(3, config="lookback_days = 5"))
    assert failed.status == 1 and "error: 2026-03-02" in failed.err


def test_a_failed_day_is_redone_and_does_not_stop_the_others(tmp_path, nightly):
    broken = tmp_path / "logs/2026/03/02/b.txt"
    broken.write_bytes(b"caf\xe9\n")
    assert statuses(*nightly(2, 4)) == ["failed", "counted", "failed"]
    outcome = freqbeam(*nightly(4))
    assert outcome.status == 1 and "2026/03/04" in outcome.err
    assert 'encoding = "cp1252"' in freqbeam(*nightly(2)).err
    broken.unlink()
    assert statuses(*nightly(2, 3)) == ["counted", "skipped"]


@pytest.mark.parametrize(("limit", "status"), [(0.5, 3), (5, 0)])
def test_an_alert_has_its_own_status(nightly, limit, status):
    outcome = freqbeam(*nightly(1, 2, config=f"[alert]\ndistinct = {limit}"))
    assert (outcome.status, "ALERT" in outcome.out) == (status, status == 3)


def test_a_run_that_is_overtaken_leaves_the_day_whole(tmp_path, monkeypatch, nightly):
    start, rivals = partition_steps.first_cells, []

    def let_another_run_finish(*args):
        if not rivals:
            rivals.append("running")
            rivals[:] = statuses(*nightly(1))
        return start(*args)

    monkeypatch.setattr(partition_steps, "first_cells", let_another_run_finish)
    assert (statuses(*nightly(1)), rivals) == (["skipped"], ["counted"])
    assert read_counts(tmp_path / "counts/2026-03-01") == line_counts(DAYS[1])


def test_a_result_of_count_is_not_replaced_unasked(tmp_path, nightly):
    result_of("count", tmp_path / "logs/2026/03/02", "--output", tmp_path / "counts/2026-03-01")
    assert "--overwrite" in freqbeam(*nightly(1)).err
    assert statuses(*nightly(1), "--overwrite") == ["counted"]


def test_the_options_of_count_and_dedup_are_keys_of_the_config(tmp_path, nightly):
    config = 'sort = "count"\nlimit = 1\n[dedup]\noutput = "new/{date}"\nwrite_dropped = true'
    assert statuses(*nightly(1, config=config)) == ["counted"]
    most = max(line_counts(DAYS[1]).values())
    assert list(read_counts(tmp_path / "counts/2026-03-01").values()) == [most]
    dropped = lines_of(tmp_path / "new/2026-03-01", "dropped")
    assert len(dropped) == len(DAYS[1]) - len(set(DAYS[1])) > 0


def test_a_day_is_redone_only_for_settings_that_decide_what_it_stores(tmp_path):
    def digests(text):
        (tmp_path / "job.toml").write_text(f'{CONFIG}{text}\n[dedup]\noutput = "new/{{date}}"')
        config = NightlyConfig.load(str(tmp_path / "job.toml"))
        return config.jobs.count_digest(config.sketch_settings), config.jobs.dedup_digest()

    assert digests("") == digests('exchange = "routed"\ntop = 10\nlookback_days = 2')
    assert digests("lower = true") == digests("[reading]\nlower = true") != digests("")
    assert digests("limit = 5")[0] != digests("")[0]


def test_a_config_has_the_digests_that_the_first_release_gave_it(tmp_path):
    (tmp_path / "job.toml").write_text(
        f'{CONFIG}key = "a"\nweight = "w"\nby = "g"\nformat = "csv"\nmin_count = 2\ntop = 3\n'
        'passes = 3\nexchange = "routed"\nepsilon = 0.1\nconfidence = 0.9\nseed = 5\n'
        '[reading]\nlower = true\nformat = "csv"\nblock_size = 1000\nheader = true\n'
        'normalize = "nfc"\n[dedup]\noutput = "new/{date}"\nkey = ["x"]\nsqueeze = true'
    )
    config = NightlyConfig.load(str(tmp_path / "job.toml"))
    jobs, sketch = config.jobs, config.sketch_settings
    digests = [jobs.count_digest(sketch), jobs.group_digest(sketch), jobs.dedup_digest()]
    assert digests == ["5398d7e9c6cbcc19", "b4ef8b217bfcc719", "7b2eda896a76eb1b"]


def test_yesterday_is_reckoned_in_the_time_zone(tmp_path):
    now = datetime.datetime(2026, 3, 2, 23, 30, tzinfo=datetime.UTC)
    for zone, day in {"UTC": 1, "Asia/Tokyo": 2}.items():
        (tmp_path / "job.toml").write_text(f'{CONFIG}timezone = "{zone}"')
        assert NightlyConfig.load(str(tmp_path / "job.toml")).yesterday(now).day == day


@pytest.mark.parametrize(
    ("config", "named"),
    [
        (CONFIG + "epsilom = 0.1", "epsilom is not among the keys; did you mean epsilon?"),
        (CONFIG + 'epsilon = "small"', "epsilon must be above 0"),
        (CONFIG + "passes = 4", "passes must be 1, 2 or an odd"),
        (CONFIG + 'timezone = "Mars/Olympus"', "timezone must be"),
        (CONFIG + "alert = 1", "alert must be a table"),
        (CONFIG + "[alert]\nf2 = -1", "[alert] f2 must be"),
        (CONFIG + '[reading]\nencoding = "klingon"', "[reading] encoding 'klingon'"),
        (CONFIG + "lower = true\n[reading]\nlower = true", "lower is given twice"),
        (CONFIG + "spreadsheet_safe = true", 'spreadsheet_safe needs format = "csv"'),
        (CONFIG + 'beam_flags = ["--runer=X"]', "beam_flags: --runer"),
        (CONFIG + "lookback_days = -1", "lookback_days must be an integer"),
        (CONFIG + "rolling_exact = true\nmin_count = 2", "rolling_exact needs a row"),
        (CONFIG + '[dedup]\nkey = "id"', "[dedup] output is missing"),
        (CONFIG + '[dedup]\noutput = "fresh"', "[dedup] output needs {date}"),
        (CONFIG + '[dedup]\noutput = "counts/{date}"', "[dedup] output must differ"),
        (CONFIG + '[dedup]\noutput = "{date}"\nngrams = 2', "[dedup] ngrams needs [dedup] tokens"),
        (CONFIG + '[dedup]\noutput = "{date}"\nagainst = "x"', "[dedup] against is not among"),
        (CONFIG + 'where = "random() < 0.5"', "where cannot be 'random() < 0.5'"),
        (CONFIG + '[dedup]\noutput = "{date}"\ndefine = {a = "now()"}', "[dedup] define 'a'"),
        (CONFIG + "key = \n", "line 3"),
        ('input = "{date}"', "output is missing"),
        ('input = "{date}"\noutput = "{date:%m}"', "output needs {date}"),
        ('input = "logs"\noutput = "{date}"', "input needs {date}"),
    ],
)
def test_a_mistake_in_the_config_names_its_key(tmp_path, config, named):
    (tmp_path / "job.toml").write_text(config)
    assert named in error_of("nightly", "--config", tmp_path / "job.toml", status=2)
