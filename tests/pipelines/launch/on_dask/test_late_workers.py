"""A job that starts before its workers have come, as on an adaptive cluster or a Slurm queue."""

import os

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from freqbeam.algorithms import OptionError
from freqbeam.pipelines import DaskClusterRunner
from freqbeam.pipelines.launch.machine import versions


class NoteBundle(beam.DoFn):
    def __init__(self, folder):
        self._folder = folder

    def start_bundle(self):
        (self._folder / os.urandom(8).hex()).touch()

    def process(self, element):
        return ()


def start_job(client, folder):
    pipeline = beam.Pipeline(DaskClusterRunner(client), PipelineOptions([]))
    _ = pipeline | beam.Create(range(40)) | beam.ParDo(NoteBundle(folder))
    return pipeline.run()


def test_the_number_of_tasks_follows_the_work_and_not_the_first_workers(start_workers, tmp_path):
    with start_workers(0, threads=1) as client:
        assert DaskClusterRunner(client).worker_processes is None
        job = start_job(client, tmp_path)
        client.cluster.scale(1)
        assert job.wait_until_finish() == "DONE"
    assert len(os.listdir(tmp_path)) == 40


def test_a_late_worker_with_other_versions_runs_no_step(start_workers, tmp_path, monkeypatch):
    check = versions.check_dask_worker

    def as_if_launched_with_another_beam(address, launcher):
        check(address, {**launcher, "apache-beam": "2.1.0"})

    monkeypatch.setattr(versions, "check_dask_worker", as_if_launched_with_another_beam)
    with start_workers(0, threads=1) as client:
        job = start_job(client, tmp_path)
        client.cluster.scale(1)
        with pytest.raises(OptionError, match=r"worker tcp://.* launched with apache-beam 2\.1\.0"):
            job.wait_until_finish()
    assert job.state == "FAILED" and not os.listdir(tmp_path)


def test_a_late_worker_without_freqbeam_is_named(start_workers, tmp_path, monkeypatch):
    def cannot_import(*_):
        raise ModuleNotFoundError("No module named 'freqbeam'")

    with start_workers(0, threads=1) as client:
        job = start_job(client, tmp_path)
        monkeypatch.setattr(versions, "check_dask_worker", cannot_import)
        bare = {"tcp://late": {**versions.of_this_process()}}
        del bare["tcp://late"]["freqbeam"]
        run = client.run
        monkeypatch.setattr(
            client, "run", lambda f, *a, **k: bare if f.__name__ == "find" else run(f, *a, **k)
        )
        client.cluster.scale(1)
        with pytest.raises(OptionError, match="worker tcp://late has no freqbeam"):
            job.wait_until_finish()
    assert job.state == "FAILED"
