"""Calls whose jobs run in a new process, which forks the workers."""

import collections
import os
import sys

import psutil
import pytest
from harness import write_lines

import freqbeam
from freqbeam.algorithms import InputError
from freqbeam.dataio.model.progress import Listener
from freqbeam.pipelines.api import own_process
from freqbeam.pipelines.jobs.options import Placement

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks workers")
PROCESSES = {"direct_running_mode": "multi_processing", "direct_num_workers": 2}
KEYS = [number % 7 for number in range(5000)]


class Watcher(Listener):
    """Stands in for the progress line, and notes the processes that there are during a pass."""

    def __init__(self, interrupts=False):
        self.interrupts = interrupts
        self.before = set(psutil.Process().children(recursive=True))
        self.processes = set()
        self.notes = []

    def progress(self, progress):
        if progress and progress.splits:
            self.processes |= set(psutil.Process().children(recursive=True)) - self.before
            if self.interrupts:
                raise KeyboardInterrupt

    def note(self, note):
        self.notes.append(str(note))


def watched(monkeypatch, **options):
    watcher = Watcher(**options)
    monkeypatch.setattr("freqbeam.pipelines.api.calls.ProgressLine", lambda spell: watcher)
    monkeypatch.setattr(os, "fork", None)  # the caller itself must not be forked
    return watcher


def test_a_call_has_worker_processes_and_hears_from_them(tmp_path, monkeypatch):
    watcher = watched(monkeypatch)
    source = write_lines(tmp_path / "in.txt", KEYS)
    options = {"output": tmp_path / "out.csv", "block_size": 2000, "runner_option": PROCESSES}
    counts = freqbeam.count(source, **options).to_arrow().to_pydict()
    assert dict(zip(*counts.values(), strict=True)) == collections.Counter(map(str, KEYS))
    assert len(watcher.processes) == 1 + 2
    assert not any(process.is_running() for process in watcher.processes)
    assert "is a folder of Avro files" in watcher.notes[-1]


def test_an_error_comes_back_in_keywords(tmp_path):
    source = write_lines(tmp_path / "in.csv", ["a,b", "1,2"])
    with pytest.raises(InputError, match="`input_format='lines'`"):
        freqbeam.count(source, runner_option=PROCESSES)


def test_an_interrupt_stops_the_job_and_leaves_nothing(tmp_path, monkeypatch):
    watcher = watched(monkeypatch, interrupts=True)
    source = write_lines(tmp_path / "in.txt", KEYS)
    with pytest.raises(KeyboardInterrupt):
        freqbeam.count(source, output=tmp_path / "out", block_size=100, runner_option=PROCESSES)
    assert watcher.processes and not any(process.is_running() for process in watcher.processes)
    assert [path for path in (tmp_path / "out").rglob("*") if path.is_file()] == []


def test_only_a_large_local_job_on_our_engine_gets_one_unasked(tmp_path, monkeypatch):
    monkeypatch.setattr(own_process.resources, "worker_count", lambda: 8)
    small = str(write_lines(tmp_path / "small.txt", "a"))
    large = str(write_lines(tmp_path / "large.txt", "a"))
    os.truncate(large, 600_000_000)  # it takes no room
    threads = Placement(beam_flags=["--direct_running_mode=multi_threading"])
    assert own_process.suits(Placement(), [large], ["out"])
    assert not own_process.suits(Placement(), [small], ["out"])
    assert not own_process.suits(Placement(), [large, "/dev/stdin"], ["out"])
    assert not own_process.suits(Placement(), [large], ["memory://out"])
    assert not own_process.suits(Placement(runner="DirectRunner"), [large], ["out"])
    assert not own_process.suits(threads, [large], ["out"])
