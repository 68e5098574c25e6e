"""How many tasks a job takes, and what happens when one of them is computed again."""

import collections
import functools
import os
import time

import apache_beam as beam
import pytest
from apache_beam import pvalue
from apache_beam.options.pipeline_options import PipelineOptions
from dask import delayed
from harness import result_of, write_lines

from freqbeam.algorithms import FreqbeamError
from freqbeam.pipelines import DaskClusterRunner
from freqbeam.pipelines.launch.on_dask import schedule, transfers
from freqbeam.transforms.engine.side_inputs import InOnePlace


def run_job(client, command, folder, files, parallelism):
    """Runs a command, checks it, and returns how many blocks it had."""
    keys = [[f"k{file * line % 997}" for line in range(50)] for file in range(files)]
    (folder / "in").mkdir()
    for number, lines in enumerate(keys):
        write_lines(folder / "in" / f"{number}.txt", lines)
    flags = "--runner=dask", f"--scheduler={client.scheduler.address}", "--exchange=routed"
    flags += f"--parallelism={parallelism}", "--block-size=250"
    summary = result_of(command, folder / "in", "--output", folder / "out", *flags)
    assert summary["distinct"] == len({key for lines in keys for key in lines})
    return summary["per_pass"][0]["blocks_read"]


@pytest.mark.parametrize("command", ["count", "dedup"])
@pytest.mark.parametrize(("parallelism", "files"), [(64, 16), (2000, 1)])
def test_a_job_takes_tasks_for_its_work_only(
    client, tasks_run, tmp_path, command, parallelism, files
):
    width = min(parallelism, run_job(client, command, tmp_path, files, parallelism))
    per_stage = collections.Counter(key[0] for key in tasks_run if isinstance(key, tuple))
    assert max(per_stage.values()) == width
    assert len(tasks_run) <= 100 * width


@pytest.mark.parametrize("command", ["count", "dedup"])
def test_a_job_whose_every_output_is_large_takes_100_tasks_a_unit_at_most(
    client, tasks_run, tmp_path, monkeypatch, command
):
    monkeypatch.setattr("freqbeam.algorithms.exact.layout.partition_bits_for", lambda _: 2)
    monkeypatch.setattr(schedule, "_SMALL_REPORT", 0)
    run_job(client, command, tmp_path, files=1, parallelism=4)
    assert any("shuffle-barrier" in str(key) for key in tasks_run)
    assert len(tasks_run) <= 100 * 4


@pytest.mark.parametrize("width", [64, 2000])
def test_a_large_shuffle_takes_ten_tasks_a_unit_at_most(width):
    frames = [delayed(transfers.as_frame)(rank, {}) for rank in range(width)]
    assert (
        width < len(transfers.routed(frames, list(range(width))).optimize().dask) <= 10 * width + 1
    )


def lose_everything(client):
    """Has the scheduler compute anew every result that it holds, as after the loss of workers."""

    def forget(dask_scheduler):
        for key, task in list(dask_scheduler.tasks.items()):
            for worker in list(task.who_has or ()):
                dask_scheduler.release_worker_data(key, worker.address, stimulus_id="lost")
                free = {"op": "free-keys", "keys": [key], "stimulus_id": "lost"}
                dask_scheduler.worker_send(worker.address, free)

    client.run_on_scheduler(forget)


@pytest.fixture
def run_with_loss(client, tmp_path, monkeypatch):
    """Runs a bundle that writes two values, and loses its result before the next stage starts."""

    def start(self, stage, reports, start=schedule.Schedule._start):
        if "Use" in stage.title:
            while any("report" in str(key) for key in client.who_has()):  # until it is let go
                time.sleep(0.01)
            lose_everything(client)
        return start(self, stage, reports)

    def run_with_loss(make_first, make_second):
        def make(_):
            values = make_first(), make_second()
            with open(tmp_path / "made", "a") as file:
                print(*(value[:8].hex() for value in values), file=file)
            yield from (values[0], pvalue.TaggedOutput("second", values[1]))

        def use(_, *values):
            (tmp_path / "used").write_text(" ".join(value[:8].hex() for value in values))

        with beam.Pipeline(DaskClusterRunner(client), PipelineOptions([])) as pipeline:
            one = pipeline | beam.Impulse() | beam.Reshuffle()
            made = one | beam.FlatMap(make).with_outputs("second", main="first")
            one | "Use" >> beam.Map(use, *map(pvalue.AsSingleton, (made.first, made.second)))
        return (tmp_path / "made").read_text().splitlines(), (tmp_path / "used").read_text()

    monkeypatch.setattr(schedule.Schedule, "_start", start)
    return run_with_loss


SMALL_RANDOM, LARGE_RANDOM = (functools.partial(os.urandom, size) for size in (40, 100_000))


def test_a_bundle_with_small_outputs_is_never_computed_again(run_with_loss):
    made, used = run_with_loss(SMALL_RANDOM, SMALL_RANDOM)
    assert made == [used]


def test_a_small_output_is_the_first_attempts_beside_a_large_one_that_agrees(run_with_loss):
    (first, second), used = run_with_loss(lambda: bytes(100_000), SMALL_RANDOM)
    assert used == first != second


def test_a_large_output_that_differs_is_an_error(run_with_loss):
    with pytest.raises(FreqbeamError, match="gave other output when it ran again"):
        run_with_loss(LARGE_RANDOM, SMALL_RANDOM)


@pytest.mark.parametrize("command", ["count", "dedup"])
def test_a_job_is_exact_when_all_that_pass_2_wrote_is_lost(client, tmp_path, monkeypatch, command):
    """The second attempt stages files under other names, and no output is small enough to keep."""
    lost = []

    def start(self, stage, reports, start=schedule.Schedule._start):
        if any("Choose" in step.label for step in stage.program.steps) and not lost:
            lost.append(stage)
            lose_everything(client)
        return start(self, stage, reports)

    monkeypatch.setattr(schedule.Schedule, "_start", start)
    monkeypatch.setattr(schedule, "_SMALL_REPORT", 0)
    source = write_lines(tmp_path / "keys.txt", "abca")
    flags = "--runner=dask", f"--scheduler={client.scheduler.address}", "--format=csv"
    result_of(command, source, "--output", tmp_path / "out", *flags)
    (rows,) = (tmp_path / "out").glob("*.csv")
    assert lost and sorted(line[0] for line in rows.read_text().split()[1:]) == list("abc")
    assert not list(tmp_path.rglob("*.part"))


def test_the_launcher_keeps_a_listing_and_what_is_gathered_but_no_large_shuffle(
    client, monkeypatch
):
    held = []

    def start(self, stage, reports, start=schedule.Schedule._start):
        outputs = self._outputs(*stage.inputs, *stage.sides)
        held.extend(chunk for one in outputs if isinstance(one, dict) for chunk in one.values())
        return start(self, stage, reports)

    monkeypatch.setattr(schedule.Schedule, "_start", start)
    with beam.Pipeline(DaskClusterRunner(client), PipelineOptions([])) as pipeline:
        listing = pipeline | beam.Impulse() | beam.FlatMap(lambda _: [b"L" * 100_000] * 6)
        work = listing | beam.Reshuffle()
        work | beam.Map(lambda _: (0, b"S" * 100_000)) | beam.GroupByKey()
        (work | beam.Map(lambda _: b"G" * 100_000).with_output_types(bytes),) | InOnePlace()
    kept = b"".join(held)
    assert [kept.count(letter) // 100_000 for letter in (b"L", b"S", b"G")] == [6, 0, 6]
