"""What a night says about an outage and the days after it."""

import datetime
import json
from types import SimpleNamespace

import pytest
from harness import freqbeam, write_lines

from freqbeam.algorithms import F2Sketch
from freqbeam.pipelines.display.nightly import describe_day
from freqbeam.pipelines.nightly.trend import Trend


def night(folder, date, *flags, output="counts/{date}"):
    (folder / "job.toml").write_text(f'input = "logs/{{date}}"\noutput = "{output}"')
    return freqbeam("nightly", "--config", folder / "job.toml", "--date", date, *flags)


def alerts_of(folder, date):
    outcome = night(folder, date, "--json")
    (day,) = json.loads(outcome.out)["days"]
    return outcome.status, day["status"], day["alerts"]


def page_of(folder):
    assert freqbeam("report", folder).status == 0
    return (folder / "report.html").read_text()


def test_missing_input_is_an_outage_until_it_arrives(tmp_path):
    write_lines(tmp_path / "logs/2026-03-01/a.txt", "ab")
    (tmp_path / "logs/2026-03-02").mkdir()
    assert alerts_of(tmp_path, "2026-03-02") == (1, "failed", ["outage"])
    assert "2026-03-02: an outage" in page_of(tmp_path / "counts")
    assert "ALERT: an outage" in night(tmp_path, "2026-03-03").out
    night(tmp_path, "2026-03-01")
    page = page_of(tmp_path / "counts")
    assert page.count("<strong>outage</strong>") == 2 and 'class="outage"' in page
    assert "the folder is empty" in page and "no such file or folder" in page

    write_lines(tmp_path / "logs/2026-03-02/a.txt", "ab")
    assert alerts_of(tmp_path, "2026-03-02") == (0, "counted", [])
    assert page_of(tmp_path / "counts").count("<strong>outage</strong>") == 1

    (tmp_path / "logs/2026-03-02/a.txt").unlink()
    assert alerts_of(tmp_path, "2026-03-02") == (1, "failed", []), "it has its result"
    assert alerts_of(tmp_path, "2999-03-02") == (1, "failed", []), "it has not begun"


def test_the_mark_of_an_outage_does_not_pass_for_input(tmp_path):
    for _retry in range(2):
        outcome = night(tmp_path, "2026-03-01", output="logs/{date}/counts")
        assert outcome.status == 1 and "an outage" in outcome.out
    write_lines(tmp_path / "logs/2026-03-01/a.txt", "ab")
    assert "counted: 2 records" in night(tmp_path, "2026-03-01", output="logs/{date}/counts").out


def last_of(*sizes):
    """The figures of the last of some days, which have so many records each."""
    days = {}
    for number, size in enumerate(sizes, start=1):
        date = datetime.date(2026, 3, number)
        days[date] = SimpleNamespace(
            date=date,
            summary=dict.fromkeys(["records", "distinct", "f2"], size),
            is_empty=not size,
            sketch=F2Sketch.of(range(size)),
            fits=lambda other: True,
        )
    figures = Trend(days[date], days.get, 2).figures({"records": 0.3})
    return figures | {"date": str(date), "status": "counted"}


@pytest.mark.parametrize(
    ("sizes", "ending"),
    [
        ((100, 100, 10), "ALERT: past the threshold for records"),
        ((100, 10, 100), "03-02, had an alert itself; this day is back at the level of 2026-03-01"),
        ((100, 10, 10, 0, 99), "alert of 2026-03-02; this day is back at the level of 2026-03-01"),
        ((100, 50, 10, 100), "alert of 2026-03-02; this day is back at the level of 2026-03-01"),
        ((100, 10, 50), "its baseline, 2026-03-02, had an alert itself"),
        ((100, 10, 100, 10), "its baseline, 2026-03-03, had an alert itself"),
        ((100, *[10] * 8, 100), "ALERT: past the threshold for records"),
    ],
)
def test_an_alert_says_if_its_baseline_was_unusual(sizes, ending):
    assert list(describe_day(last_of(*sizes)))[-1].endswith(ending)
