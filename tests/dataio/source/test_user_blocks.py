"""`FromBlocks`, with each kind of thing that `read` may give."""

import collections
import os
import random

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that, equal_to
from workloads import keys_of

from freqbeam.algorithms import F2Sketch, InputChangedError, InputError, OptionError, SetSketch
from freqbeam.transforms import Deduplicate, EstimateF2, ExactHistogram, SketchF2, SketchSet

KEYS = keys_of("uniform", 900)
BLOCKS = [KEYS[start : start + 300].tolist() for start in (0, 300, 900, 600)]  # one is empty
COUNTS = collections.Counter(KEYS.tolist())
READERS = {
    "keys in another order each time": lambda block: random.sample(block, len(block)),
    "one array": lambda block: np.array(block, np.int64),
    "arrays and keys": lambda block: [
        pa.array(block[:9], pa.int8() if not block else None),
        *block[9:],
    ],
    "batches": lambda block: pa.table({"n": pa.array(block, pa.int32())}).to_batches(70),
    "a dictionary": lambda block: pa.array(block, pa.int64()).dictionary_encode(),
}


def listed(batches):
    return batches | beam.FlatMap(lambda batch: batch.to_pylist())


@pytest.mark.parametrize("reader", READERS)
def test_rows_equal_counter(reader):
    with beam.Pipeline(FnApiRunner()) as pipeline:
        count = ExactHistogram.FromBlocks(BLOCKS, READERS[reader], fingerprint_bits=2)
        expected = [{"key": key, "count": count} for key, count in COUNTS.items()]
        assert_that(listed((pipeline | count).rows), equal_to(expected))


@pytest.mark.parametrize(("key", "names"), [((), ["key_1", "key_2"]), (["a", "b"], ["a", "b"])])
def test_tuples_give_a_column_for_each_part(key, names):
    with beam.Pipeline(FnApiRunner()) as pipeline:
        count = ExactHistogram.FromBlocks([1, 2], lambda n: [("x", None), ("y", n)], key=key)
        rows = [("x", None, 2), ("y", 1, 1), ("y", 2, 1)]
        expected = [dict(zip([*names, "count"], row, strict=True)) for row in rows]
        assert_that(listed((pipeline | count).rows), equal_to(expected))


def test_deduplication_keeps_the_first_in_the_order_of_the_blocks():
    def read(start):
        return pa.table({"id": np.arange(start, start + 100), "k": KEYS[start : start + 100]})

    first = {}
    for start in range(800, -1, -100):
        for row in read(start).to_pylist():
            first.setdefault(row["k"], row)
    with beam.Pipeline(FnApiRunner()) as pipeline:
        kept = Deduplicate.FromBlocks(range(800, -1, -100), read, key="k", fingerprint_bits=2)
        assert_that(listed(pipeline | kept), equal_to(list(first.values())))
    with beam.Pipeline(FnApiRunner()) as pipeline:
        kept = pipeline | Deduplicate.FromBlocks(["aab", "bc"], list, count_column="n")
        expected = [{"key": "a", "n": 2}, {"key": "b", "n": 2}, {"key": "c", "n": 1}]
        assert_that(listed(kept), equal_to(expected))


def test_sketches_equal_those_of_the_same_keys():
    with beam.Pipeline(FnApiRunner()) as pipeline:
        for transform, expected in {
            SketchF2: F2Sketch.of(KEYS, epsilon=0.1),
            SketchSet: SetSketch.of(KEYS, epsilon=0.1),
            EstimateF2: F2Sketch.of(KEYS, epsilon=0.1).f2(),
        }.items():
            found = pipeline | transform.FromBlocks(BLOCKS, iter, epsilon=0.1)
            assert_that(found, equal_to([expected]), label=f"{transform.__name__} is right")


@pytest.mark.parametrize(
    ("transform", "first", "later"),
    [
        (ExactHistogram, "aab", "abb"),
        (ExactHistogram, "aab", "aa"),
        (Deduplicate, "", "a"),
        (Deduplicate, "aab", "aba"),
    ],
)
def test_a_source_that_answers_differently_is_an_error(tmp_path, transform, first, later):
    def read(block):
        if os.path.exists(block):
            return list(later)
        os.mkdir(block)
        return list(first)

    pipeline = beam.Pipeline(FnApiRunner())
    _ = pipeline | transform.FromBlocks([str(tmp_path / "read")], read)
    with pytest.raises(InputChangedError, match=r"block 0 .* changed between two reads"):
        pipeline.run()


def test_a_count_reads_an_empty_block_only_once(tmp_path):
    def read(block):
        os.mkdir(block)  # which fails the second time
        return []

    with beam.Pipeline(FnApiRunner()) as pipeline:
        histogram = pipeline | ExactHistogram.FromBlocks([str(tmp_path / "read")], read)
        assert_that(histogram.rows, equal_to([]))


def test_mistakes_are_named():
    with pytest.raises(OptionError, match="`blocks`"):
        ExactHistogram.FromBlocks("table", iter)
    with pytest.raises(OptionError, match="`read`"):
        ExactHistogram.FromBlocks([1], "SELECT 1")
    for read, cause in {
        lambda _: "key": "must give keys",
        lambda _: pa.table({"x": [1]}): "no column 'k'",
        lambda _: [(1, 2)]: "2 parts",
    }.items():
        pipeline = beam.Pipeline(FnApiRunner())
        _ = pipeline | ExactHistogram.FromBlocks([1], read, key="k")
        with pytest.raises(InputError, match=cause):
            pipeline.run()
