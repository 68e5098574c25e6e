"""Runs `freqbeam nightly` for the day before each run. For Airflow 3.1 and later.

Variables: `freqbeam_config` is the path of job.toml, and `freqbeam_command` that of the executable,
which can then live in a venv of its own.
"""

import datetime
import json
import subprocess
from typing import Any
from zoneinfo import ZoneInfo

from airflow.sdk import Variable, dag, get_current_context, task

try:
    from airflow.sdk import CronTriggerTimetable
    from airflow.sdk.exceptions import AirflowFailException
except ImportError:  # Airflow 3.1 has them in its core
    from airflow.exceptions import AirflowFailException
    from airflow.timetables.trigger import CronTriggerTimetable

TIMEZONE = "UTC"  # keep it the same as in job.toml
DONE = 0
USAGE = 2
ALERT = 3


@task(retries=2, retry_delay=datetime.timedelta(minutes=30))
def count() -> list[dict[str, Any]]:
    """The outcomes of yesterday, and of the earlier days that were counted again."""
    run = get_current_context()["dag_run"]
    today = (run.logical_date or run.run_after).astimezone(ZoneInfo(TIMEZONE)).date()
    command = [
        Variable.get("freqbeam_command", default="freqbeam"),
        "nightly",
        f"--config={Variable.get('freqbeam_config')}",
        f"--date={today - datetime.timedelta(days=1)}",
        "--json",
    ]
    finished = subprocess.run(command, stdout=subprocess.PIPE, check=False)
    if finished.returncode == USAGE:
        raise AirflowFailException("the config has a mistake, which no retry would mend")
    if finished.returncode not in (DONE, ALERT):
        finished.check_returncode()
    outcomes = json.loads(finished.stdout)
    return [*outcomes["earlier"], *outcomes["days"]]


@task
def check_change(days: list[dict[str, Any]]) -> None:
    """A task of its own, so that an alert holds up nothing that only needs the counts."""
    if alerts := [f"{day['date']}: {', '.join(day['alerts'])}" for day in days if day["alerts"]]:
        raise AirflowFailException(f"alerts for {'; '.join(alerts)}")


@dag(schedule=CronTriggerTimetable("0 3 * * *", timezone=TIMEZONE), max_active_runs=1)
def freqbeam_nightly() -> None:
    check_change(count())


freqbeam_nightly()
