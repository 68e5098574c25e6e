"""Overlapping runs on a store where any request may land late, even after its sender is dead."""

import collections
import contextlib
import errno
import functools
import hashlib
import io
import json
import random
import threading

import pytest

from freqbeam.algorithms.errors import OutputError
from freqbeam.dataio.results.manifest import encode_summary, listed_files
from freqbeam.dataio.results.publish import Publication
from freqbeam.dataio.storage import object_stores
from freqbeam.dataio.storage.store import ABSENT, ConditionalStore, Fetched, Status

FOLDER = "slow://bucket/out"
SEEDS = 120


class Killed(BaseException):
    pass


class Turns:
    """Runs tasks in threads, one at a time, in an order that the seed decides."""

    def __init__(self, rng):
        self._rng = rng
        self._switch_rate = rng.choice([0.02, 0.1, 0.4])
        self._waiting = []
        self.current = None

    def run(self, tasks):
        failures = []

        def take_turns(task, turn):
            turn.acquire()
            try:
                task()
            except BaseException as error:
                failures.append(error)
            self._hand_over()

        threads = []
        for task in tasks:
            self._waiting.append(threading.Semaphore(0))
            threads.append(threading.Thread(target=take_turns, args=(task, self._waiting[-1])))
            threads[-1].start()
        self._hand_over()
        for thread in threads:
            thread.join()
        if failures:
            raise failures[0]

    def perhaps_pause(self, at_least=0.0):
        if self._waiting and self._rng.random() < max(self._switch_rate, at_least):
            mine = self.current
            self._hand_over(mine)
            mine.acquire()

    def _hand_over(self, mine=None):
        if self._waiting:
            self.current = self._waiting.pop(self._rng.randrange(len(self._waiting)))
            if mine:
                self._waiting.append(mine)
            self.current.release()


class SlowStore(ConditionalStore):
    """As S3 is: versions are digests, and a copy reads its source long before it lands."""

    def __init__(self, rng):
        self.objects = {}
        self.turns = Turns(rng)
        self.kill_rate = 0.0
        self.in_flight = []
        self.events = collections.Counter()
        self.faults = []
        self._rng = rng

    def names(self):
        return {path.removeprefix(f"{FOLDER}/") for path in self.objects}

    def summary(self, subfolder=""):
        return json.loads(self.objects.get(f"{FOLDER}/{subfolder}summary.json", "{}"))

    def land_the_rest(self):
        while self.in_flight:
            self._land(self.in_flight.pop(self._rng.randrange(len(self.in_flight))))

    def status(self, path):
        self._wait()
        return self._status(path) if path in self.objects else None

    def list(self, prefix):
        self._wait()
        return iter([self._status(path) for path in self.objects if path.startswith(prefix)])

    @contextlib.contextmanager
    def reading(self, path):
        yield lambda start, stop: Fetched(self._get(path), self._version(path))

    @contextlib.contextmanager
    def create(self, path):
        yield (file := io.BytesIO())
        self._send(lambda: self._change(path, file.getvalue()))

    def copy(self, source, target):
        data = self._get(source)
        self._send(lambda: self._change(target, data))

    def move(self, targets):
        for source, target in targets.items():
            self.copy(source, target)
        self.delete(targets)

    def write_if(self, path, data, version):
        return self._send(lambda: self._change(path, data, version))

    def delete_if(self, path, version):
        return self._send(lambda: self._change(path, None, version))

    def delete(self, paths):
        for path in paths:
            self._send(functools.partial(self._change, path, None))

    def _get(self, path):
        self._wait()
        if path not in self.objects:
            raise FileNotFoundError(errno.ENOENT, "no such object", path)
        return self.objects[path]

    def _wait(self, at_least=0.0):
        self.turns.perhaps_pause(at_least)
        if self.in_flight and self._rng.random() < 0.01:
            self._land(self.in_flight.pop(0))

    def _send(self, change):
        if self._rng.random() < self.kill_rate:
            self.in_flight.append(change)
            raise Killed
        self._wait(at_least=0.15)
        return change()

    def _land(self, change):
        self.events["landed after a kill"] += change()

    def _change(self, path, data, version=None):
        if version not in (None, self._version(path)):
            self.events["refused summary"] += path == f"{FOLDER}/summary.json"
            return False
        if data is None:
            self.objects.pop(path, None)
        else:
            self.objects[path] = data
        rows = self.summary().get("files", {}).get("rows", ())
        if not self.names().issuperset(rows):
            self.faults.append("the summary lists a missing file")
        return True

    def _version(self, path):
        return hashlib.md5(self.objects[path]).hexdigest() if path in self.objects else ABSENT

    def _status(self, path):
        return Status(path, len(self.objects[path]), 0, self._version(path))


class Run:
    """A job that writes rows, and a column's rows and summary if it is given a column."""

    def __init__(self, number, column, *, overwrite=True):
        self.publication = Publication(FOLDER, overwrite=overwrite)
        object.__setattr__(self.publication, "run", f"{number:016x}")  # the seed decides all
        self.id = self.publication.run
        self.column = column
        self.staged = []
        self.outcome = None

    def stage(self):
        rows = f"counts-{self.id}-0000001.csv"
        self._stage("rows", rows, b"k,1")
        if self.column:
            self._stage("rows", f"{self.column}/{rows}", b"k,1")
            summary = encode_summary({}, {"rows": [rows]})
            self._stage("summaries", f"{self.column}/summary.json", summary)
        return self

    def commit(self):
        try:
            self.publication.commit(self.staged, {})
            self.outcome = "published"
        except OutputError as error:
            assert "another run published" in str(error) or "already holds" in str(error), error
            self.outcome = self.outcome or "overtaken"

    def _stage(self, role, name, data):
        self.staged.append(self.publication.stage(role, name, lambda file: file.write(data)))


def live(run, rng):
    """A run from start to end. After a kill, its runner may retry it or its launcher abandon it."""
    with contextlib.suppress(Killed):
        if not run.staged:
            run.stage()
        try:
            run.commit()
        except Killed:
            rng.choice([run.commit, run.publication.abandon, lambda: None])()
        else:
            if run.outcome == "overtaken":
                run.publication.abandon()


def assert_whole(store):
    """The summaries are one run's, and list files that exist."""
    summary = store.summary()
    assert listed_files(summary) <= store.names()
    for name in summary["files"].get("summaries", ()):
        (rows,) = store.summary(name.removesuffix("summary.json"))["files"]["rows"]
        assert summary["run"] in rows


@pytest.fixture
def new_store(monkeypatch):
    def make(seed):
        rng = random.Random(seed)
        store = SlowStore(rng)
        monkeypatch.setattr(object_stores, "_find_store", lambda path, options: store)
        object_stores._of_process.cache_clear()
        return store, rng

    yield make
    object_stores._of_process.cache_clear()


def overlapping_runs(rng, count):
    overwrite = rng.random() < 0.8
    columns = rng.choice([[None], ["a"], ["a", "b", None]])
    if overwrite and rng.random() < 0.7:
        Run(100, rng.choice(columns)).stage().commit()
    runs = [Run(number, rng.choice(columns), overwrite=overwrite) for number in range(count)]
    for run in runs:
        if rng.random() < 0.6:
            run.stage()
    return runs


def check_runs_that_all_end(store, rng, count):
    runs = overlapping_runs(rng, count)
    store.turns.run([functools.partial(live, run, rng) for run in runs])

    assert not store.faults
    winners = [run.id for run in runs if run.outcome == "published"]
    assert store.summary()["run"] in winners
    assert runs[0].publication.overwrite or len(winners) == 1
    assert_whole(store)
    assert store.names() == {"summary.json", *listed_files(store.summary())}


def check_runs_with_kills(store, rng, count):
    runs = overlapping_runs(rng, count)
    tasks = [functools.partial(live, run, rng) for run in runs]
    if runs[0].staged:  # a runner may duplicate a commit, or cancel a job whose worker goes on
        extra = rng.choice([runs[0].commit, runs[0].publication.abandon, lambda: None])
        tasks.append(functools.partial(until_killed, extra))
    store.kill_rate = rng.choice([0.02, 0.1])
    store.turns.run(tasks)
    store.kill_rate = 0

    for number in (200, 201):  # requests land during the first of these runs, and after it
        last = Run(number, "a")
        last.stage().commit()
        if last.outcome == "overtaken":  # a killed run's summary has landed first
            last = Run(number + 2, "a")
            last.stage().commit()
        assert last.outcome == "published"
        store.land_the_rest()
        assert_whole(store)
    assert not store.faults
    listed = listed_files(store.summary())
    assert {name for name in store.names() if not name.startswith("b/")} == {
        "summary.json",
        *listed,
    }


def until_killed(task):
    with contextlib.suppress(Killed):
        task()


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize(
    ("check", "event"),
    [(check_runs_that_all_end, "refused summary"), (check_runs_with_kills, "landed after a kill")],
)
def test_a_summary_never_lists_a_missing_file(new_store, check, event, count):
    events = collections.Counter()
    for seed in range(SEEDS):
        store, rng = new_store(seed)
        try:
            check(store, rng, count)
        except AssertionError as error:
            raise AssertionError(f"with seed {seed}") from error
        events += store.events
    assert events[event] > 20


def test_a_file_that_landed_late_is_deleted_only_on_request(new_store):
    store, _ = new_store(0)
    late = f"counts-{7:016x}-0000001.csv"
    store.objects[f"{FOLDER}/{late}"] = b"k,1"
    with pytest.raises(OutputError, match=f"{late}.*`overwrite=True` deletes it"):
        Publication(FOLDER, overwrite=False).check()
    Run(1, None).stage().commit()
    assert late not in store.names()


@pytest.mark.parametrize(
    "name", ["counts-20260101-0000001.csv", f"counts-{1:016x}-0000001.csv.bak"]
)
def test_a_users_file_is_not_taken_for_one_that_landed_late(new_store, name):
    store, _ = new_store(0)
    Run(1, None).stage().commit()
    store.objects[f"{FOLDER}/{name}"] = b"mine"
    with pytest.raises(OutputError, match=f"{name}.*choose another folder"):
        Publication(FOLDER, overwrite=True).check()
