import copy
import errno
import fcntl
import io
import itertools
import os
import pickle
import random
import shutil
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from apache_beam.io.filesystem import BeamIOError, FileMetadata, FileSystem

from freqbeam.algorithms.errors import OutputError
from freqbeam.dataio import storage
from freqbeam.dataio.results import journal, swap
from freqbeam.dataio.results.manifest import encode_summary, listed_files, read_summary
from freqbeam.dataio.results.publish import Publication


class ObjectStore(FileSystem):
    """A store as GCS and S3 are: no folders and no locks, and a rename is a copy, then a delete."""

    objects = None
    step = staticmethod(lambda: None)  # runs before each request

    @classmethod
    def scheme(cls):
        return "publishtest"

    def has_dirs(self):
        return False

    def create(self, path, mime_type=None, compression_type=None):
        class Upload(io.BytesIO):
            def __exit__(upload, *error):
                self.step()
                self.objects[path] = upload.getvalue()

        return Upload()

    def open(self, path, mime_type=None, compression_type=None):
        self.step()
        if path not in self.objects:
            raise BeamIOError("Not found", {path: 404})
        return io.BytesIO(self.objects[path])

    def exists(self, path):
        self.step()
        return path in self.objects

    def _list(self, prefix):
        self.step()
        return [FileMetadata(p, len(d)) for p, d in self.objects.items() if p.startswith(prefix)]

    def copy(self, sources, targets):
        for source, target in zip(sources, targets, strict=True):
            self.objects[target] = self.open(source).read()

    def rename(self, sources, targets):
        self.copy(sources, targets)
        self.delete(sources)

    def delete(self, paths):
        for path in paths:
            self.step()
            self.objects.pop(path, None)

    join = split = mkdirs = size = last_updated = checksum = metadata = None


class Place:
    """A result folder, in one of the ways to publish."""

    def __init__(self, mode, base, monkeypatch):
        self.mode, self.base, self._patch = mode, base, monkeypatch.setattr
        self.folder = "publishtest://bucket/out" if mode == "remote" else str(base / "out")
        self._patch(ObjectStore, "objects", {})
        self._patch(os, "fsync", lambda descriptor: None)  # slow, and only a power cut could tell
        if mode == "no exchange":
            self._patch(swap, "exchange", failing(errno.EINVAL))
        if mode == "no locks":
            self._patch(fcntl, "flock", failing(errno.ENOLCK))
        self.step = lambda: None
        self._patch(ObjectStore, "step", lambda store: self.step())
        self._patch(storage, "open", open, raising=False)
        changes = ["mkdir", "rmdir", "link", "unlink", "rename", "replace", "chmod", "fsync"]
        for module, name in [*((os, c) for c in changes), (swap, "exchange"), (storage, "open")]:
            self._patch(module, name, self._stepped(getattr(module, name)))

    def _stepped(self, function):
        def stepped(*args, **kwargs):
            self.step()
            return function(*args, **kwargs)

        return stepped

    def at_step(self, number, action):
        """Arranges for `action` to precede that file operation, and returns the steps' counter."""
        steps = itertools.count()
        self.step = lambda: next(steps) == number and action()
        return steps

    def reset(self):
        self.step = lambda: None
        ObjectStore.objects.clear()
        shutil.rmtree(self.base)
        self.base.mkdir()

    def put(self, name, data):
        storage.replace_bytes(storage.join(self.folder, name), data)

    def contents(self):
        """Every file and empty folder, beside the result folder too."""
        if self.mode == "remote":
            return {p.removeprefix(f"{self.folder}/"): d for p, d in ObjectStore.objects.items()}
        return {
            os.path.relpath(path, self.folder): path.read_bytes() if path.is_file() else None
            for path in self.base.rglob("*")
            if path.is_file() or not any(path.iterdir())
        }

    def published(self):
        """The run whose result the summary marks complete, having checked that it is."""
        contents = self.contents()
        if "summary.json" not in contents:
            return None
        summary = read_summary(self.folder)
        run = summary["run"]
        assert len(listed_files(summary)) == 4
        for name in listed_files(summary):
            assert run not in name or contents[name] == run.encode()
        # A column's summary has a fixed name, so it may lag. It is never left without its rows.
        (column_rows,) = listed_files(read_summary(f"{self.folder}/column"))
        assert f"column/{column_rows}" in contents
        return run

    def assert_only(self, job, *foreign):
        assert self.published() == job.run
        contents = self.contents()
        assert set(contents) == {"summary.json", *(file.name for file in job.staged), *foreign}
        assert contents["column/summary.json"] == job.column_summary


class Job:
    """A run that has staged its files, each of which holds the run's id."""

    def __init__(self, folder, overwrite=True):
        publication = Publication(folder, overwrite=overwrite)
        publication.check()
        self.publication = pickle.loads(pickle.dumps(publication))
        self.run = publication.run
        self.rows = {f"counts-{self.run}-{shard}.csv" for shard in range(2)}
        names = [*sorted(self.rows), f"column/counts-{self.run}.csv"]
        self.staged = [self.stage("rows", name) for name in names]
        self.column_summary = encode_summary({}, {"rows": [f"counts-{self.run}.csv"]})
        self.staged.append(self.stage("summaries", "column/summary.json", self.column_summary))

    def stage(self, role, name, data=None):
        return self.publication.stage(role, name, lambda f: f.write(data or self.run.encode()))

    def commit(self):
        self.publication.commit(self.staged, {"records": 7})
        return self

    def try_commit(self):
        try:
            self.commit()
        except OutputError as error:
            return str(error)


def failing(code):
    def fail(*args, **kwargs):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.fixture(params=["swap", "no exchange", "no locks", "remote"])
def place(request, tmp_path, monkeypatch):
    return Place(request.param, tmp_path, monkeypatch)


@pytest.fixture
def local(tmp_path, monkeypatch):
    return Place("swap", tmp_path, monkeypatch)


def test_nothing_shows_until_the_commit(place):
    job = Job(place.folder, overwrite=False)
    assert all(name.startswith(".") for name in place.contents())

    job.commit()

    place.assert_only(job)
    summary = read_summary(place.folder)
    assert (summary["records"], summary["files"]["summaries"]) == (7, ["column/summary.json"])


def test_only_the_listed_attempts_are_published(place):
    job = Job(place.folder)
    job.stage("rows", job.staged[0].name, b"a retried bundle")
    job.stage("rows", f"counts-{job.run}-9.csv")
    job.staged.append(job.stage("rows", job.staged[1].name))
    place.assert_only(job.commit())
    place.assert_only(job.commit())


def test_a_result_is_replaced_only_on_request(place):
    late = Job(place.folder, overwrite=False)
    old = Job(place.folder).commit()
    with pytest.raises(OutputError, match="`overwrite=True`"):
        Publication(place.folder, overwrite=False).check()
    assert "`overwrite=True`" in late.try_commit()
    late.publication.abandon()
    place.assert_only(old)


@pytest.mark.parametrize("name", ["notes.txt", "column/notes.txt", "mine/counts-1.csv"])
def test_overwriting_spares_foreign_files(place, name):
    Job(place.folder).commit()
    place.put(name, b"mine")
    place.assert_only(Job(place.folder).commit(), name)
    assert place.contents()[name] == b"mine"


@pytest.mark.parametrize(
    "name", ["summary.json", "counts-2024.csv", "column/counts-1.csv", "column/summary.json"]
)
def test_foreign_files_in_the_way_are_named_and_kept(place, name):
    place.put(name, b"{}")
    with pytest.raises(OutputError, match=f"{name}.*move it away"):
        Job(place.folder).commit()
    assert place.contents()[name] == b"{}"


def test_abandoning_leaves_no_trace(place):
    Job(place.folder).publication.abandon()
    assert place.contents() == {}


def test_abandoning_spares_results_and_other_runs(place):
    old = Job(place.folder).commit()
    other = Job(place.folder)
    old.publication.abandon()
    Job(place.folder).publication.abandon()
    assert place.published() == old.run
    place.assert_only(other.commit())


def test_a_shortened_file_is_not_published(place):
    job = Job(place.folder)
    storage.replace_bytes(job.staged[0].temporary_path, b"abc")
    assert "has 3 bytes, not 8" in job.try_commit()
    assert place.published() is None


def test_a_full_disk_while_staging_is_one_line(local):
    publication = Publication(local.folder, overwrite=False)
    with pytest.raises(OutputError, match=r"^cannot write to .*out: No space left on device$"):
        publication.stage("rows", f"counts-{publication.run}", failing(errno.ENOSPC))
    assert not any(data is not None for data in local.contents().values())


@pytest.mark.parametrize("name", ["../{}", "summary.json", ".freqbeam-staging/{}", "counts-0"])
def test_reserved_names_cannot_be_staged(local, name):
    job = Job(local.folder)
    with pytest.raises(ValueError, match="cannot be the name"):
        job.stage("rows", name.format(job.run))


def test_unusable_folders_are_refused_before_any_work(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(tempfile, "TemporaryFile", failing(errno.EACCES))  # root may write anywhere
    for folder, cause in [
        (tmp_path / "file", "file is not a folder"),
        (tmp_path / "file/out", "file is not a folder"),
        (tmp_path / "new/out", "Permission denied"),
        ("publishtest://bucket/a*", "wildcard"),
    ]:
        with pytest.raises(OutputError, match=cause):
            Publication(str(folder), overwrite=True).check()


class Killed(BaseException):
    pass


def cut_off(place, job, step):
    """Lets no file operation through from that step on. Returns whether the commit got there."""

    def die():
        place.step = die
        raise Killed

    place.at_step(step, die)
    try:
        job.commit()
    except Killed:
        return True
    return False


def kill(place, job, step):
    # A child's object store would die with it, and forks are too slow to spend on every mode.
    if place.mode not in ("swap", "no locks"):
        return cut_off(place, job, step)
    if not (child := os.fork()):
        place.at_step(step, lambda: os._exit(9))
        try:
            job.commit()
            os._exit(0)
        finally:
            os._exit(1)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, 9)
    return status == 9


def fill_disk(place, job, step):
    steps = place.at_step(step, failing(errno.ENOSPC))
    message = job.try_commit()
    assert message is None or "No space left on device" in message
    return next(steps) > step


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize(
    ("fault", "sequel"),
    [(kill, "rerun"), (cut_off, "retry"), (fill_disk, "rerun"), (fill_disk, "abandon")],
)
@pytest.mark.parametrize("replacing", [False, True])
def test_a_fault_at_any_step_leaves_one_whole_result(place, replacing, fault, sequel):
    foreign = ["notes.txt"] if replacing else []
    for step in itertools.count():
        place.reset()
        old = Job(place.folder).commit() if replacing else None
        for name in foreign:
            place.put(name, b"mine")
        new = Job(place.folder, overwrite=replacing)

        struck = fault(place, new, step)
        place.step = lambda: None

        standing = {new.run: new, old and old.run: old}[place.published()]
        if place.mode == "swap" or (place.mode == "no exchange" and not replacing):
            shown = {path.name for path in Path(place.folder).glob("counts-*")}
            assert shown == (standing.rows if standing else set()), step
        if sequel == "rerun":
            standing = Job(place.folder, overwrite=standing is not None).commit()
        elif sequel == "retry":
            standing = new.commit()
        else:
            new.publication.abandon()
        if standing:
            place.assert_only(standing, *foreign)
        else:
            assert place.contents() == {}
        if not struck:
            break
    assert step > 15


def interleave(place, jobs, rng):
    """Commits the jobs at once, switching between them at random file operations."""
    turn = threading.Condition()
    waiting, running = [], None
    switch_rate = rng.choice([0.03, 0.1, 0.5])

    def pass_turn():
        nonlocal running
        running = rng.choice(waiting) if waiting else None
        turn.notify_all()

    def step():
        me = running
        if rng.random() < switch_rate:
            pass_turn()
            turn.wait_for(lambda: running is me)

    def commit(job):
        with turn:
            turn.wait_for(lambda: running is job)
            try:
                return job.try_commit()
            finally:
                waiting.remove(job)
                pass_turn()

    waiting += jobs
    running, place.step = jobs[0], step
    with ThreadPoolExecutor(len(jobs)) as pool:
        messages = list(pool.map(commit, jobs))
    place.step = lambda: None
    return messages


@pytest.mark.parametrize("mode", ["remote", "no locks"])
def test_overlapping_commits_without_a_lock_leave_one_whole_result(mode, tmp_path, monkeypatch):
    place = Place(mode, tmp_path, monkeypatch)
    for seed in range(200 if mode == "remote" else 40):
        place.reset()
        replacing = seed % 2 == 0
        if replacing:
            Job(place.folder).commit()
        jobs = [Job(place.folder, overwrite=replacing) for _ in range(2)]

        messages = interleave(place, jobs, random.Random(seed))

        [winner] = (job for job in jobs if job.run == place.published())
        assert messages[jobs.index(winner)] is None, seed
        assert replacing or messages.count(None) == 1, seed
        for job in jobs:
            job.publication.abandon()
        place.assert_only(winner)


def test_a_duplicated_commit_on_an_object_store_publishes_once(tmp_path, monkeypatch):
    place = Place("remote", tmp_path, monkeypatch)
    for seed in range(100):
        place.reset()
        Job(place.folder).commit()
        job = Job(place.folder)

        interleave(place, [job, copy.copy(job)], random.Random(seed))

        assert place.published(), seed
        place.assert_only(job.commit())


def test_of_simultaneous_commits_one_wins_and_the_others_say_so(local):
    for _ in range(5):
        jobs = [Job(local.folder) for _ in range(3)]
        with ThreadPoolExecutor() as pool:
            messages = list(pool.map(Job.try_commit, jobs))
        local.assert_only(jobs[messages.index(None)])
        assert sum("another run published" in message for message in filter(None, messages)) == 2


def test_a_retry_cannot_list_a_file_that_the_first_attempt_lacked(tmp_path, monkeypatch):
    place = Place("remote", tmp_path, monkeypatch)
    job = Job(place.folder)
    with monkeypatch.context() as patch:
        patch.setattr(journal, "commit", failing(errno.EIO))
        assert "Input/output error" in job.try_commit()
    job.staged.append(job.stage("rows", f"counts-{job.run}-9.csv"))
    assert "different files" in job.try_commit()
    assert place.published() is None


def test_a_stale_retry_does_not_bring_its_result_back(place):
    old = Job(place.folder).commit()
    new = Job(place.folder).commit()
    assert "another run published" in old.try_commit()
    place.assert_only(new)


def test_a_lock_that_is_never_released_is_reported(local, monkeypatch):
    monkeypatch.setattr(swap, "LOCK_PATIENCE_SECONDS", 0.05)
    job = Job(local.folder)
    descriptor = os.open(local.folder, os.O_RDONLY)
    fcntl.flock(descriptor, fcntl.LOCK_EX)
    assert "locked" in job.try_commit()
    os.close(descriptor)
    local.assert_only(job.commit())


def test_a_file_that_arrives_during_the_swap_is_kept(local, monkeypatch):
    exchange = swap.exchange
    monkeypatch.setattr(swap, "exchange", lambda *paths: (local.put("new", b""), exchange(*paths)))
    local.assert_only(Job(local.folder).commit(), "new")


def test_the_working_folder_is_not_swapped_away(local, monkeypatch):
    os.mkdir(local.folder)
    monkeypatch.chdir(local.folder)
    local.assert_only(Job(".").commit())
    assert os.path.exists("summary.json")


def test_a_swap_keeps_the_link_to_the_folder_and_its_permissions(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.mkdir()
    real.chmod(0o2750)
    link.symlink_to(real)
    before = real.stat()

    job = Job(str(link)).commit()

    assert link.is_symlink()
    assert read_summary(str(real))["run"] == job.run
    assert real.stat().st_mode == before.st_mode
    assert real.stat().st_ino != before.st_ino


@pytest.mark.parametrize(
    ("call", "code"), [("link", errno.EXDEV), ("link", errno.EPERM), ("chmod", errno.EPERM)]
)
def test_a_mount_point_or_a_plainer_file_system_still_works(local, monkeypatch, call, code):
    monkeypatch.setattr(os, call, failing(code))
    Job(local.folder).commit()
    local.assert_only(Job(local.folder).commit())


def test_a_link_in_the_place_of_the_twin_is_not_followed(tmp_path):
    other = Job(str(tmp_path / "other")).commit()
    (tmp_path / ".out.freqbeam-swap").symlink_to(tmp_path / "other")
    job = Job(str(tmp_path / "out")).commit()
    assert read_summary(str(tmp_path / "other"))["run"] == other.run
    assert read_summary(str(tmp_path / "out"))["run"] == job.run
