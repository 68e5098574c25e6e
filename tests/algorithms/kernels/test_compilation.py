"""Kernels compile once, say so, and need no writable install."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from harness import freqbeam_process, read_counts, write_lines

from freqbeam.algorithms.kernels.compilation import kernel

ROOT = Path(__file__).parents[3]


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_a_read_only_install(tmp_path, home_is_writable):
    # A plain file where a cache folder would go stops even root, which ignores permissions.
    for layer in ("algorithms", "transforms", "pipelines"):
        target = tmp_path / "site" / "freqbeam" / layer
        shutil.copytree(ROOT / layer, target, ignore=shutil.ignore_patterns("__pycache__"))
        for package in list(target.rglob("__init__.py")):
            (package.parent / "__pycache__").touch()
    (tmp_path / "site" / "freqbeam" / "__init__.py").touch()
    home = tmp_path / "home"
    home.mkdir() if home_is_writable else home.touch()
    environment = {"PATH": os.environ["PATH"], "HOME": home, "PYTHONPATH": tmp_path / "site"}
    source = write_lines(tmp_path / "in.txt", "aab")

    def messages():
        arguments = "count", source, "--output", tmp_path / "out", "--overwrite"
        done = freqbeam_process(*arguments, env=environment, cwd=tmp_path, text=True)
        assert read_counts(tmp_path / "out") == {"a": 2, "b": 1}
        return done.stderr

    assert messages().startswith("Compiling kernels")
    if home_is_writable:
        assert list(home.rglob("*.kernel"))
        assert messages() == ""


def test_a_cached_kernel_follows_a_helper_in_another_file(tmp_path):
    package = tmp_path / "freqbeam"
    shutil.copytree(
        ROOT / "algorithms", package / "algorithms", ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "__init__.py").touch()
    (package / "outer.py").write_text(
        "from freqbeam.algorithms.kernels.compilation import kernel\n"
        "from freqbeam.inner import step\n"
        "@kernel\ndef run(x):\n    return step(x)\n"
    )

    def answer_and_whether_compiled(addend):
        (package / "inner.py").write_text(
            "from freqbeam.algorithms.kernels.compilation import helper\n"
            f"@helper\ndef step(x):\n    return x + {addend}\n"
        )
        script = "from freqbeam.outer import run; import sys; print(run(1), 'numba' in sys.modules)"
        return subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).split()

    assert answer_and_whether_compiled(1) == [b"2", b"True"]
    assert answer_and_whether_compiled(1) == [b"2", b"False"]
    assert answer_and_whether_compiled(10) == [b"11", b"True"]

    (kept,) = sorted(package.glob("__pycache__/*.kernel"), key=os.path.getmtime)[-1:]
    kept.write_bytes(kept.read_bytes()[:-100])
    assert answer_and_whether_compiled(10) == [b"11", b"True"]
    assert answer_and_whether_compiled(10) == [b"11", b"False"]


def test_a_second_job_does_not_import_numba(tmp_path):
    arguments = (
        "count",
        write_lines(tmp_path / "in.txt", "aab"),
        "--fingerprint-bits",
        1,
        "--seed",
        1,
    )
    freqbeam_process(*arguments)
    done = freqbeam_process(*arguments, prelude="import sys; sys.modules['numba'] = None")
    assert (done.returncode, done.stderr) == (0, b"")


@kernel
def _add_rows(grid, scale, pair, totals):
    for row in range(len(grid)):
        for column in range(grid.shape[1]):
            totals[row] += grid[row, column] * scale + pair[0][column] * pair[1]
    return len(grid), scale < 0, pair[1]


@pytest.mark.parametrize("flip", [True, False])
def test_arguments_of_any_layout_arrive_and_results_come_back(flip):
    grid, extra = (
        np.arange(24, dtype=np.int32).reshape(4, 6).T,
        np.frombuffer(bytes(range(9)), np.int16, 4, 1),
    )
    totals = np.zeros(12, np.int64)
    assert _add_rows(grid, -3, (extra, flip), totals[::2]) == (6, True, flip)
    assert totals[::2].tolist() == (-3 * grid.sum(axis=1) + flip * extra.sum()).tolist()
    assert not totals[1::2].any()


@kernel
def _top_bits(word):
    return word >> 60


def test_a_word_keeps_its_sign_or_its_lack_of_one():
    assert [*map(_top_bits, (-1, 2**64 - 1, np.uint64(2**63), np.int8(-1)))] == [-1, 15, 8, -1]
    with pytest.raises(TypeError):
        _top_bits(1.5)
