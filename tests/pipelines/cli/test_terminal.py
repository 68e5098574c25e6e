"""What a new user meets: the help, mistakes in a command, the progress line and notes."""

import importlib
import io
import shlex

import pytest
from harness import error_of, freqbeam, write_lines

from freqbeam.algorithms.messages import Message
from freqbeam.dataio.model import progress
from freqbeam.pipelines.cli import COMMANDS
from freqbeam.pipelines.cli.arguments.parser import CommandParser
from freqbeam.pipelines.display.progress_line import ProgressLine


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("cuont", "did you mean count?"),
        ("deduplicate", "'deduplicate' is not a command; did you mean dedup?"),
        ("", "give a command"),
        ("count", "required: INPUT"),
        ("count in --kye a", "did you mean --key?"),
        ("count in --min_count 2", "did you mean --min-count?"),
        ("count in -o out", "did you mean --output?"),
        ("count in --regoin x", "did you mean --region?"),
        ("count in --format cvs", "'csv'"),
        ("count in --num_workers x", "--num_workers: invalid int"),
        ("plan --recods 3", "did you mean --records?"),
        ("info a b", "'b' is one argument too many"),
        ("dedup in", "give --output DIR, or --output -"),
    ],
)
def test_a_mistake_in_a_command_takes_one_line(words, said):
    assert said in error_of(*words.split(), status=2)


@pytest.mark.parametrize("name", COMMANDS)
def test_the_help_opens_with_examples_that_parse(name):
    command = importlib.import_module(f"freqbeam.pipelines.cli.commands.{name}")
    lines = freqbeam(name, "--help").out.splitlines()
    assert lines[2:4] == ["examples:", f"  {command.EXAMPLES[0]}"]
    assert len(command.EXAMPLES) >= 2
    for example in command.EXAMPLES:
        parser = CommandParser(name, "", ())
        command.add_arguments(parser)
        parser.parse_words(shlex.split(example.partition(" < ")[0])[2:])


def test_the_help_sets_everyday_flags_apart():
    shown = freqbeam("count", "--help").out
    landmarks = ["everyday flags:", "\n  --key", "\nmethod", "\n  --passes", "\n  --runner"]
    places = [shown.index(landmark) for landmark in landmarks]
    assert places == sorted(places)


class Screen(io.StringIO):
    def isatty(self):
        return True

    @property
    def lines(self):
        """What a terminal would show, where a carriage return goes back to a line's start."""
        shown = []
        for line in self.getvalue().split("\n"):
            drawn = ""
            for text in line.split("\r"):
                drawn = text + drawn[len(text) :]
            shown.append(drawn.rstrip())
        return shown


def test_the_line_has_the_pass_the_rate_and_the_time_left_and_is_cleared(monkeypatch):
    screen = Screen()
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(progress.time, "monotonic", lambda: now)
    now = 100
    with progress.listening(ProgressLine(lambda option: option.name.upper())):
        progress.expect(8_000_000_000)
        assert screen.lines == ["reading 8.0 GB ..."]
        now = 110
        progress.advance("pass 1: count cells", 8)
        progress.advance("pass 1: count cells", 8)
        progress.tell([Message.of("try `key`")] * 2)
        bar = "pass 1: count cells  [####            ] 2/8  200 MB/s  30 s left"
        assert screen.lines == ["freqbeam: note: try KEY", bar]
    assert screen.lines == ["freqbeam: note: try KEY", ""]


def test_an_output_that_is_named_as_a_file_gets_a_note(tmp_path):
    source = write_lines(tmp_path / "in.txt", "aab")
    note = freqbeam("count", source, "--output", tmp_path / "out.csv", "--passes", 1).err
    assert all(part in note for part in ("folder of Avro files", "--format csv", "--output -"))
    assert list((tmp_path / "out.csv").glob("counts-*.avro"))
