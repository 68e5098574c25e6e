"""Hands a pipeline to a cluster, with freqbeam for its workers."""

import os
import tempfile
from pathlib import Path

import apache_beam as beam
from apache_beam.options.pipeline_options import (
    FlinkRunnerOptions,
    GoogleCloudOptions,
    PipelineOptions,
    PortableOptions,
    SetupOptions,
    StandardOptions,
    TestOptions,
    WorkerOptions,
)
from apache_beam.runners.portability.flink_runner import MAGIC_HOST_NAMES, FlinkRunner
from apache_beam.runners.portability.prism_runner import PrismRunner

from freqbeam.algorithms.errors import OptionError
from freqbeam.pipelines.launch.common.engine import Build
from freqbeam.pipelines.launch.machine.versions import check_images
from freqbeam.pipelines.launch.on_dask.runner import DaskClusterRunner
from freqbeam.pipelines.launch.submitted_job import SubmittedJob
from freqbeam.pipelines.launch.worker_package import write_wheel


def submit(
    build: Build,
    options: PipelineOptions,
    *,
    scheduler: str | None,
    detach: bool,
    use_cache: bool,
) -> SubmittedJob | None:
    """Starts the job, or returns None if the options ask only for its description."""
    pipeline = _new_pipeline(options, scheduler, use_cache)
    if detach and _needs_launcher(pipeline):
        raise OptionError("`wait=False` would stop the job, which needs this process until it ends")
    check_images(options)
    build(pipeline)
    with tempfile.TemporaryDirectory(prefix="freqbeam-") as folder:
        setup = pipeline.options.view_as(SetupOptions)
        if not _workers_have_freqbeam(pipeline):
            setup.extra_packages = [*(setup.extra_packages or ()), str(write_wheel(Path(folder)))]
        job = SubmittedJob.start(pipeline)
    is_template = options.view_as(GoogleCloudOptions).template_location
    is_described = is_template or options.view_as(TestOptions).dry_run
    # Other runners ignore both flags.
    return None if is_described and "Dataflow" in type(pipeline.runner).__name__ else job


def _new_pipeline(
    options: PipelineOptions, scheduler: str | None, use_cache: bool
) -> beam.Pipeline:
    is_dask = options.view_as(StandardOptions).runner.lower() == "dask"
    runner = _dask_runner(options, scheduler, use_cache) if is_dask else None
    try:
        return beam.Pipeline(runner, options)
    except ValueError as error:  # an unknown runner, or a flag that it requires
        raise OptionError(" ".join(str(error).split())) from error


def _dask_runner(
    options: PipelineOptions, scheduler: str | None, use_cache: bool
) -> DaskClusterRunner:
    workers = options.view_as(WorkerOptions).num_workers
    if workers is not None and (scheduler or workers < 1):
        raise OptionError("--num_workers must be at least 1, and is not for use with `scheduler`")
    parallelism = options.view_as(FlinkRunnerOptions).parallelism
    if parallelism == -1:  # Beam's default
        parallelism = None
    return DaskClusterRunner(
        scheduler, workers=workers, parallelism=parallelism, use_cache=use_cache
    )


def _workers_have_freqbeam(pipeline: beam.Pipeline) -> bool:
    setup = pipeline.options.view_as(SetupOptions)
    packages = map(os.path.basename, setup.extra_packages or ())
    return (
        isinstance(pipeline.runner, DaskClusterRunner)
        or setup.sdk_location == "container"
        or any(package.startswith("freqbeam-") for package in packages)
        or pipeline.options.view_as(PortableOptions).environment_type == "LOOPBACK"
    )


def _needs_launcher(pipeline: beam.Pipeline) -> bool:
    """Whether the job would stop if this process ended."""
    if isinstance(pipeline.runner, DaskClusterRunner):  # the launcher starts each stage
        return True
    portable = pipeline.options.view_as(PortableOptions)
    if portable.environment_type == "LOOPBACK" or portable.job_endpoint == "embed":
        return True
    if isinstance(pipeline.runner, PrismRunner):  # by default, both start in here
        return not (portable.job_endpoint and portable.environment_type)
    if not isinstance(pipeline.runner, FlinkRunner):
        return False
    flink = pipeline.options.view_as(FlinkRunnerOptions)
    if flink.flink_master in MAGIC_HOST_NAMES:  # workers then default to LOOPBACK
        return not (portable.job_endpoint and portable.environment_type)
    return not (portable.job_endpoint or flink.flink_submit_uber_jar)
