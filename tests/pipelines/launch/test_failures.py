"""Every error class in the source, on each way by which a worker's error reaches the launcher."""

import importlib
import re
import traceback
from pathlib import Path

import apache_beam as beam
import pytest

from freqbeam.algorithms import errors
from freqbeam.pipelines.launch.common import failures
from freqbeam.pipelines.launch.runner import Runner

ROOT = Path(__file__).parents[3]
CAUSE = "in.csv: {braces}, `key` and 100% of a line"


def error_classes():
    for layer in ("algorithms", "dataio", "transforms", "pipelines"):
        for path in sorted((ROOT / layer).rglob("*.py")):
            module = ".".join(["freqbeam", *path.relative_to(ROOT).with_suffix("").parts])
            for name in re.findall(r"^class (\w+)\(.*(?:Error|Exception)", path.read_text(), re.M):
                yield getattr(importlib.import_module(module), name)


ALL = list(error_classes())
OURS = [kind for kind in ALL if issubclass(kind, errors.FreqbeamError)]


def public_class(kind):
    return next(base for base in kind.__mro__ if getattr(errors, base.__name__, None) is base)


def test_the_search_finds_public_and_private_classes():
    assert errors.InputChangedError in OURS and len(ALL) > len(OURS)


@pytest.mark.parametrize("kind", ALL)
def test_an_error_survives_a_pickle_as_from_a_fork_or_from_dask(kind):
    copy = failures.picklable(kind(CAUSE))
    assert (type(copy), str(copy)) == (kind, CAUSE)


@pytest.mark.parametrize("kind", OURS)
def test_an_error_is_read_back_from_a_job_servers_text(kind):
    remote = traceback.format_exception(kind(f"{CAUSE} [while running 'Read']"))
    failure = RuntimeError(f"Pipeline failed in state FAILED: {''.join(remote)}\n\tat Runner.run")
    found = failures.with_context("job 7 is FAILED", failures.own_error(failure))
    assert (type(found), str(found)) == (public_class(kind), f"job 7 is FAILED: {CAUSE}")


@pytest.mark.parametrize("error", [*(kind(CAUSE) for kind in ALL), OSError(28, "full")], ids=repr)
def test_an_error_comes_out_of_a_local_engine_as_it_was_raised(error, engine):
    def fail(_):
        raise error

    with pytest.raises(type(error)) as caught:
        Runner([f"--runner={engine}"]).run(lambda p: p | beam.Impulse() | beam.Map(fail))
    assert (type(caught.value), str(caught.value)) == (type(error), str(error))
