"""Commands whose standard streams are closed, full, or a terminal that has been hung up."""

import os
import pty
import subprocess
import sys

import pytest
from harness import result_of, write_lines


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("streams")
    result_of("count", write_lines(folder / "in.txt", "aab"), "--output", folder / "out")
    return folder / "out"


@pytest.mark.parametrize(
    ("command", "status", "error"),
    [
        ("info . >&-", 0, None),
        ("info . <&- >&- 2>&-", 0, None),
        ("lookup . a >&-", 1, "standard output is closed"),
        ("info . >/dev/full", 1, "cannot write to standard output: No space left"),
    ],
)
def test_a_stream_that_takes_nothing_gives_one_line_at_most(result, command, status, error):
    if "/dev/full" in command and not os.path.exists("/dev/full"):
        pytest.skip("no /dev/full")
    words = "sh", "-c", f'"$0" -m freqbeam {command}', sys.executable
    done = subprocess.run(words, cwd=result, stderr=subprocess.PIPE, text=True)
    assert done.returncode == status
    assert [error in line for line in done.stderr.splitlines()] == ([True] if error else [])


def test_a_terminal_that_is_hung_up_does_not_hide_the_status():
    script = """
import os, signal, sys
from freqbeam.pipelines import cli
def hung_up(*_):
    print("ready", flush=True)
    os.read(0, 1)
    signal.raise_signal(signal.SIGHUP)
cli._dispatch = hung_up
cli.run()
"""
    terminal, its_end = pty.openpty()
    command = sys.executable, "-c", script, "info", "x"
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=its_end, stderr=its_end) as job:
        os.close(its_end)
        assert os.read(terminal, 5) == b"ready"
        os.close(terminal)
    assert job.returncode == 129
