"""The passes against Counter, with fingerprints short enough that every rare path runs."""

import collections
import itertools
import random

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from workloads import SHAPES, keys_of

from freqbeam.algorithms import InputChangedError, OptionError, count_exactly
from freqbeam.algorithms.cost import sizing
from freqbeam.algorithms.exact import recovery
from freqbeam.algorithms.exact.annotation import Annotator, Place
from freqbeam.algorithms.exact.blocks import Ids, block_number, count_ids
from freqbeam.algorithms.exact.discrepancy import Discrepancy
from freqbeam.algorithms.exact.layout import Layout, Method
from freqbeam.algorithms.exact.local import LocalCount
from freqbeam.algorithms.keys.canonical import key_buffer
from freqbeam.algorithms.keys.hashing import hash_keys

ALL_PASSES = [1, 2, 3, 5, 7, 9]


@pytest.fixture(autouse=True)
def several_partitions(monkeypatch):
    monkeypatch.setattr(sizing, "ENTRIES_PER_PARTITION", 1000)


def ids_of(keys, seed=5):
    return Ids(*hash_keys(key_buffer(keys), seed))


def assert_exact(table, keys):
    expected = collections.Counter(np.asarray(keys).tolist())
    assert table.counts(list(expected)).tolist() == list(expected.values())
    assert table.statistics.count_of_counts == collections.Counter(expected.values())


def run_exactly(keys, blocks=6, seed=5, **method):
    layout = Layout.choose(Method(seed=seed, **method), records=len(keys), blocks=blocks)
    parts = np.array_split(keys, blocks)
    run = LocalCount(layout, [count_ids([ids_of(part, seed)]) for part in parts])
    assert_exact(run.table(), keys)
    return run


def failures(run):
    """By check."""
    return [len(verdict.failed.prefixes) for verdict in run.findings.verdicts]


def keys_by_prefix(keys, width, seed=5):
    distinct = np.unique(keys)
    high, _ = hash_keys(key_buffer(distinct), seed)
    groups = collections.defaultdict(list)
    for key, word in zip(distinct.tolist(), high.tolist(), strict=True):
        groups[word >> (64 - width)].append(key)
    return groups


@pytest.mark.parametrize("passes", ALL_PASSES)
@pytest.mark.parametrize("shape", SHAPES)
def test_every_method_equals_counter(passes, shape):
    keys = keys_of(shape)
    assert_exact(count_exactly(keys, passes=passes, block_size=500), keys)


@pytest.mark.parametrize("seed", range(40))
def test_any_block_size_order_and_fingerprint(seed):
    rng = random.Random(seed)
    keys = keys_of(rng.choice(SHAPES[1:]), rng.randint(4, 2500), seed)
    table = count_exactly(
        keys if seed % 2 else np.sort(keys),
        passes=rng.choice(ALL_PASSES),
        seed=seed,
        fingerprint_bits=rng.choice([1, 2, 4, 12, 32]),
        block_size=rng.choice([37, 400, 10**6]),
    )
    assert_exact(table, keys)


def test_recovery_separates_three_keys_of_one_cell_in_different_blocks():
    keys = np.concatenate([np.arange(800), np.arange(0, 800, 7)])
    run = run_exactly(keys, fingerprint_bits=1)
    cells = keys_by_prefix(keys, run.findings.occupancy.widest)
    assert any(len({key // 153 for key in group}) >= 3 for group in cells.values())
    assert failures(run) == [0]
    assert (run.findings.delta.weight > 0).sum() == 800 - len(cells) > 100


def test_failed_recovery_is_repaired(monkeypatch):
    monkeypatch.setattr(sizing, "recovery_slots", lambda colliding, tables: 10)
    assert failures(run_exactly(keys_of("all distinct"), fingerprint_bits=3)) == [1]


def test_a_failed_table_is_repaired_alone(monkeypatch):
    decode, fails = recovery.decode, itertools.cycle([True, False, False])
    monkeypatch.setattr(recovery, "decode", lambda shares: None if next(fails) else decode(shares))
    run = run_exactly(keys_of("all distinct", 24_000), fingerprint_bits=1)
    assert 0 < failures(run)[0] < 2 ** run.findings.verdicts[0].failed.width
    assert len(run.findings.delta)


@pytest.mark.parametrize("bits", [2, 6, 9, None])
def test_recovery_rarely_fails_however_many_partitions_there_are(monkeypatch, bits):
    monkeypatch.setattr(sizing, "ENTRIES_PER_PARTITION", 250)
    keys = keys_of("uniform", 8000)
    runs = [run_exactly(keys, blocks=2, seed=seed, fingerprint_bits=bits) for seed in range(10)]
    assert runs[0].findings.layout.partition_bits == 5
    assert [failures(run) for run in runs] == [[0]] * 10
    assert any(len(run.findings.delta) for run in runs)


@pytest.mark.parametrize("passes", [2, 3, 5])
def test_a_verdict_too_large_for_a_side_input_is_never_made(monkeypatch, passes):
    monkeypatch.setattr(sizing, "FINDINGS_LIMIT", 100)
    run = run_exactly(keys_of("all distinct"), passes=passes, fingerprint_bits=1)
    assert not len(run.findings.delta) and not any(failures(run))
    assert run.findings.region(passes // 2)


def test_discrepancy_is_the_papers():
    keys = keys_of("uniform", 900)
    run = run_exactly(keys, fingerprint_bits=1)
    blocks = [count_ids([ids_of(part)]) for part in np.array_split(keys, 6)]
    found = collections.Counter()
    for split, ids in enumerate(blocks):
        answers = run.findings.answers(ids, block_number(split, 0), run.replies[split])
        delta = Discrepancy.of(ids, answers)
        found.update(dict(zip(delta.high.tolist(), delta.weight.tolist(), strict=True)))

    expected, firsts, shift = collections.Counter(), {}, 64 - run.findings.occupancy.widest
    for ids in blocks:  # one stream: block by block, each in id order
        for word, count in zip(ids.high.tolist(), ids.count.tolist(), strict=True):
            expected[word] += count
            expected[firsts.setdefault(word >> shift, word)] -= count
    assert +expected and found == expected


@pytest.mark.parametrize("passes", [1, 2, 3, 5])
@pytest.mark.parametrize("bits", [1, 3, None])
def test_annotations_equal_a_loop_with_a_set(passes, bits):
    keys = keys_of("uniform", 2400)
    run, totals = run_exactly(keys, passes=passes, fingerprint_bits=bits), collections.Counter(keys)
    seen, undecided = set(), 0
    for split, part in enumerate(np.array_split(keys, 6)):
        ids, here = count_ids([ids_of(part)]), set()
        annotator = Annotator(ids, run.answers(ids, split), run.findings.delta)
        for batch in np.array_split(part, 3):
            places, counts, _ = annotator.annotate(ids_of(batch))
            for key, place, count in zip(batch, places, counts, strict=True):
                expected = Place.FIRST_IN_BLOCK if key in seen else Place.FIRST
                assert place in ([Place.REPEAT] if key in here else [expected, Place.UNDECIDED])
                assert count == totals[key] or (count == 0 and place <= Place.FIRST_IN_BLOCK)
                undecided += place == Place.UNDECIDED
                here.add(key)
        seen |= here
        assert annotator.annotate(ids_of(np.array([-1]))) is None
    assert bool(undecided) == (passes == 2) or bits is None


@pytest.mark.parametrize("bits", [5, 6, 7])
def test_verifier_rejects_exactly_the_nodes_with_a_collision(monkeypatch, bits):
    monkeypatch.setattr(sizing, "ENTRIES_PER_PARTITION", 2**20)
    keys = keys_of("uniform", 4000)
    findings = run_exactly(keys, passes=3, fingerprint_bits=bits).findings
    failed, width = findings.verdicts[0].failed, findings.occupancy.widest
    collided = [cell for cell, group in keys_by_prefix(keys, width).items() if len(group) > 1]
    expected = sorted({cell >> (width - failed.width) for cell in collided})
    assert failed.prefixes.unpack().tolist() == expected
    assert 0 < len(expected) < 2**failed.width


@pytest.mark.parametrize("passes", [5, 7, 9])
def test_tree_fails_and_rebuilds_at_every_level(passes):
    run = run_exactly(keys_of("all distinct", 120_000), passes=passes, fingerprint_bits=1, blocks=2)
    assert all(failures(run)) and len(failures(run)) == passes // 2
    deepest = max((part.shard.layers for part in run.table().shards), key=len)
    widths = [layer.width for layer in deepest]
    assert len(widths) > 1 and widths == sorted(set(widths))


def test_tree_starts_shorter_and_grows_only_under_failed_nodes():
    keys = keys_of("all distinct", 30_000)
    shards = {passes: run_exactly(keys, passes=passes).table().shards for passes in (3, 5, 7)}
    sizes = [sum(len(part.to_bytes()) for part in shards[passes]) for passes in (3, 5, 7)]
    assert sizes == sorted(sizes, reverse=True)
    assert 0.8 < sum(len(part.shard.layers[0]) for part in shards[7]) / len(keys) < 1


def test_top_level_catches_what_a_small_field_cannot_see():
    keys = np.repeat(np.arange(500), 251)  # every coefficient is 0 modulo 251
    lower, top = failures(run_exactly(keys, passes=5, fingerprint_bits=2, expected_keys=500))
    assert lower == 0 and top > 0


def test_the_stored_table_does_not_inherit_the_long_cells_of_many_blocks():
    keys = keys_of("all distinct", 14_000)
    few, many = (run_exactly(keys, blocks=blocks) for blocks in (2, 400))
    assert many.findings.layout.first_width >= few.findings.layout.first_width + 3
    sizes = [sum(len(part.to_bytes()) for part in run.table().shards) for run in (few, many)]
    assert sizes[1] == pytest.approx(sizes[0], rel=0.02)
    assert any(len(part.shard.layers) == 2 for part in many.table().shards)


@pytest.mark.parametrize("passes", ALL_PASSES)
@pytest.mark.parametrize("expected_keys", [5, 5_000_000])
def test_an_estimate_1000_times_off_costs_neither_counts_nor_error(
    monkeypatch, passes, expected_keys
):
    monkeypatch.setattr(sizing, "ENTRIES_PER_PARTITION", 2**20)
    keys = keys_of("all distinct", 5000)
    run = run_exactly(keys, passes=passes, absent_error=0.001, expected_keys=expected_keys)
    assert run.table().absent_error <= 0.001
    assert bool(run.findings.occupancy.overfull) == (passes > 1 and expected_keys == 5)


@pytest.mark.parametrize("error", [0.1, 0.001])
def test_absent_keys_get_counts_as_rarely_as_stated(error):
    table = count_exactly(np.arange(20_000), absent_error=error, seed=1)
    measured = np.mean(table.counts(np.arange(10**6, 10**6 + 300_000)) > 0)
    assert error / 2.2 < table.absent_error <= error
    assert measured == pytest.approx(table.absent_error, rel=0.2)


def test_sources_of_mixed_keys_arrays_and_generators():
    items = ["a", None, (1, "b"), np.arange(3), b"a", np.array(["a", "2"]), 2]
    for source in (items, lambda: iter(items)):
        table = count_exactly(source, block_size=2, expected_keys=10)
        assert table.counts(["a", None, (1, "b"), 0, 2]).tolist() == [3, 1, 1, 1, 3]
        assert len(table) == 6


@pytest.mark.parametrize("second", [[1, 2, 4], [1, 2], [1, 2, 3, 3]])
def test_a_source_that_changes_is_an_error(second):
    reads = iter([[1, 2, 3], second])
    with pytest.raises(InputChangedError):
        count_exactly(lambda: next(reads), block_size=1, expected_keys=3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"passes": 4}, "passes"),
        ({"passes": 0}, "passes"),
        ({"seed": -1}, "seed"),
        ({"absent_error": 0}, "absent"),
        ({"fingerprint_bits": 0}, "bits"),
        ({"absent_error": 0.1, "fingerprint_bits": 3}, "not both"),
        ({"block_size": 0}, "block_size"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(OptionError, match=message):
        count_exactly([1], **options)


def test_an_iterator_serves_one_pass_only():
    assert count_exactly(iter("aab"), passes=1).count("a") == 2
    with pytest.raises(OptionError, match="only once"):
        count_exactly(iter("aab"))


def test_a_series_or_an_arrow_array_is_a_source():
    values = ["nan", None, "en", None]
    for source in (pd.Series(values), pa.array(values), [pd.Series(values[:2]), "en", pd.NA]):
        assert count_exactly(source, block_size=3).counts(values).tolist() == [1, 2, 1, 2]
