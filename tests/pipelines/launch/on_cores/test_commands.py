"""Commands in a process of their own, where the workers are forks of it."""

import collections
import json
import os
import signal
import subprocess
import sys

import deltalake
import psutil
import pyarrow as pa
import pytest
from harness import freqbeam_process, line_counts, read_counts, write_lines
from s3_support import emulated_bucket
from workloads import keys_of

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks its workers")

KEYS = [f"{key:04}" for key in keys_of("uniform", 2000)]
FORKING = "--direct_num_workers=3", "--block-size=1000"
# Runs ACTION before each read of a split, which must be in a fork.
ON_READ = """
import os, time
from freqbeam.dataio.source.file_source import FileSource
launcher, read = os.getpid(), FileSource.read
def watched(*arguments, **options):
    assert os.getpid() != launcher
    ACTION
    return read(*arguments, **options)
FileSource.read = watched
"""


def forked(*argv, action="pass"):
    return freqbeam_process(*argv, *FORKING, prelude=ON_READ.replace("ACTION", action), text=True)


def summary_of(*argv):
    finished = forked(*argv, "--json")
    assert finished.returncode == 0, finished.stderr
    return json.loads(finished.stdout)


@pytest.mark.parametrize("cache", [(), ("--no-cache",)])
def test_a_count_with_collisions_is_exact_and_workers_share_their_cache(tmp_path, cache):
    source, out = write_lines(tmp_path / "in.txt", KEYS), tmp_path / "out"
    flags = "--fingerprint-bits=2", "--seed=1", "--sort=key", *cache
    summary = summary_of("count", source, "--output", out, *flags)
    assert read_counts(out) == line_counts(KEYS) and summary["exceptions"]
    first, second = (one["blocks_read"] for one in summary["per_pass"][:2])
    assert first > 6 and second == (first if cache else 0)


def test_a_delta_table_is_read_although_its_library_cannot_be_forked_once_used(tmp_path):
    deltalake.write_deltalake(tmp_path / "table", pa.table({"k": KEYS}))
    summary_of("count", tmp_path / "table", "--key=k", "--output", tmp_path / "out")
    assert read_counts(tmp_path / "out") == line_counts(KEYS)


def test_records_go_from_an_object_store_back_to_it():
    with emulated_bucket() as bucket:
        for part in range(4):
            bucket.put(f"in/{part}.txt", "".join(f"{key}\n" for key in KEYS[part::4]))
        summary = summary_of("dedup", "s3://bucket/in", "--output", "s3://bucket/out")
        kept = collections.Counter()
        for name in summary["files"]["records"]:
            body = bucket.client.get_object(Bucket="bucket", Key=f"out/{name}")["Body"]
            kept.update(body.read().decode().split())
    assert kept == collections.Counter(set(KEYS))


def test_a_workers_note_is_shown_once_and_its_error_is_one_line(tmp_path):
    source = write_lines(tmp_path / "in.csv", ["a,b", *["1,2"] * 40_000, "1,2,3"])
    tell = "from freqbeam.dataio.model.progress import tell; tell(['mind the gap'])"
    finished = forked("count", source, "--key=a", "--output", tmp_path / "out", action=tell)
    note, error = (line for line in finished.stderr.splitlines() if "Compiling" not in line)
    assert (finished.returncode, note) == (1, "freqbeam: note: mind the gap")
    assert "in.csv" in error and "--skip-malformed" in error
    assert os.listdir(tmp_path) == ["in.csv"]


def to_group(*numbers):
    """As a terminal, `timeout` and systemd do."""
    return lambda job: [os.killpg(job.pid, number) for number in numbers]


@pytest.mark.parametrize(
    ("end", "statuses"),
    [
        (to_group(signal.SIGINT), [130]),
        (to_group(signal.SIGTERM, signal.SIGHUP), [143, 129]),
        (lambda job: [worker.terminate() for worker in job.children()], [143]),
        (lambda job: job.kill(), [-signal.SIGKILL]),
    ],
    ids=["Ctrl-C", "two signals to the group", "workers first", "kill"],
)
def test_no_worker_and_no_file_outlives_the_command(tmp_path, end, statuses):
    script = ON_READ.replace("ACTION", "os.write(1, b'reading\\n'); time.sleep(600)")
    script += "from freqbeam.pipelines.cli import run\nrun()"
    command = sys.executable, "-c", script, "count", "-", "--output", tmp_path / "out", *FORKING
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    env = os.environ | {"TMPDIR": str(tmp_path)}
    with psutil.Popen(command, start_new_session=True, text=True, env=env, **pipes) as job:
        job.stdin.write("\n".join(KEYS))
        job.stdin.close()
        assert job.stdout.readline() == "reading\n"
        assert len(job.children()) == 3 and list(tmp_path.glob("freqbeam-*/stdin"))
        end(job)
        errors = job.stderr.read()  # the pipe closes with the last worker
    assert job.returncode in statuses and "Traceback" not in errors
    if job.returncode > 0:
        assert errors.endswith("interrupted\n") and os.listdir(tmp_path) == []
    assert not (tmp_path / "out").exists()


def test_a_low_limit_of_open_files_leaves_fewer_workers(tmp_path):
    source = write_lines(tmp_path / "in.txt", KEYS)
    limit = "import resource; resource.setrlimit(resource.RLIMIT_NOFILE, (80, 80))"
    flags = "--direct_num_workers=64", "--block-size=1000", "--output", tmp_path / "out"
    finished = freqbeam_process("count", source, *flags, prelude=limit, text=True)
    assert finished.returncode == 0 and "lowers the number of workers to 4" in finished.stderr
    assert read_counts(tmp_path / "out") == line_counts(KEYS)
