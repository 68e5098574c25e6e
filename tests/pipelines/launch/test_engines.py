"""The choice of a local engine. Most commands' own tests take the fixture `engine` too."""

import collections
import json
import os
import time

import apache_beam as beam
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from harness import error_of, freqbeam_process, read_counts, result_of, write_lines
from record_support import CROWDED, lines_of
from workloads import keys_of

from freqbeam.algorithms import F2Sketch, InputError
from freqbeam.pipelines import load_sketch
from freqbeam.pipelines.launch.runner import Runner
from freqbeam.transforms import ExactHistogram

KEYS = list(map(str, keys_of("uniform", 1000)))
NO_NETWORK_OR_PROGRAM = """
import os, sys
def refuse(event, arguments):
    is_prism = event == "subprocess.Popen" and "prism" in str(arguments[:2]).lower()
    if is_prism or event in ("socket.connect", "socket.getaddrinfo", "urllib.Request"):
        os._exit(99)
sys.addaudithook(refuse)
"""


@pytest.mark.parametrize(
    ("flags", "is_beams"),
    [
        ([], False),
        (["--runner=cores"], False),
        (["--runner=DirectRunner"], True),
        (["--runner=direct"], True),
        (["--runner=FnApiRunner"], True),
        (["--runner=apache_beam.runners.direct.direct_runner.DirectRunner"], True),
    ],
)
def test_the_name_picks_the_engine(flags, is_beams):
    runners = []

    def build(pipeline):
        runners.append(pipeline.runner)
        _ = pipeline | beam.Impulse()

    assert Runner(flags).run(build)
    assert isinstance(runners[0], FnApiRunner) == is_beams


def test_beams_engine_needs_no_download_and_takes_standard_input(tmp_path):
    command = "count", "-", "--output", tmp_path / "out", "--runner=DirectRunner", "--json"
    done = freqbeam_process(*command, prelude=NO_NETWORK_OR_PROGRAM, input="a\nb\na\n", text=True)
    assert done.returncode == 0 and json.loads(done.stdout)["records"] == 3
    assert [line for line in done.stderr.splitlines() if "Compiling" not in line] == []
    assert read_counts(tmp_path / "out") == {"a": 2, "b": 1}


def test_filter(tmp_path, engine):
    source = write_lines(tmp_path / "in.txt", KEYS)
    flags = "--min-count", 2, "--block-size", 1000, *CROWDED, "--runner", engine
    result_of("filter", source, "--output", tmp_path / "out", *flags)
    counts = collections.Counter(KEYS)
    assert lines_of(tmp_path / "out") == [key for key in KEYS if counts[key] >= 2]


def test_sketch(tmp_path, engine):
    source = write_lines(tmp_path / "in.txt", KEYS)
    flags = "--epsilon", 0.1, "--seed", 1, "--block-size", 1000, "--runner", engine
    result_of("sketch", source, "--output", tmp_path / "out.fqs", *flags)
    assert load_sketch(tmp_path / "out.fqs").f2() == F2Sketch.of(KEYS, epsilon=0.1, seed=1).f2()


def test_nightly(tmp_path, engine):
    write_lines(tmp_path / "logs/2026-03-01/keys.txt", KEYS)
    config = tmp_path / "job.toml"
    config.write_text('input = "logs/{date}"\noutput = "counts/{date}"\n')
    result_of("nightly", "--config", config, "--date=2026-03-01", "--runner", engine)
    assert read_counts(tmp_path / "counts/2026-03-01") == collections.Counter(KEYS)


def test_a_failed_job_is_one_line_and_leaves_nothing(tmp_path, engine):
    source = write_lines(tmp_path / "in.csv", ["a,b", *["1,2"] * 40_000, "1,2,3"])
    flags = "--key=a", "--block-size=20k", "--direct_num_workers=2", "--runner", engine
    error = error_of("count", source, "--output", tmp_path / "out", *flags)
    assert "in.csv" in error and "while running" not in error
    assert os.listdir(tmp_path) == ["in.csv"]


def test_no_block_is_read_once_a_failure_has_come_back(tmp_path, engine):
    def read(block):
        (tmp_path / f"{block} begun").touch()
        time.sleep(0.1 * block)
        (tmp_path / f"{block} ended").touch()
        if block == 1:
            raise InputError("bad block")
        return [block]

    runner = Runner([f"--runner={engine}", "--direct_num_workers=2"])
    with pytest.raises(InputError, match="bad block"):
        runner.run(lambda pipeline: pipeline | ExactHistogram.FromBlocks(range(12), read))
    assert len(list(tmp_path.glob("* ended"))) == len(list(tmp_path.glob("* begun"))) < 12
