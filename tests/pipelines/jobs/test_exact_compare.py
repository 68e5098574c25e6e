import collections
import functools
import math
import random

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from harness import error_of, result_of, write_lines

from freqbeam.algorithms.exact.layout import Method
from freqbeam.pipelines.graphs import exact_compare
from freqbeam.pipelines.graphs.exact_compare import compare_exactly
from freqbeam.pipelines.launch.runner import Runner
from freqbeam.transforms import Files
from freqbeam.transforms.engine.comparison.changes import LargestChanges


@pytest.mark.parametrize("same_file", [False, True])
def test_join_and_overlap_equal_duckdb(tmp_path, same_file, engine):
    rng = random.Random(0)
    sides = [rng.choices([None, *range(start, start + 900)], k=4000) for start in (0, 500)]
    sides[1] = sides[0] if same_file else sides[1]
    paths = [
        str(tmp_path / name) for name in ("a.parquet", "a.parquet" if same_file else "b.parquet")
    ]
    for path, keys in zip(paths, sides, strict=True):
        pq.write_table(pa.table({"k": keys}), path, row_group_size=1000)

    inputs = (Files(path, key="k", block_size=1000) for path in paths)
    found = compare_exactly(*inputs, Runner([f"--runner={engine}"]))

    query = (
        "SELECT count(), count(DISTINCT k) FROM read_parquet(?) a JOIN read_parquet(?) USING (k)"
    )
    assert [(found.join_size, found.intersection)] == duckdb.execute(query, paths).fetchall()
    a, b = (collections.Counter(key for key in keys if key is not None) for keys in sides)
    assert found.union == len(a | b)
    assert found.l2_distance == math.sqrt(sum((a[key] - b[key]) ** 2 for key in a | b))
    assert found.a_nulls.records == sides[0].count(None) > 0


def changes_by_duckdb(paths, columns, weight="1"):
    """(key, before, after) for every key, in the documented order for one column."""
    query = f"""
        SELECT [{", ".join(columns)}] AS key,
            sum(CASE WHEN filename = $a THEN {weight} ELSE 0 END) AS before,
            sum(CASE WHEN filename = $b THEN {weight} ELSE 0 END) AS after
        FROM read_parquet([$a, $b], filename = true) GROUP BY key
        ORDER BY abs(after - before) DESC, encode(key[1]) NULLS LAST"""
    rows = duckdb.execute(query, dict(zip("ab", paths, strict=True))).fetchall()
    return [(key if len(columns) > 1 else key[0], *counts) for key, *counts in rows]


@pytest.fixture
def sides(tmp_path):
    rng, paths = random.Random(1), [str(tmp_path / f"{side}.parquet") for side in "ab"]
    for path, start in zip(paths, (0, 300), strict=True):
        keys = [None, "", "é", *(f"k{n}" for n in range(start, start + 900))]
        columns = {"k": keys, "j": [None, "x"], "w": [1, 2, 2**41]}
        table = pa.table({name: rng.choices(values, k=3000) for name, values in columns.items()})
        pq.write_table(table, path, row_group_size=700)
    return paths


@pytest.mark.parametrize(
    ("columns", "weight", "top", "method"),
    [
        ("k", None, 25, {"exchange": "broadcast"}),
        ("k", None, 25, {"exchange": "routed", "fingerprint_bits": 2}),
        ("k", "w", 5000, {"exchange": "broadcast", "fingerprint_bits": 2}),
        ("kj", None, 5000, {"exchange": "routed"}),
    ],
)
def test_changes_equal_duckdb(monkeypatch, sides, columns, weight, top, method):
    process, reads = LargestChanges.process, collections.Counter()

    def counting_reads(consumer, block):
        reads[block.number] += 1
        return process(consumer, block)

    monkeypatch.setattr(LargestChanges, "process", counting_reads)
    monkeypatch.setattr(exact_compare, "Method", functools.partial(Method, **method))
    inputs = (Files(path, key=list(columns), weight=weight, block_size=1000) for path in sides)
    found = compare_exactly(*inputs, Runner(), seed=3, top=top)

    rows = changes_by_duckdb(sides, columns, weight or "1")
    expected = [row for row in rows if row[1] != row[2]][:top]
    changes = [(one["key"], one["before"], one["after"]) for one in found.changes]
    if len(columns) > 1:
        changes, expected = sorted(changes, key=str), sorted(expected, key=str)
    assert changes == expected
    assert found.new == sum(not before for _, before, _ in rows) > 0
    assert found.gone == sum(not after for _, _, after in rows) > 0
    # Collisions send blocks through the re-read. Otherwise their drafts stand.
    assert len(reads) > 2 and (2 if "fingerprint_bits" in method else 1) in reads.values()


def test_a_result_stands_for_its_counts(tmp_path, sides):
    results = tmp_path / "a", tmp_path / "b"
    for path, result, format in zip(sides, results, ("csv", "avro"), strict=True):
        result_of("count", path, "--key=k", "--weight=w", "--format", format, "--output", result)
    rows = changes_by_duckdb(sides, "k", "w")
    distance = math.sqrt(sum((a - b) ** 2 for key, a, b in rows if key is not None))

    found = result_of("compare", *results, "--exact", "--top=5")
    assert [tuple(change.values()) for change in found["changes"]] == rows[:5]
    assert found["l2_distance"]["estimate"] == distance
    sketched = result_of("compare", results[0], sides[1], "--key=k", "--weight=w")["l2_distance"]
    assert sketched["estimate"] == pytest.approx(distance, rel=0.01)


def test_top_needs_exact(tmp_path):
    path = write_lines(tmp_path / "a.txt", "ab")
    assert "--exact" in error_of("compare", path, path, "--top=3", status=2)
    assert "at least 0" in error_of("compare", path, path, "--exact", "--top=-1", status=2)
