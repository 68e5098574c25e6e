"""Five days of logs with a gap, an empty day and a late file, against DuckDB."""

import json
import random

import duckdb
import pytest
from harness import freqbeam, write_lines

from freqbeam.pipelines.launch.runner import Runner

CONFIG = 'input = "logs/{date}"\noutput = "counts/{date}"\nkey = "user"\ntop = 4\n'


class Job:
    def __init__(self, folder, monkeypatch):
        self.folder, self.pipelines = folder, 0
        self.database = duckdb.connect()
        self.database.execute("CREATE TABLE logs (day INT, user TEXT, country TEXT, visit TEXT)")
        run = Runner.run

        def counting(*args, **options):
            self.pipelines += 1
            return run(*args, **options)

        monkeypatch.setattr(Runner, "run", counting)

    def log(self, day, name, records):
        rng = random.Random(f"{day} {name}")
        users = [None, *(f"u{n}" for n in range(10 * day, 10 * day + 60))]
        rows = [
            {"user": rng.choice(users), "country": rng.choice("abc"), "visit": f"{day}{name}{n:03}"}
            for n in range(records)
        ]
        path = self.folder / f"logs/2026-03-0{day}/{name}.jsonl"
        write_lines(path, map(json.dumps, rows))
        if rows:
            self.database.execute(f"INSERT INTO logs SELECT {day}, * FROM read_json('{path}')")

    def run(self, first, last, config):
        """The exit status, and the outcomes by the day of the month."""
        (self.folder / "job.toml").write_text(CONFIG + config)
        dates = f"--date=2026-03-0{first}", f"--until=2026-03-0{last}"
        outcome = freqbeam("nightly", "--config", self.folder / "job.toml", *dates, "--json")
        found = json.loads(outcome.out)
        return outcome.status, {int(d["date"][-2:]): d for d in found["earlier"] + found["days"]}

    def rows(self, query):
        return self.database.execute(query).fetchall()

    def changes(self, before, after):
        rows = self.rows(
            f"SELECT user, count() FILTER (day = {before}) a, count() FILTER (day = {after}) b "
            "FROM logs GROUP BY user HAVING a != b "
            "ORDER BY abs(a - b) DESC, user NULLS LAST LIMIT 4"
        )
        return [dict(zip(("key", "before", "after"), row, strict=True)) for row in rows]

    def window_keys(self, first, last):
        users = "SELECT DISTINCT user FROM logs WHERE day"
        new = f"{users} = {last} EXCEPT {users} BETWEEN {first} AND {last - 1}"
        return len(self.rows(f"{users} BETWEEN {first} AND {last}")), len(self.rows(new))


@pytest.fixture
def job(tmp_path, monkeypatch):
    return Job(tmp_path, monkeypatch)


def test_the_outage_is_noticed_and_the_late_file_is_counted(job):
    config = "rolling_exact = true\nwindow_days = 5\nlookback_days = 4\n[alert]\nrecords = 0.5"
    for day, records in {1: 100, 2: 100, 4: 0, 5: 300}.items():
        job.log(day, "a", records)
    status, days = job.run(5, 5, config)
    assert status == 3
    alerts = {day: outcome["alerts"] for day, outcome in days.items()}
    assert alerts == {1: [], 2: [], 4: ["empty", "records"], 5: ["records"]}
    assert (days[4]["change"], days[4]["changes"]) == (None, job.changes(2, 4))
    assert days[5]["change"]["records"] == 300  # from the day before, empty as it is
    assert days[5]["baseline"]["date"] == "2026-03-02"
    assert days[5]["baseline"]["relative"]["records"] == 2
    assert days[5]["changes"] == job.changes(2, 5)
    for day, outcome in days.items():
        assert (outcome["rolling"]["distinct"], outcome["new_keys"]) == job.window_keys(1, day)

    job.pipelines = 0
    assert job.run(5, 5, config) == (3, {5: days[5] | {"status": "skipped"}})
    assert job.pipelines == 0

    job.log(2, "late", 900)
    _, later = job.run(5, 5, config)
    assert (later[2]["records"], later[5]["status"]) == (1000, "skipped")
    assert later[5]["changes"] == job.changes(2, 5) != days[5]["changes"]
    assert (later[5]["rolling"]["distinct"], later[5]["new_keys"]) == job.window_keys(1, 5)
    assert later[5]["new_keys"] != days[5]["new_keys"]


def test_an_empty_day_alerts_with_no_threshold_and_no_day_before(job):
    job.log(2, "a", 0)
    status, days = job.run(2, 2, "")
    assert (status, days[2]["alerts"], days[2]["baseline"]) == (3, ["empty"], None)
    job.log(1, "a", 10)
    assert job.run(1, 2, "[alert]\nempty = false\nrecords = 0.5")[0] == 0


@pytest.mark.parametrize(
    ("lossy", "cause"), [("min_count = 2", "leaves out rare keys"), ('format = "none"', "no rows")]
)
def test_a_day_that_lacks_rows_gives_no_figure_in_place_of_a_wrong_one(job, lossy, cause):
    job.log(1, "a", 100)
    job.log(2, "a", 300)
    job.run(1, 1, lossy)
    status, days = job.run(2, 2, "rolling_exact = true\n[alert]\nrecords = 0.5")
    day = days[2]
    assert (status, day["changes"], day["new_keys"], day["rolling"]["distinct"]) == (3, *[None] * 3)
    assert [cause in note for note in day["notes"]] == [True, True]


def test_groups_and_first_seen_records_follow_a_late_file(job):
    config = 'by = "country"\nformat = "parquet"\nlookback_days = 3\n[dedup]\noutput = "new/{date}"'

    def check_first_seen(days):
        firsts = "SELECT min(visit) AS first FROM logs GROUP BY user"
        for day in days:
            kept = f"SELECT visit FROM read_json('{job.folder}/new/2026-03-0{day}/records-*')"
            expected = job.rows(f"{firsts} HAVING min(day) = {day} ORDER BY first")
            assert job.rows(kept) == expected != []

    for day, records in {1: 30, 2: 0, 4: 60}.items():
        job.log(day, "a", records)
    _, days = job.run(4, 4, config)
    check_first_seen([1, 4])

    job.log(1, "late", 60)
    _, later = job.run(4, 4, config)
    statuses = [one["status"] for one in (later[4], later[4]["by"], later[4]["dedup"])]
    assert statuses == ["skipped", "skipped", "counted"]
    assert later[4]["dedup"]["kept"] < days[4]["dedup"]["kept"]
    check_first_seen([1, 4])
    files = later[1]["by"]["output"] + "/groups-*.parquet"
    groups = f"""SELECT country, records, "distinct" FROM read_parquet('{files}')"""
    by_country = "SELECT country, count(), count(DISTINCT user) FROM logs WHERE day = 1 GROUP BY 1"
    assert sorted(job.rows(groups)) == sorted(job.rows(by_country))

    for path in job.folder.glob("new/*/records-*"):
        path.unlink()
    job.log(5, "a", 60)
    assert list(job.run(5, 5, config)[1]) == [5]
    check_first_seen([5])
    total = freqbeam("count", job.folder / "counts", "--weight=count", "--json")
    assert json.loads(total.out)["records"] == 210


def test_expressions_reach_each_job_and_redo_only_what_uses_them(job):
    def run(day, where="country <> 'a'", region="upper(country)", person="lower(user)"):
        config = (
            f'where = "{where}"\nby = "region"\ndefine = {{region = "{region}"}}\n'
            f'[dedup]\noutput = "new/{{date}}"\nkey = "person"\ndefine = {{person = "{person}"}}'
        )
        return job.run(day, day, config)[1][day]

    def statuses(day):
        return [result["status"] for result in (day, day["by"], day["dedup"])]

    job.log(1, "a", 40)
    job.log(2, "a", 40)
    day = run(1)
    query = "SELECT count(), count(DISTINCT country), count(DISTINCT ifnull(user, '')) FROM logs"
    expected = job.rows(f"{query} WHERE day = 1 AND country <> 'a'")
    assert [(day["records"], day["by"]["groups"], day["dedup"]["kept"])] == expected
    assert not any("nothing uses" in path.read_text() for path in job.folder.rglob("summary.json"))
    assert statuses(run(1, region="country")) == ["skipped", "counted", "skipped"]

    refused = run(2, where="true", person="upper(user)")
    assert "person=upper(user); and person=lower(user)" in refused["error"]
    day = run(2, where="true")
    assert (day["records"], day["baseline"]) == (40, None)
