"""Runs the manual: each page's blocks in order, in an empty folder.

A `python` block must print the `text` block that follows it, or nothing. A `toml` block is saved
under the name in its first line.
"""

import argparse
import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from freqbeam.algorithms.keys.canonical import key_buffer
from freqbeam.algorithms.keys.hashing import hash_keys

ROOT = Path(__file__).parents[1]
PAGES = sorted(
    page for pattern in ("*.md", "docs/**/*.md", "deploy/*.md") for page in ROOT.glob(pattern)
)
# What a shuffle moves depends on the number of cores and on the length of paths.
VARYING = re.compile(r"^(moved|sent) .*$", re.MULTILINE)
BLOCK = re.compile(
    r"^```(python|console|toml)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL
)


def has_examples(page):
    return any(language != "toml" for language, _, _ in BLOCK.findall(page.read_text()))


@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run_and_print_what_is_shown(page, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}

    def check(command, shown):
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, f"{command[-1]}\n{done.stderr}"
        assert VARYING.sub("", done.stdout) == VARYING.sub("", shown), command[-1]

    for language, block, printed in BLOCK.findall(page.read_text()):
        if language == "toml":
            (tmp_path / block.split()[1]).write_text(block)
        elif language == "python":
            check([sys.executable, "-c", block], printed)
        else:
            for step in re.split(r"^\$ ", block.replace("\\\n", ""), flags=re.MULTILINE)[1:]:
                command, shown = step.split("\n", 1)
                check(["bash", "-o", "pipefail", "-c", command], shown)


def test_the_worked_collision_has_real_ids():
    page = (ROOT / "docs/how-it-works.md").read_text()
    rows = re.findall(r"^\| `(\w+)` \| `(\w+)…` \| `(\w)` \|$", page, re.MULTILINE)
    seed = int(re.search(r"With the seed (\d+)", page)[1])
    high, _ = hash_keys(key_buffer([key for key, _, _ in rows]), seed)
    assert len(rows) == 3
    assert [row[1:] for row in rows] == [(f"{h >> 32:08x}", f"{h >> 60:x}") for h in high.tolist()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)$", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("package", ["", ".algorithms", ".transforms", ".pipelines"])
def test_every_public_name_exists_and_is_documented(package):
    module = __import__(f"freqbeam{package}", fromlist=["__all__"])
    manual = "".join(page.read_text() for page in PAGES)
    for name in module.__all__:
        assert getattr(module, name).__doc__, name
        assert re.search(rf"`{name}\b", manual), name


@pytest.mark.parametrize("command", ["count", "dedup", "filter", "sketch", "compare", "nightly"])
def test_every_flag_is_documented(command):
    parser = argparse.ArgumentParser(add_help=False)
    importlib.import_module(f"freqbeam.pipelines.cli.commands.{command}").add_arguments(parser)
    manual = "".join(page.read_text() for page in ROOT.glob("docs/*.md"))
    flags = set(re.findall(r"^  (--[\w-]+)", parser.format_help(), re.MULTILINE))
    assert flags
    assert flags - set(re.findall(r"--[\w-]+", manual)) == set()
