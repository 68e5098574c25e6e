"""The first-seen records of `[dedup]` must be those of a run from scratch."""

import collections
import contextlib
import itertools
import json
import os
import random
import shutil

import pytest
from harness import freqbeam, write_lines
from nightly_support import use_plain_jobs
from record_support import files_of, firsts, rows_of

from freqbeam.pipelines.nightly import results

CONFIG = """
input = "logs/{date}"
output = "counts/{date}"
key = "k"
window_days = 1
top = 0
format = "none"
[dedup]
output = "fresh/{date}"
"""


class Job:
    def __init__(self, folder):
        self.folder = folder
        self.configure()

    def configure(self, dedup=""):
        (self.folder / "job.toml").write_text(CONFIG + dedup)

    def path(self, part, day):
        return self.folder / part / f"2026-03-{day:02}"

    def log(self, day, keys, name="a"):
        lines = ["k,other", *(f"{key},{key}{day}" for key in keys)]
        write_lines(self.path("logs", day) / f"{name}.csv", lines)

    def run(self, first, last=None, *flags):
        dates = f"--date=2026-03-{first:02}", f"--until=2026-03-{last or first:02}"
        return freqbeam("nightly", "--config", self.folder / "job.toml", *dates, *flags, "--json")

    def redone_by(self, *command):
        """The earlier days that a successful run worked on."""
        outcome = self.run(*command)
        assert outcome.status == 0, outcome.err
        return [int(day["date"][-2:]) for day in json.loads(outcome.out)["earlier"]]

    def start(self, *days):
        for day, keys in enumerate(days, start=1):
            self.log(day, keys)
        assert self.run(1, len(days)).status == 0

    def kept(self, day):
        return "".join(row["k"] for row in rows_of(self.path("fresh", day)))

    def summary(self, day):
        path = self.path("fresh", day) / "summary.json"
        return json.loads(path.read_text()) if path.exists() else None

    def move_records_away(self):
        for path in self.folder.glob("fresh/*/records-*"):
            path.unlink()


# With FUZZ_ROUNDS set, every test here runs the real jobs, and there are so many random stories.
ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "0"))


@pytest.fixture
def job(tmp_path, monkeypatch):
    if not ROUNDS:
        use_plain_jobs(monkeypatch)
    return Job(tmp_path)


def test_real_jobs_keep_the_seed_and_follow_a_correction(tmp_path):
    job = Job(tmp_path)
    job.start("x", "xy")
    seed = job.summary(1)["seed"]
    job.move_records_away()
    job.log(1, "yy")
    job.run(1)
    job.move_records_away()
    job.log(3, "xyz")
    assert job.redone_by(3) == [2]
    assert (job.kept(2), job.kept(3), job.summary(1)["seed"]) == ("x", "z", seed)


def test_near_duplicates_of_an_earlier_day_are_left_out(tmp_path):
    job = Job(tmp_path)
    job.configure('near = 0.7\ntokens = "chars"\nngrams = 3')
    text = "the quick brown fox jumps over the lazy dog"
    job.start([text], [f"{text}!", "something else"])
    assert job.kept(2) == "something else"


def test_a_job_s_notes_name_options_as_the_config_does(tmp_path):
    job = Job(tmp_path)
    job.log(1, ["", ""])
    assert "[dedup] keep_missing = true keeps them all" in job.run(1).err


def test_a_corrected_day_redoes_those_after_it(job):
    job.start("a", "x", "xy")
    job.log(2, "yy")
    assert "2026-03-03 are now outdated" in job.run(2).err
    job.log(4, "x")
    assert job.redone_by(4) == [3]
    assert [job.kept(day) for day in (1, 2, 3, 4)] == ["a", "y", "x", ""]


def test_a_day_that_cannot_be_redone_fails_the_night_until_the_history_is_accepted(job):
    job.log(3, "y", name="b")
    job.start("a", "x", "x", "xz")
    job.log(2, "yy")
    job.run(2)
    job.log(5, "xyzw")
    (job.path("logs", 3) / "a.csv").unlink()
    failed = job.run(5)
    assert failed.status == 1
    assert "2026-03-03 must be redone" in failed.err and "--accept-history" in failed.err
    shutil.rmtree(job.path("logs", 3))
    assert job.redone_by(5, 5, "--accept-history") == [4]
    assert [job.kept(day) for day in (3, 4, 5)] == ["y", "xz", "w"]
    assert job.redone_by(5) == []

    job.log(1, "bb")
    assert "2026-03-03 must be redone" in job.run(1, 5).err, "only that history was accepted"


def test_a_day_that_is_redone_with_the_same_keys_outdates_nothing(job):
    job.start("ab", "bc")
    job.log(1, "bba")
    assert job.run(1).err == ""
    assert job.redone_by(2) == []
    assert json.loads(job.run(2).out)["days"][0]["dedup"]["status"] == "skipped"


def test_a_day_of_another_seed_is_redone(job):
    job.start("a", "b", "c")
    (job.folder / "fresh").rename(job.folder / "aside")
    job.run(1)
    for day in (2, 3):
        job.path("aside", day).rename(job.path("fresh", day))
    job.move_records_away()
    job.log(4, "abcd")
    assert (job.redone_by(4)[0], job.kept(4)) == (1, "d")


@pytest.mark.parametrize(
    ("change", "cause"),
    [('key = "other"', "key columns"), ("lower = true", "key rules"), ("key = []", "whole record")],
)
def test_another_key_is_refused(job, change, cause):
    job.start("a")
    job.log(2, "a")
    job.configure(change)
    refused = job.run(2)
    assert (refused.status, job.summary(2)) == (1, None)
    assert cause in refused.err and "to start a new history" in refused.err


def test_a_linked_day_stays_in_the_history_and_a_deleted_one_redoes_nothing(job):
    job.start("a", "b")
    job.path("fresh", 1).symlink_to(job.path("fresh", 1).rename(job.folder / "archive"))
    (job.folder / "fresh/latest").symlink_to("nowhere")
    job.log(3, "abc")
    assert (job.redone_by(3), job.kept(3)) == ([], "c")

    shutil.rmtree(job.folder / "archive")
    job.log(4, "abcd")
    assert "2026-03-01 is a symbolic link that leads nowhere" in job.run(4).err
    job.path("fresh", 1).unlink()
    assert (job.redone_by(4), job.kept(4)) == ([], "ad")


class Killed(BaseException):
    pass


@contextlib.contextmanager
def killed_after(jobs):
    """Stops a night between two of its jobs. The tests of publishing stop one within a job."""
    started = itertools.count()

    def or_die(run):
        def run_or_die(*args, **options):
            if next(started) == jobs:
                raise Killed
            return run(*args, **options)

        return run_or_die

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Killed):
        for name in ("count", "select"):
            patch.setattr(results, name, or_die(getattr(results, name)))
        yield


def test_a_correction_that_was_killed_after_its_count_is_finished_or_refused(job):
    job.start("a", "x")
    job.log(2, "yy")
    with killed_after(1):
        job.run(2)
    job.log(3, "xy")
    assert job.redone_by(3) == [2]
    assert (job.kept(2), job.kept(3)) == ("y", "x")

    job.log(3, "xyz")
    with killed_after(1):
        job.run(3)
    shutil.rmtree(job.path("logs", 3))
    job.log(4, "z")
    assert "2026-03-03 must be redone" in job.run(4).err
    assert job.redone_by(4, 4, "--accept-history") == job.redone_by(4) == []


class Model:
    """Ten days of logs, and what a plain set makes of them."""

    def __init__(self, job, rng):
        self.job, self.rng = job, rng
        # Each version of a log is longer than the last, so a summary tells which one it read.
        self.versions = collections.defaultdict(list)
        self.delivered = {}

    def rewrite(self, day):
        keys = self.rng.choices("abcdefghijklmnop", k=3 + len(self.versions[day]))
        self.versions[day].append(keys)
        self.job.log(day, keys)

    def deliver(self):
        """Moves the records away, as a consumer may."""
        for day in self.versions:
            if files_of(self.job.path("fresh", day)):
                self.delivered[day] = self.job.kept(day)
        self.job.move_records_away()

    def check(self, last):
        seen = []
        for day in range(1, last + 1):
            if summary := self.job.summary(day):
                (keys,) = (one for one in self.versions[day] if len(one) == summary["records"])
                assert self.delivered[day] == "".join(firsts(keys, seen=seen)), day
                seen += keys
        assert keys == self.versions[last][-1]


@pytest.mark.parametrize("seed", range(ROUNDS or 4))
def test_random_runs_corrections_gaps_and_kills(job, seed):
    rng = random.Random(seed)
    model, redone = Model(job, rng), 0
    for today in range(1, 11):
        if today < 10 and rng.random() < 0.25:
            continue  # a gap, which a later correction may fill
        if today > 1 and (today == 10 or rng.random() < 0.5):
            corrected = rng.randrange(1, today)
            model.rewrite(corrected)
            with killed_after(rng.choice([1, None, None])):
                job.run(corrected, corrected, *rng.choice([(), ("--overwrite",)]))
        model.rewrite(today)
        if rng.random() < 0.4:
            with killed_after(rng.randrange(4)):
                job.run(today)
        model.deliver()
        redone += len(job.redone_by(today))
        model.deliver()
        model.check(today)
    assert redone or seed, "the first seed must redo some days"
