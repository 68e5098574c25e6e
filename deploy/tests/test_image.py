"""The Dockerfile's own steps, carried out without Docker."""

import importlib.metadata
import os
import re
import shutil
import sys
import types

import pytest
from support import DEPLOY, FREQBEAM, ROOT, check_result, install, offline, run

DOCKERFILE = (DEPLOY / "image/Dockerfile").read_text()


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """The build context, as .dockerignore leaves it."""
    source = tmp_path_factory.mktemp("source")
    for name in re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE):
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        if (ROOT / name).is_dir():
            shutil.copytree(
                ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__")
            )
        else:
            shutil.copy(ROOT / name, source / name)
    return source


@pytest.fixture(scope="module")
def image(source, tmp_path_factory):
    packages, kernels = tmp_path_factory.mktemp("packages"), tmp_path_factory.mktemp("kernels")
    settings = dict(re.findall(r'^ENV (NUMBA_\w+)="?([^"\n]*)', DOCKERFILE, re.MULTILINE))
    env = offline(install(source, packages), **settings | {"NUMBA_CACHE_DIR": kernels})
    # Compiling every kernel takes minutes while other checks share the cores.
    run(sys.executable, source / "deploy/image/warm_up.py", env=env, hung_after=900)
    return types.SimpleNamespace(packages=packages, kernels=kernels, env=env)


def test_the_context_has_every_file_that_the_dockerfile_names(source):
    named = re.findall(r"source/(\S+)", DOCKERFILE)
    assert named and all((source / name).is_file() for name in named)


def test_the_boot_program_and_the_package_are_of_the_one_pinned_beam():
    uses = re.findall(r"(?:_sdk:|apache-beam==)([^\s\"]+)", DOCKERFILE)
    assert uses == ["${BEAM_VERSION}"] * 2
    assert "apache-beam" not in (DEPLOY / "constraints-runners.txt").read_text()
    pinned = run("make", "--silent", "--directory", ROOT, "beam-version").stdout.strip()
    assert pinned == importlib.metadata.version("apache-beam")


def test_the_warm_up_compiles_every_kernel(image):
    declared = {
        (path.parent.name, f"{path.stem}.{name}")
        for path in image.packages.rglob("*.py")
        for name in re.findall(r"^@kernel\ndef (\w+)", path.read_text("utf-8"), re.MULTILINE)
    }
    # The names of the cache's folders and files end with digests.
    indexes = [(file.parent.name, file.name) for file in image.kernels.rglob("*.nbi")]
    assert declared == {tuple(name.rpartition("_")[0] for name in pair) for pair in indexes}


def test_a_worker_on_another_processor_compiles_nothing(image, visits, tmp_path):
    for path in image.packages.rglob("*.py"):  # image layers do not keep exact times
        os.utime(path, (0, 0))
    other_processor = (
        "import llvmlite.binding as llvm, runpy;"
        "llvm.get_host_cpu_name = lambda: 'nehalem';"
        "llvm.get_host_cpu_features = llvm.FeatureMap;"
        f"runpy.run_path({str(FREQBEAM)!r}, None, '__main__')"
    )
    compiled = set(image.kernels.rglob("*.nbc"))
    command = "count", visits.folder, "--key=url", "--format=csv", "--output", tmp_path
    # Without -P, the freqbeam of the working folder would hide the image's.
    finished = run(sys.executable, "-P", "-c", other_processor, *command, env=image.env)
    check_result(tmp_path, visits.counts)
    assert "Compiling" not in finished.stderr
    assert set(image.kernels.rglob("*.nbc")) == compiled
