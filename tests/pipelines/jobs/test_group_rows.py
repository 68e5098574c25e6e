"""`--per-group`, and the bounds, limit and order of groups, against DuckDB."""

import csv
import io
import random

import apache_beam as beam
import duckdb
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.testing.util import assert_that, equal_to
from harness import error_of, freqbeam, result_of, write_lines
from record_support import CROWDED, files_of, rows_of, write

import freqbeam as fq
from freqbeam.algorithms.exact.ranking import GroupRanking
from freqbeam.pipelines import LocalRunner
from freqbeam.transforms import CountGroups, Files
from freqbeam.transforms.engine.groups import candidates, steps
from freqbeam.transforms.engine.outputs import sorted_rows
from freqbeam.transforms.engine.outputs.row_sinks import row_table


@pytest.fixture(scope="module")
def visits(tmp_path_factory):
    rng = random.Random(0)
    rows = [
        {
            "user": rng.choice([None, "", "é", *(f"u{rng.randrange(n)}" for n in (3, 30, 900))]),
            "country": rng.choice([None, "", "DE", f"c{rng.randrange(40)}"]),
            "hour": rng.randrange(3),
            "weight": rng.randint(1, 5),
        }
        for _ in range(1500)
    ]
    rows += [{"user": None, "country": "no keys", "hour": 0, "weight": 1}]
    path = tmp_path_factory.mktemp("visits") / "in.parquet"
    write(path, rows)
    return path


def by_bytes(*columns):
    return ", ".join(f"encode({column}::varchar) nulls last" for column in columns)


def top_keys(path, by, key, n, weight="1", having="true", then=None):
    columns = ", ".join([*by, *key])
    query = f"""
        select {columns}, sum({weight})::bigint as count from '{path}'
        group by {columns} having {having}
        qualify row_number() over (
            partition by {", ".join(by)} order by count desc, {by_bytes(*key)}) <= {n}"""
    order = then or f"order by {by_bytes(*by)}, count desc, {by_bytes(*key)}"
    return duckdb.sql(f"from ({query}) {order}").fetchall()


def written(folder):
    return [tuple(row.values()) for row in rows_of(folder, "groups")]


def count(visits, out, *flags):
    return result_of("count", visits, "--output", out, "--block-size", 4000, *CROWDED, *flags)


def test_each_group_has_duckdbs_top_keys(visits, tmp_path, engine):
    flags = "--by", "country", "--key", "user", "--per-group", 3, "--runner", engine
    summary = count(visits, tmp_path, *flags)
    assert written(tmp_path) == top_keys(visits, ["country"], ["user"], 3)
    assert list(rows_of(tmp_path, "groups")[0]) == ["country", "user", "count"]
    assert (summary["rows"], summary["groups"]) == (len(written(tmp_path)), 44)
    assert summary["output_stage"]["blocks_read"], "keys collided, so no draft could stand"


def test_several_columns_weights_and_bounds_in_many_shards(visits, tmp_path, monkeypatch):
    monkeypatch.setattr(steps, "ROWS_PER_SHARD", 100)
    flags = "--by", "country", "--key", "hour", "--key", "user", "--weight", "weight"
    bounds = "--min-count", 4, "--max-count", 60, "--per-group", 2, "--exchange", "routed"
    count(visits, tmp_path, *flags, *bounds)
    having = "sum(weight) between 4 and 60"
    wanted = top_keys(visits, ["country"], ["hour", "user"], 2, "weight", having)
    assert sorted(written(tmp_path), key=repr) == sorted(wanted, key=repr)
    assert len(files_of(tmp_path, "groups")) > 1


def test_top_keys_are_cut_to_a_limit_and_sorted(visits, tmp_path, monkeypatch):
    monkeypatch.setattr(steps, "ROWS_PER_SHARD", 100)
    flags = "--by", "hour", "--by", "country", "--key", "user", "--per-group", 2, "--passes", 3
    count(visits, tmp_path, *flags, "--sort", "count", "--limit", 60)
    then = f"order by count desc, {by_bytes('hour', 'country', 'user')} limit 60"
    assert written(tmp_path) == top_keys(visits, ["hour", "country"], ["user"], 2, then=then)


@pytest.mark.parametrize(
    ("flags", "having", "limit", "order"),
    [
        ("--sort count", "true", 999, "d desc"),
        ("--min-count 1 --max-count 6 --sort key", "d between 1 and 6", 999, "true::int"),
        ("--max-count 8 --limit 17 --sort key", "d <= 8", 17, "true::int"),
    ],
)
def test_groups_are_ranked_by_their_distinct_keys(
    visits, tmp_path, monkeypatch, flags, having, limit, order
):
    monkeypatch.setattr(steps, "ROWS_PER_SHARD", 100)
    monkeypatch.setattr(sorted_rows, "RANGE_BYTES", 600)
    summary = count(visits, tmp_path, "--by", "country", "--key", "user", *flags.split())
    chosen = f"""
        select country, count(*), count(distinct user) as d, count(*) - count(user) from '{visits}'
        group by country having {having} order by d desc, {by_bytes("country")} limit {limit}"""
    wanted = duckdb.sql(f"from ({chosen}) order by {order}, {by_bytes('country')}").fetchall()
    assert [(*row[:3], row[-1]) for row in written(tmp_path)] == wanted
    assert (summary["rows"], summary["groups"]) == (len(wanted), 44)
    assert summary["top_groups"][0]["distinct"] == max(row[2] for row in wanted)
    assert len(files_of(tmp_path, "groups")) > 1


def test_each_column_has_groups_of_its_own(visits, tmp_path):
    flags = "--by", "hour", "--each", "*", "--per-group", 2, "--sort", "key"
    summary = count(visits, tmp_path, *flags)
    assert list(summary["columns"]) == ["user", "country", "weight"]
    for column in summary["columns"]:
        wanted = top_keys(visits, ["hour"], [column], 2, then=f"order by hour, {by_bytes(column)}")
        assert written(tmp_path / column) == wanted
        pairs = duckdb.sql(f"select distinct hour, {column} from '{visits}'").fetchall()
        assert summary["columns"][column]["distinct"] == len(pairs)
    assert "user (in user/)" in freqbeam("info", tmp_path).out
    assert freqbeam("report", tmp_path).status == 0
    assert len(fq.open_result(tmp_path / "user").to_arrow()) == 6


def test_only_candidates_are_shuffled(tmp_path):
    lines = [f"{n % 2},{random.Random(n).randbytes(50).hex()}" for n in range(4000)]
    source = write_lines(tmp_path / "in.csv", ["g,k", *lines])
    flags = "--by", "g", "--key", "k", "--per-group", 2, "--block-size", "100k"
    summary = result_of("count", source, "--output", tmp_path / "out", *flags)
    assert summary["output_stage"]["shuffle_bytes"] < source.stat().st_size / 20


def test_a_row_that_goes_missing_fails_the_proof(visits, tmp_path, monkeypatch):
    write_rows = steps._Writing.write

    def losing_one(step, key, rows, *rest):
        return write_rows(step, key, rows.slice(1), *rest)

    monkeypatch.setattr(steps._Writing, "write", losing_one)
    flags = "--by", "hour", "--key", "user", "--per-group", 2, "--output", tmp_path / "out"
    assert "the number of rows is 5" in error_of("count", visits, *flags)


def test_the_call_and_standard_output_give_the_same_rows(visits):
    wanted = top_keys(visits, ["hour"], ["user"], 5)
    result = fq.count(visits, by="hour", key="user", per_group=5)
    assert [tuple(row.values()) for row in result.to_arrow().to_pylist()] == wanted
    flags = "--by", "hour", "--key", "user", "--per-group", 5
    printed = list(csv.reader(io.StringIO(freqbeam("count", visits, *flags, "--output", "-").out)))
    assert printed[1:] == [[str(hour), user or "", str(n)] for hour, user, n in wanted]
    assert "somewhere to go" in error_of("count", visits, *flags, status=2)
    nothing = fq.count(visits, by="hour", key="user", per_group=5, min_count=10**6).to_arrow()
    assert (nothing.column_names, len(nothing)) == (["hour", "user", "count"], 0)


def test_the_transform(visits):
    files = Files(visits, key="user", block_size=4000)
    options = {"by": "country", "fingerprint_bits": 2, "elements": "rows"}
    query = f"select country, count(distinct user) from '{visits}' group by all"
    with beam.Pipeline(LocalRunner(workers=1)) as pipeline:
        best = pipeline | "Keys" >> CountGroups(files, per_group=2, **options) | beam.Map(tuple)
        assert_that(best, equal_to(top_keys(visits, ["country"], ["user"], 2)), label="Best")
        groups = pipeline | "Groups" >> CountGroups(files, **options)
        figures = groups | beam.Map(lambda row: (row.country, row.distinct))
        assert_that(figures, equal_to(duckdb.sql(query).fetchall()), label="Figures")


@pytest.mark.parametrize("seed", range(30))
def test_candidates_are_each_groups_best(seed):
    rng = random.Random(seed)
    width, limit = rng.randint(1, 4), rng.choice([1, 2, 5, 10**30])
    values = [None, b"", b"a", b"ab", b"\xff"]
    pairs = {tuple(rng.choices(values, k=width + 1)): rng.randint(1, 3) for _ in range(seed * 9)}
    columns = [pa.array([pair[at] for pair in pairs], pa.large_binary()) for at in range(width + 1)]
    table = row_table(columns, np.array(list(pairs.values()), np.int64))
    ranking = GroupRanking(by=list("abcd"[:width]), per_group=limit)
    best = candidates.best_of_each_group(table, ranking).to_pylist()

    def rank(pair):
        return -pairs[pair], pair[-1] is None, pair[-1] or b""

    def better(pair):
        return sum(other[:-1] == pair[:-1] and rank(other) < rank(pair) for other in pairs)

    wanted = [(*pair, n) for pair, n in pairs.items() if better(pair) < limit]
    assert sorted((tuple(row.values()) for row in best), key=repr) == sorted(wanted, key=repr)
