"""What keeps a command's start short must not change what it does."""

import json

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions, TypeOptions
from harness import freqbeam_process, write_lines

from freqbeam.pipelines.launch.on_cores.engine import QuickOptions

LIST_WORKERS_IMPORTS = """
import os, sys
launcher = os.getpid()

def note(event, details):
    if event == "import" and os.getpid() != launcher:
        os.write(2, f"{details[0]}\\n".encode())

sys.addaudithook(note)
"""


def test_a_pipeline_has_its_own_copy_of_quick_options():
    options = QuickOptions(["--direct_num_workers=3"])
    options.view_as(TypeOptions).pipeline_type_check = False
    copied = beam.Pipeline(beam.runners.PipelineRunner(), options).options
    assert copied.view_as(TypeOptions) is copied.view_as(TypeOptions)
    assert not copied.view_as(TypeOptions).pipeline_type_check
    copied.view_as(DirectOptions).direct_num_workers = 5
    assert copied.get_all_options()["direct_num_workers"] == 5
    assert options.view_as(DirectOptions).direct_num_workers == 3


def test_workers_inherit_the_readers_and_the_passes(tmp_path):
    keys = write_lines(tmp_path / "keys.txt", "aab")
    flags = "--direct_num_workers=2", "--json"
    done = freqbeam_process("count", keys, *flags, prelude=LIST_WORKERS_IMPORTS, text=True)
    assert json.loads(done.stdout)["distinct"] == 2
    imported = done.stderr.split()
    assert "freqbeam.transforms.tables" in imported  # which shows that the list is made
    assert not [name for name in imported if ".engine.passes" in name or ".source" in name]
