import contextlib
import os
import subprocess
import sys
import threading

import pytest
from harness import freqbeam, read_counts, result_of, write_lines
from read_support import read

from freqbeam.algorithms.errors import OptionError
from freqbeam.dataio.model.files import Files
from freqbeam.pipelines.jobs.inputs import PipeCopies

COMMAND = [sys.executable, "-m", "freqbeam.pipelines"]


@pytest.fixture
def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    yield writer
    os.close(writer)


def test_process_substitution_and_dev_stdin_are_inputs(tmp_path):
    script = 'printf "a\\nb\\n" | "$@" count /dev/stdin <(echo a) <(echo c | gzip) --output out'
    subprocess.run(["bash", "-c", script, "-", *COMMAND], cwd=tmp_path, check=True)
    assert read_counts(tmp_path / "out") == {"a": 2, "b": 1, "c": 1}


def test_a_named_pipe_keeps_its_format_and_is_read_once(tmp_path):
    pipe = str(tmp_path / "in.csv")
    os.mkfifo(pipe)
    with contextlib.ExitStack() as stack:
        copies = PipeCopies(stack)
        with pytest.raises(OptionError, match="cannot reach the workers"):
            copies.replaced_in(Files(pipe), is_local=False)
        threading.Thread(target=(tmp_path / "in.csv").write_text, args=["k\n1\n"]).start()
        files = copies.replaced_in(Files([pipe, pipe]), is_local=True)
        assert read(files.paths, key=files.key).keys == [b"1"]
        with pytest.raises(OptionError, match="only once"):
            copies.replaced_in(Files(pipe), is_local=True)
    assert not os.path.exists(files.paths[0])


def test_a_closed_pipe_is_no_failure(tmp_path, closed_pipe):
    source, folder = write_lines(tmp_path / "in.txt", "aab"), tmp_path / "out"
    result_of("count", source, "--output", folder)
    for words in (["info", folder], ["lookup", folder, "a"]):
        done = subprocess.run([*COMMAND, *words], stdout=closed_pipe, stderr=subprocess.PIPE)
        assert (done.returncode, done.stderr) == (0, b"")


def test_a_closed_pipe_neither_stops_a_command_nor_hides_its_status(closed_pipe):
    script = """
import sys
from freqbeam.pipelines import cli
from freqbeam.pipelines.cli.commands import info
def run(args):
    print("a note", file=sys.stderr)
    print("x" * 100_000)
    return 3
info.run = run
cli.run()
"""
    command = [sys.executable, "-c", script, "info", "x"]
    assert subprocess.run(command, stdout=closed_pipe, stderr=closed_pipe).returncode == 3


def test_another_broken_connection_is_a_failure(monkeypatch):
    def run(args):
        raise BrokenPipeError(32, "Broken pipe")

    monkeypatch.setattr("freqbeam.pipelines.cli.commands.info.run", run)
    assert freqbeam("info", "x") == (1, "", "freqbeam: error: [Errno 32] Broken pipe\n")
