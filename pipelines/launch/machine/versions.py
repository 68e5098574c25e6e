"""Stops a job whose workers are known to run other versions. Its steps reach them as pickles."""

import contextlib
import functools
import importlib.metadata
import platform
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from apache_beam.options.pipeline_options import PipelineOptions, PortableOptions, WorkerOptions

from freqbeam.algorithms.errors import OptionError

if TYPE_CHECKING:
    from distributed import Client

Versions = Mapping[str, str]  # of Python, Beam and freqbeam, by name

# Beam's own images, as beam_python3.11_sdk:2.78.0, and tags such as beam2.78.0-python3.11.
_IN_IMAGE_NAME = {
    "Python": re.compile(r"(?:^beam_|:(?:.*-)?)python(\d\.\d+)"),
    "apache-beam": re.compile(r"(?:^beam_python[\d.]+_sdk:|:(?:.*-)?beam)(\d+\.\d+\.\d+)(?:$|-)"),
}


@functools.cache
def of_this_process() -> Versions:
    return _finder()()


def check_images(options: PipelineOptions) -> None:
    """Checks the workers' container images, by what their names say, if anything."""
    portable = options.view_as(PortableOptions)
    images = [options.view_as(WorkerOptions).sdk_container_image]
    if portable.environment_type in (None, "DOCKER"):
        images += [
            portable.environment_config,
            portable.lookup_environment_option("docker_container_image"),
        ]
    here = of_this_process()
    for image in filter(None, images):
        name = image.partition("@")[0].rpartition("/")[2]
        found = {what: pattern.search(name) for what, pattern in _IN_IMAGE_NAME.items()}
        named = {what: match[1] for what, match in found.items() if match}
        _compare(f"the image {image}", {**here, **named}, here)


def check_dask_cluster(client: "Client") -> None:
    """Checks the scheduler, and the workers that it has now."""
    find = _finder()
    here = of_this_process()
    _compare("Dask's scheduler", client.run_on_scheduler(find), here)
    for worker, there in client.run(find, on_error="ignore").items():
        _compare(f"Dask's worker {worker}", there, here)


def check_dask_worker(address: str, launcher: Versions) -> None:
    """Checks the worker that calls it, which may have joined after the job began."""
    _compare(f"Dask's worker {address}", of_this_process(), launcher)


def _finder() -> Callable[[], dict[str, str]]:
    """A nested function is pickled whole, and so runs in a process that has no freqbeam."""

    def find() -> dict[str, str]:
        found = {"Python": ".".join(platform.python_version_tuple()[:2])}
        for package in ("apache-beam", "freqbeam"):
            with contextlib.suppress(importlib.metadata.PackageNotFoundError):
                found[package] = importlib.metadata.version(package)
        return found

    return find


def _compare(place: str, there: Versions, here: Versions) -> None:
    for name, version in here.items():
        if there.get(name) != version:
            has = f"{name} {there[name]}" if name in there else f"no {name}"
            raise OptionError(f"{place} has {has}, but the job is launched with {name} {version}")
