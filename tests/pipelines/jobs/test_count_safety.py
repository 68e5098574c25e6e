"""A job never publishes a wrong or partial result, whatever happens while it runs."""

import errno
import os

import pytest
from harness import error_of, freqbeam_process, line_counts, read_counts, result_of, write_lines
from workloads import keys_of

from freqbeam.dataio.formats.avro import row_writer
from freqbeam.pipelines import open_table
from freqbeam.pipelines.launch.on_cores import spill
from freqbeam.pipelines.launch.on_cores.threads import Threads
from freqbeam.transforms.engine.passes import partition_steps

KEYS = [f"{key:04}" for key in keys_of("uniform", 2000)]


@pytest.fixture
def job(tmp_path):
    source = write_lines(tmp_path / "in.txt", KEYS)
    return "count", source, "--output", tmp_path / "out", "--block-size", 3000


@pytest.fixture
def previous(tmp_path):
    """An earlier result, and a check that it is still whole."""
    result_of("count", write_lines(tmp_path / "old.txt", "aab"), "--output", tmp_path / "out")

    def is_whole():
        table = open_table(tmp_path / "out")
        return read_counts(tmp_path / "out") == {"a": 2, "b": 1} and table.count("a") == 2

    return is_whole


def after_first_pass(monkeypatch, action):
    shorten = partition_steps.first_cells
    monkeypatch.setattr(partition_steps, "first_cells", lambda *args: action() or shorten(*args))


@pytest.mark.parametrize("flags", [("--no-cache", "--format", "none", "--top", 0), ()])
def test_a_change_that_keeps_size_and_time_is_noticed(tmp_path, monkeypatch, job, flags):
    def swap_one_key():
        before = job[1].stat()
        write_lines(job[1], [*KEYS[:-1], "else"])
        os.utime(job[1], ns=(before.st_atime_ns, before.st_mtime_ns))

    after_first_pass(monkeypatch, swap_one_key)
    message = error_of(*job, *flags)
    assert "in.txt" in message and "changed between two reads" in message
    assert not (tmp_path / "out").exists()


def test_a_file_that_grows_is_noticed_even_from_the_cache(monkeypatch, job):
    after_first_pass(monkeypatch, lambda: write_lines(job[1], [*KEYS, "more"]) and None)
    message = error_of(*job, "--format", "none", "--top", 0)
    assert "in.txt" in message and "changed" in message


@pytest.mark.parametrize("fault", ["none", "garbled", "full"])
def test_a_cache_that_fails_costs_only_reads(tmp_path, monkeypatch, job, fault):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def garble(block):
        file, start = block.ids[0].place
        os.pwrite(file, b"x" * 99, start)

    if fault == "full":
        monkeypatch.setattr(os, "pwrite", full)
    if fault == "garbled":
        files, remember = [], spill.SpillFiles.remember
        monkeypatch.setattr(
            spill.SpillFiles,
            "remember",
            lambda file, *args: files.append(file) or remember(file, *args),
        )
        after_first_pass(monkeypatch, lambda: garble(next(iter(files[0].index.values()))))
    # Sorted rows are not drafted, so pass 2 needs nothing but the ids.
    first, second, _ = result_of(*job, "--fingerprint-bits", 2, "--sort", "key")["per_pass"]
    assert second["blocks_read"] == {"none": 0, "garbled": 1, "full": first["blocks_read"]}[fault]
    assert read_counts(tmp_path / "out") == line_counts(KEYS)


@pytest.mark.parametrize("exchange", ["broadcast", "routed"])
@pytest.mark.parametrize("passes", [2, 5])
def test_running_every_bundle_twice_changes_nothing(tmp_path, monkeypatch, job, passes, exchange):
    flags = "--passes", passes, "--exchange", exchange, "--fingerprint-bits", 2, "--seed", 1
    once = result_of(*job, *flags)
    run, attempts = Threads.run, []

    def twice(*arguments):
        attempts.append(run(*arguments))  # as when a worker dies between its work and its commit
        return run(*arguments)

    monkeypatch.setattr(Threads, "run", twice)
    again = result_of(*job, *flags, "--overwrite", "--direct_num_workers", 1)
    assert len(attempts) > 10
    assert read_counts(tmp_path / "out") == line_counts(KEYS)
    same = ("records", "distinct", "f2", "rows", "table_bytes", "top_keys", "input")
    assert [again[name] for name in same] == [once[name] for name in same]
    listed = {"summary.json", *again["files"]["rows"], *again["files"]["table"]}
    assert set(os.listdir(tmp_path / "out")) == listed


def test_existing_output_needs_overwrite_which_spares_other_files(tmp_path, job, previous):
    (tmp_path / "out" / "notes.txt").write_text("mine")
    assert "--overwrite" in error_of(*job)
    assert previous()
    result_of(*job, "--overwrite")
    assert read_counts(tmp_path / "out") == line_counts(KEYS)
    assert (tmp_path / "out" / "notes.txt").read_text() == "mine"


def test_a_full_disk_leaves_the_previous_result(tmp_path, monkeypatch, job, previous):
    def write_half(file, *_, **__):
        file.write(b"Obj")
        raise OSError(errno.ENOSPC, "No space left on device")

    before = sorted(os.listdir(tmp_path / "out"))
    monkeypatch.setattr(row_writer, "start_container", write_half)
    assert "No space left on device" in error_of(*job, "--overwrite")
    assert previous()
    assert sorted(os.listdir(tmp_path / "out")) == before


def test_a_kill_leaves_the_previous_result_and_a_rerun_succeeds(tmp_path, job, previous):
    die_while_writing = (
        "import os, freqbeam.dataio.formats.avro.row_writer as avro\n"
        "avro.start_container = lambda *_, **__: os.kill(os.getpid(), 9)"
    )
    assert freqbeam_process(*job, "--overwrite", prelude=die_while_writing).returncode == -9
    assert previous()
    result_of(*job, "--overwrite")
    assert read_counts(tmp_path / "out") == line_counts(KEYS)
    assert not list(tmp_path.glob("**/.*"))


def test_a_malformed_record_stops_the_job_with_its_place(tmp_path, previous):
    rows = ["a,b", *["1,2"] * 40_000, "1,2,3", "1,2"]
    source = write_lines(tmp_path / "bad.csv", rows)
    message = error_of("count", source, "--key", "a", "--output", tmp_path / "out", "--overwrite")
    assert "bad.csv" in message and "--skip-malformed" in message and "while running" not in message
    assert previous()


def test_a_count_past_63_bits_is_an_error(tmp_path):
    source = write_lines(tmp_path / "in.csv", ["k,w", *[f"a,{2**62}"] * 2])
    flags = "--key", "k", "--weight", "w", "--output", tmp_path / "out"
    assert "2^63" in error_of("count", source, *flags)
