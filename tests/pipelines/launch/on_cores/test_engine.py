"""The local engine, on threads and on processes."""

import collections
import contextlib
import gzip
import os
import signal
import threading
import time
import tracemalloc
import types

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from harness import result_of
from random_pipelines import build_random, elements_noted, outcome

from freqbeam.algorithms.errors import FreqbeamError, InputError, OutputError
from freqbeam.dataio.model import progress
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.pipelines import LocalRunner
from freqbeam.pipelines.launch.on_cores import engine as engine_module
from freqbeam.pipelines.launch.on_cores.engine import CoresEngine
from freqbeam.pipelines.launch.on_cores.spill import SpillFiles
from freqbeam.transforms import ExactHistogram, Files


def engine_of(workers, use_cache=True):
    return CoresEngine(PipelineOptions([f"--direct_num_workers={workers}"]), use_cache=use_cache)


@pytest.fixture(params=["threads", "processes"])
def run(request):
    """Runs a pipeline on two workers."""
    engine = engine_of(2)
    with engine.forked() if request.param == "processes" else contextlib.nullcontext():
        assert engine.has_processes == (request.param == "processes")
        yield lambda build: engine.run(build, is_small=False)


def on_each(elements, function):
    return lambda pipeline: pipeline | beam.Create(elements) | beam.Map(function)


def wait_for(condition):
    deadline = time.monotonic() + 60  # it only ends a test that has failed
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize("seed", range(3))
def test_it_agrees_with_beams_own_engine(run, tmp_path, seed):
    run(lambda pipeline: build_random(pipeline, seed, tmp_path / "ours"))
    assert elements_noted(tmp_path / "ours") == outcome(LocalRunner(), seed, tmp_path / "beam")
    assert len(elements_noted(tmp_path / "ours")) > 8


def test_a_free_worker_takes_the_pieces_that_wait(run, tmp_path):
    """Dealt out in advance, half of them would wait behind the long one."""

    def work(number):
        (tmp_path / str(number)).write_text(str(threading.get_native_id()))
        wait_for(lambda: number or len(os.listdir(tmp_path)) == 12)

    run(on_each(range(12), work))
    by_worker = collections.Counter(path.read_text() for path in tmp_path.iterdir())
    assert len(by_worker) == 2 and by_worker.total() == 12


def test_many_pieces_each_run_once_and_report_their_progress(tmp_path):
    def work(number):
        with open(tmp_path / "done", "a") as file:
            file.write(f"{number}\n")
        progress.advance("work", 500)

    heard = []
    listener = progress.Listener()
    listener.progress = heard.append
    engine = engine_of(2)
    with progress.listening(listener), engine.forked():
        engine.run(on_each(range(500), work), is_small=False)
    assert sorted(map(int, (tmp_path / "done").read_text().split())) == list(range(500))
    assert len([one for one in heard if one]) == 500


def test_the_largest_of_uneven_files_is_read_first_in_every_pass(tmp_path, monkeypatch):
    """A gzip file cannot be cut, so a worker that began it last would be left alone with it."""
    for number, size in enumerate([1000, 2000, 9000, 3000]):
        lines = b"".join(b"%d\n" % n**3 for n in range(size))
        (tmp_path / f"{number}.txt.gz").write_bytes(gzip.compress(lines))
    files, read, order = Files(tmp_path, block_size=1000), FileSource.read, []

    def noting(source, split, **options):
        order.append(os.path.basename(source.describe(split))[0])
        return read(source, split, **options)

    monkeypatch.setattr(FileSource, "read", noting)
    engine_of(1, use_cache=False).run(lambda p: p | ExactHistogram.FromFiles(files), is_small=False)
    assert order[:8] == list("23102310")


def test_a_failure_comes_back_as_it_was_raised_once_the_others_have_closed_their_files(
    run, tmp_path
):
    def work(number):
        if number:
            wait_for((tmp_path / "open").exists)
            raise InputError("bad record")
        try:
            (tmp_path / "open").touch()
            for _ in range(6000):
                time.sleep(0.01)
                yield number
        finally:
            (tmp_path / "open").unlink()

    with pytest.raises(InputError, match="bad record"):
        run(lambda p: p | beam.Create([0, 1]) | beam.FlatMap(work) | beam.Map(str))
    assert not (tmp_path / "open").exists()
    run(on_each([1, 2], lambda number: (tmp_path / str(number)).touch()))
    assert sorted(os.listdir(tmp_path)) == ["1", "2"]


def fail_with_what_cannot_be_pickled():
    raise ValueError("odd", threading.Lock())


@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        (lambda: os.kill(os.getpid(), signal.SIGKILL), FreqbeamError, "lack of memory"),
        (lambda: os._exit(7), FreqbeamError, "has died: exit status 7"),
        (fail_with_what_cannot_be_pickled, RuntimeError, "ValueError: .*odd"),
    ],
)
def test_the_end_of_a_worker_process_is_explained(fault, error, message):
    engine = engine_of(2)
    with engine.forked(), pytest.raises(error, match=message):
        engine.run(on_each([1, 2], lambda _: fault()), is_small=False)


@pytest.mark.parametrize(
    "command",
    ["count --sort count", "count --passes 5 --exchange broadcast", "dedup --exchange routed"],
)
def test_nothing_that_a_runner_stores_is_pickled(command, tmp_path, monkeypatch):
    coders, fuse = [], engine_module.fuse

    def noting_coders(*arguments):
        stages = fuse(*arguments)
        coders.extend(repr(one.coder) for stage in stages for one in stage.program.channels)
        return stages

    monkeypatch.setattr(engine_module, "fuse", noting_coders)
    (tmp_path / "keys.txt").write_text("a\nb\na\n")
    result_of(*command.split(), tmp_path / "keys.txt", "--output", tmp_path / "out")
    assert len(coders) > 10
    assert [name for name in coders if "Fast" in name or "Pickle" in name] == []


def test_forks_that_share_a_file_do_not_write_over_each_other():
    spill, children = SpillFiles(), []
    with spill.opened(1):
        for number in range(3):
            if not (child := os.fork()):
                item = bytes([number]) * 5000
                try:
                    locators = [spill.park([item])[0] for _ in range(3000)]
                    os._exit(any(len(one) > 99 or spill.fetch(one) != item for one in locators))
                finally:
                    os._exit(2)
            children.append(child)
        assert [os.waitpid(child, 0)[1] for child in children] == [0, 0, 0]
        assert os.fstat(spill.descriptors[0]).st_size == 3 * 3000 * 5000


def test_each_fork_writes_to_a_file_of_its_own():
    spill = SpillFiles()
    with spill.opened(3):
        for _ in range(3):
            if not (child := os.fork()):
                spill.park([bytes(5000)])
                os._exit(0)
            spill.note_fork()
            os.waitpid(child, 0)
        assert [os.fstat(file).st_size for file in spill.descriptors] == [5000] * 3


def test_damage_to_a_parked_chunk_is_an_error():
    spill = SpillFiles()
    with spill.opened(1):
        first, second = spill.park([b"a" * 3000, b"b" * 3000])
        os.pwrite(spill.descriptors[0], b"x", 3000)
        assert spill.fetch(first) == b"a" * 3000
        with pytest.raises(OutputError, match="damaged"):
            spill.fetch(second)


def test_one_writer_can_fill_all_the_files_and_no_more(monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: types.SimpleNamespace(free=60_000))
    spill, items = SpillFiles(), [bytes([number]) * 5000 for number in range(8)]
    with spill.opened(3):
        locators = [spill.park([item])[0] for item in items]
        assert [len(locator) < 99 for locator in locators] == [True] * 6 + [False] * 2
        assert list(map(spill.fetch, locators)) == items


def test_a_long_piece_does_not_hold_all_its_output_in_memory(tmp_path):
    def build(pipeline):
        made = (
            pipeline
            | beam.Impulse()
            | beam.FlatMap(lambda _: ((n, bytes(2**20)) for n in range(300)))
        )
        sizes = made | beam.GroupByKey() | beam.MapTuple(lambda _, values: len(values[0]))
        _ = (
            sizes
            | beam.CombineGlobally(sum)
            | beam.Map(str)
            | beam.Map((tmp_path / "sum").write_text)
        )

    tracemalloc.start()
    try:
        engine_of(1).run(build, is_small=False)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (tmp_path / "sum").read_text() == str(300 * 2**20) and peak < 100 * 2**20
