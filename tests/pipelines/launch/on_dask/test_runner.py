"""Ordinary Beam pipelines on the Dask runner, against plain Python."""

import ast
import collections
import os
import random
import time
from collections.abc import Iterator

import apache_beam as beam
import pytest
from apache_beam import pvalue
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.testing.util import BeamAssertException, assert_that, equal_to
from apache_beam.transforms import trigger, userstate, window
from apache_beam.transforms.periodicsequence import PeriodicImpulse

from freqbeam.algorithms import FreqbeamError, OptionError
from freqbeam.pipelines import DaskClusterRunner


@pytest.fixture
def pipeline(client):
    return beam.Pipeline(DaskClusterRunner(client, parallelism=6), PipelineOptions([]))


def results(tmp_path, **collections):
    """Runs the pipeline, and returns each collection's elements in order."""

    def note(value, path):
        with open(path, "a") as file:
            file.write(f"{value!r}\n")

    for name, collection in collections.items():
        (tmp_path / name).touch()
        collection | f"Note {name}" >> beam.Map(note, tmp_path / name)
    assert collection.pipeline.run().wait_until_finish() == "DONE"
    lines = {name: (tmp_path / name).read_text().splitlines() for name in collections}
    return {name: sorted(map(ast.literal_eval, found)) for name, found in lines.items()}


def test_word_count_from_text_to_text(pipeline, tmp_path):
    chance = random.Random(0)
    words = [f"w{int(500 ** chance.random())}" for _ in range(3000)]
    for number in range(3):
        (tmp_path / f"in-{number}").write_text("\n".join(words[number::3]))
    with pipeline:
        counts = pipeline | beam.io.ReadFromText(f"{tmp_path}/in-*")
        counts |= beam.combiners.Count.PerElement()
        counts | beam.MapTuple("{} {}".format) | beam.io.WriteToText(f"{tmp_path}/out")
    lines = [line for path in tmp_path.glob("out*") for line in path.read_text().splitlines()]
    assert sorted(lines) == sorted(f"{w} {n}" for w, n in collections.Counter(words).items())


def test_tagged_outputs_flatten_and_several_sinks(pipeline, tmp_path):
    def sort(number):
        yield pvalue.TaggedOutput("odd", number) if number % 2 else number
        yield pvalue.TaggedOutput("unread", number)

    split = pipeline | beam.Create(range(6)) | beam.FlatMap(sort).with_outputs(main="even")
    twice = (split.odd, split.even, split.odd) | beam.Flatten() | beam.Map(lambda n: -n)
    nothing = () | "Nothing" >> beam.Flatten(pipeline=pipeline)
    assert results(tmp_path, even=split.even, odd=split.odd, twice=twice, nothing=nothing) == {
        "even": [0, 2, 4],
        "odd": [1, 3, 5],
        "twice": [-5, -5, -4, -3, -3, -2, -1, -1, 0],
        "nothing": [],
    }


def test_every_kind_of_side_input(pipeline, tmp_path):
    pairs = pipeline | beam.Create([("a", 1), ("b", 2)])
    empty = pairs | beam.Filter(lambda _: False)
    total = pairs | beam.Values() | beam.CombineGlobally(sum)

    def look(pair, again, text, listed, *, table, lists, total, default):
        seen = sorted(again), sorted(again), sorted(listed), table, lists[pair[0]]
        return pair[0], *seen, text, total, default

    seen = pairs | beam.Map(
        look,
        pvalue.AsIter(pairs),
        "plain",
        pvalue.AsList((pairs, empty) | beam.Flatten()),
        table=pvalue.AsDict(pairs),
        lists=pvalue.AsMultiMap(pairs),
        total=pvalue.AsSingleton(total),
        default=pvalue.AsSingleton(empty, None),
    )
    both = [("a", 1), ("b", 2)]
    assert results(tmp_path, seen=seen)["seen"] == [
        (key, both, both, both, dict(both), [value], "plain", 3, None) for key, value in both
    ]


def test_groups_and_combiners(pipeline, tmp_path):
    chance = random.Random(1)
    keys = [*range(-5, 5), 2**70, "a", b"a", ("a", 1), None, 1.5]
    pairs = [(chance.choice(keys), chance.randrange(100)) for _ in range(500)]
    groups = collections.defaultdict(list)
    for key, value in pairs:
        groups[key].append(value)

    source = pipeline | beam.Create(pairs).with_output_types(tuple[beam.typehints.Any, int])
    limit = pvalue.AsSingleton(pipeline | "Limit" >> beam.Create([50]))

    def capped(values, most):
        return min(max(values, default=0), most)

    made = {
        "grouped": source | beam.GroupByKey() | beam.MapTuple(lambda k, v: (k, sorted(v))),
        "sums": source | beam.CombinePerKey(sum),
        "values": source | "Again" >> beam.GroupByKey() | beam.CombineValues(sum),
        "fanned": source | "Fan" >> beam.CombinePerKey(sum).with_hot_key_fanout(3),
        "argument": source | "Argument" >> beam.CombinePerKey(capped, 50),
        "side": source | "Side" >> beam.CombinePerKey(capped, limit),
    }
    oracles = {"grouped": sorted, "argument": lambda v: capped(v, 50)}
    oracles["side"] = oracles["argument"]
    found = results(tmp_path, **{name: made[name] | name >> beam.Map(repr) for name in made})
    for name in made:
        oracle = oracles.get(name, sum)
        assert found[name] == sorted(repr((key, oracle(v))) for key, v in groups.items()), name


def test_a_combiner_runs_before_the_shuffle_and_bounds_what_it_holds(
    pipeline, tmp_path, monkeypatch
):
    class Accumulators(beam.CombineFn):
        def create_accumulator(self):
            return 0

        def add_input(self, count, _):
            return count + 1

        def merge_accumulators(self, counts):
            return list(counts)

        def extract_output(self, counts):
            return counts

    monkeypatch.setattr("freqbeam.pipelines.launch.stages.functions._MOST_ACCUMULATORS", 2)
    keys = pipeline | beam.Impulse() | beam.FlatMap(lambda _: [(key, 0) for key in "aaabaa"])
    merged = keys | beam.CombinePerKey(Accumulators())
    assert results(tmp_path, merged=merged)["merged"] == [("a", [3, 2]), ("b", [1])]


def test_a_dofn_goes_through_its_life_and_keeps_timestamps(pipeline, tmp_path):
    class Life(beam.DoFn):
        def setup(self):
            self.calls = ["setup"]

        def start_bundle(self):
            self.calls.append("start")

        def process(self, value, time=beam.DoFn.TimestampParam, unit="", w=beam.DoFn.WindowParam):
            self.calls.append(f"{value} at {float(time)}{unit} in {w}")

        def finish_bundle(self):
            if len(self.calls) > 2:
                yield window.GlobalWindows.windowed_value(self.calls)

        def teardown(self):
            (tmp_path / "torn down").touch()

    stamped = pipeline | beam.Create(["x"]) | beam.Map(window.TimestampedValue, 7.5)
    calls = stamped | beam.Reshuffle() | beam.ParDo(Life(), "s")
    expected = [["setup", "start", "x at 7.5s in GlobalWindow"]]
    assert results(tmp_path, calls=calls)["calls"] == expected
    assert (tmp_path / "torn down").exists()


def test_elements_are_not_stored_between_a_read_and_a_step_that_waits(pipeline, tmp_path):
    """Generators cannot be encoded, so the job fails if a stage is cut after the read."""

    def read(split):
        return (split for _ in range(2))

    splits = pipeline | beam.Create(range(4))
    total = splits | "Read" >> beam.Map(read) | beam.Map(sum) | beam.CombineGlobally(sum)
    blocks = splits | "Read again" >> beam.Map(read) | "Pass on" >> beam.Map(lambda block: block)
    shares = blocks | beam.Map(lambda block, n: (sum(block), n), pvalue.AsSingleton(total))
    others = blocks | "Sibling" >> beam.Map(lambda _: 1)
    assert results(tmp_path, shares=shares, others=others) == {
        "shares": [(0, 12), (2, 12), (4, 12), (6, 12)],
        "others": [1] * 4,
    }


def test_each_branch_of_a_flatten_has_its_own_dofn(pipeline, tmp_path):
    class BundleSize(beam.DoFn):
        def start_bundle(self):
            self.size = 0

        def process(self, _):
            self.size += 1

        def finish_bundle(self):
            yield window.GlobalWindows.windowed_value(self.size)

    numbers = pipeline | beam.Create(range(10))
    halves = [numbers | f"Half {r}" >> beam.Filter(lambda n, r: n % 2 == r, r) for r in (0, 1)]
    both = halves | beam.Flatten()
    both | beam.io.WriteToText(f"{tmp_path}/out")
    total = both | beam.ParDo(BundleSize()) | beam.CombineGlobally(sum)
    assert results(tmp_path, total=total) == {"total": [10]}
    written = [line for path in tmp_path.glob("out*") for line in path.read_text().split()]
    assert sorted(written) == list("0123456789")


def test_a_step_that_fails_once_is_tried_again(pipeline, tmp_path):
    def flaky(value):
        if not (tmp_path / "tried").exists():
            (tmp_path / "tried").touch()
            raise OSError("a passing fault")
        return value

    assert results(tmp_path, out=pipeline | beam.Create([1]) | beam.Map(flaky))["out"] == [1]


def test_a_failure_keeps_its_type_and_names_its_step(pipeline):
    pipeline | beam.Create([0]) | "Before" >> beam.Map(abs) | "Divide" >> beam.Map(lambda n: 1 / n)
    job = pipeline.run()
    with pytest.raises(ZeroDivisionError) as caught:
        job.wait_until_finish()
    assert (job.state, caught.value.__notes__) == ("FAILED", ["while running 'Divide'"])


def test_beams_own_assertions_run(pipeline):
    assert_that(pipeline | beam.Create([1, 2]), equal_to([1, 3]))
    with pytest.raises(BeamAssertException):
        pipeline.run().wait_until_finish()


def test_a_cancelled_job_has_stopped_by_the_time_cancel_returns(pipeline, tmp_path):
    def write_slowly(number):
        time.sleep(0.2)
        (tmp_path / str(number)).touch()

    pipeline | beam.Create(range(300)) | beam.Map(write_slowly)
    job = pipeline.run()
    while not os.listdir(tmp_path):
        assert job.wait_until_finish(duration=50) == "RUNNING"
    assert job.cancel() == "CANCELLED"
    written = os.listdir(tmp_path)
    time.sleep(0.5)
    assert os.listdir(tmp_path) == written and len(written) < 50


class Stateful(beam.DoFn):
    SEEN = beam.DoFn.StateParam(userstate.BagStateSpec("seen", beam.coders.VarIntCoder()))

    def process(self, pair, seen=SEEN):
        yield pair


class Timed(beam.DoFn):
    SPEC = userstate.TimerSpec("alarm", userstate.TimeDomain.WATERMARK)
    ALARM = beam.DoFn.TimerParam(SPEC)

    def process(self, pair, alarm=ALARM):
        yield pair

    @userstate.on_timer(SPEC)
    def ring(self):
        pass


class Finalised(beam.DoFn):
    def process(self, pair, finaliser=beam.DoFn.BundleFinalizerParam):
        yield pair


class TakesBatches(beam.DoFn):
    @beam.DoFn.yields_elements
    def process_batch(self, batch: list[tuple[int, int]]) -> Iterator[int]:
        yield len(batch)


class GivesBatches(beam.DoFn):
    @beam.DoFn.yields_batches
    def process(self, pair) -> Iterator[list[int]]:
        yield list(pair)

    def infer_output_type(self, _):
        return int


class Foreign(beam.ExternalTransform):
    def expand(self, pairs):  # with no expansion service to ask
        return beam.PCollection.from_(pairs)


EARLY = {
    "trigger": trigger.Repeatedly(trigger.AfterCount(1)),
    "accumulation_mode": trigger.AccumulationMode.DISCARDING,
}


@pytest.mark.parametrize(
    ("transform", "named"),
    [
        (lambda: beam.WindowInto(window.FixedWindows(1)), r"windows \(FixedWindows\)"),
        (lambda: beam.WindowInto(window.GlobalWindows(), **EARLY), "triggers"),
        (lambda: beam.ParDo(Stateful()), "state"),
        (lambda: beam.ParDo(Timed()), "timers"),
        (lambda: beam.ParDo(Finalised()), "the parameter finaliser"),
        (lambda: beam.ParDo(TakesBatches()), "DoFns that have only `process_batch`"),
        (lambda: beam.ParDo(GivesBatches()), "DoFns that yield batches"),
        (lambda: Foreign("urn", b"", "127.0.0.1:1"), "cross-language"),
    ],
)
def test_what_cannot_run_is_refused_by_name(pipeline, transform, named):
    pipeline | beam.Create([(1, 1)]) | "Culprit" >> transform()
    with pytest.raises(OptionError, match=f"does not support {named}.*Culprit"):
        pipeline.run()


@pytest.mark.parametrize("source", [lambda: PeriodicImpulse(), lambda: Stream().add_elements([1])])
def test_unbounded_input_is_refused(pipeline, source):
    pipeline | source()
    with pytest.raises(OptionError, match=r"unbounded input|streaming"):
        pipeline.run()


def test_the_runner_counts_its_worker_processes(client):
    assert DaskClusterRunner(client.scheduler.address).worker_processes == 2
    assert DaskClusterRunner(workers=5).worker_processes == 5


@pytest.mark.parametrize(
    "options", [{"workers": 0}, {"parallelism": 1.5}, {"scheduler": "x", "workers": 1}]
)
def test_options_are_checked_at_once(options):
    with pytest.raises(OptionError, match=f"`{list(options)[-1]}`"):
        DaskClusterRunner(**options)


def test_an_address_that_is_none_is_named():
    with pytest.raises(FreqbeamError, match="cannot reach a Dask scheduler at nonsense://"):
        _ = DaskClusterRunner("nonsense://127.0.0.1:1").worker_processes
