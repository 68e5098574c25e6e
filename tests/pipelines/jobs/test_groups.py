"""`count --by` against DuckDB."""

import csv
import io
import os
import random

import duckdb
import pyarrow as pa
import pytest
from harness import error_of, freqbeam, result_of, write_lines
from record_support import CROWDED, files_of, rows_of, write

from freqbeam.algorithms.cost import sizing
from freqbeam.pipelines.launch.on_cores import spill
from freqbeam.transforms.engine.groups import steps, sums


def visits(size=1500):
    rng = random.Random(0)
    return [
        {
            "user": rng.choice([None, *(f"u{rng.randrange(n)}" for n in (3, 30, 900))]),
            "country": rng.choice([None, "", "=fr", "DE", f"c{rng.randrange(40)}"]),
            "hour": rng.randrange(3),
            "weight": rng.randint(1, 5),
        }
        for _ in range(size)
    ]


def expected(rows, by, weight="1"):
    table, columns = pa.Table.from_pylist(rows), ", ".join(by)
    found = duckdb.from_arrow(table).query(
        "visits",
        f"""
        with pairs as (select {columns}, user, sum({weight}) as n from visits group by all),
        shares as (select *, if(user is null, 0, n) as m,
                   sum(if(user is null, 0, n)) over (partition by {columns}) as total from pairs)
        select {columns}, sum(n)::bigint as records, count(user) as "distinct",
               sum(m * m)::bigint as f2,
               sum(if(m = 0, 0, m / total * log2(greatest(total, 1) / greatest(m, 1)))) as entropy,
               sum(n - m)::bigint as nulls
        from shares group by all
        """,
    )
    return by_group([dict(zip(found.columns, row, strict=True)) for row in found.fetchall()], by)


def by_group(rows, by):
    keyed = {tuple(row[name] for name in by): pytest.approx(row, abs=1e-9) for row in rows}
    assert len(keyed) == len(rows)
    return keyed


@pytest.mark.parametrize(
    ("extension", "by", "flags"),
    [
        ("parquet", ["country"], ("--format", "parquet", "--exchange", "routed")),
        ("parquet", ["hour", "country"], ("--format", "avro", "--weight", "weight")),
        ("jsonl", ["country"], ("--format", "jsonl", "--passes", 3)),
        ("avro", ["hour"], ("--passes", 1)),
    ],
)
def test_each_group_has_duckdbs_figures(tmp_path, monkeypatch, extension, by, flags, engine):
    monkeypatch.setattr(steps, "ROWS_PER_SHARD", 100)
    rows, out = write(tmp_path / f"in.{extension}", visits()), tmp_path / "out"
    summary = result_of(
        *("count", tmp_path / f"in.{extension}", "--key", "user", "--output", out, *flags),
        *(*(word for name in by for word in ("--by", name)), "--block-size", 4000, *CROWDED),
        *("--runner", engine),
    )
    wanted = expected(rows, by, "weight" if "--weight" in flags else "1")
    found = rows_of(out, "groups")
    assert {tuple(row[name] for name in by): row for row in found} == wanted
    assert list(found[0]) == [*by, *sums.FIGURES]
    assert summary["groups"] == len(found)
    assert (len(files_of(out, "groups")) > 1) == (len(found) > 3)
    most = sorted((row["distinct"] for row in found), reverse=True)[:10]
    assert [top["distinct"] for top in summary["top_groups"]] == most
    assert summary["output_stage"]["blocks_cached"], "no draft could stand"


@pytest.mark.parametrize("cache", ["whole", "garbled", "off"])
def test_cached_groups_spare_the_second_read(tmp_path, monkeypatch, cache):
    monkeypatch.setattr(sizing, "room_for_kept_keys", lambda *sizes: 0)
    if cache == "garbled":
        monkeypatch.setattr(os, "pread", lambda file, size, start: bytes(size))
        monkeypatch.setattr(spill, "_WORTH_PARKING", 2**62)
    source, out = tmp_path / "in.jsonl", tmp_path / "out"
    rows = write(source, visits())
    flags = "--key", "user", "--by", "country", "--format", "jsonl", "--block-size", 20_000
    no_cache = ["--no-cache"] if cache == "off" else []
    summary = result_of("count", source, "--output", out, *flags, *no_cache)
    found = {(row["country"],): row for row in rows_of(out, "groups")}
    assert found == expected(rows, ["country"])
    first, second, _ = (one["read_bytes"] for one in summary["per_pass"])
    assert summary["per_pass"][0]["blocks_read"] > 1
    assert second == (0 if cache == "whole" else first)


def test_groups_are_made_in_pass_2_and_key_rules_leave_them_alone(tmp_path):
    lines = ["text,site", *["A b a,X", "b,x", ",=y"] * 200]
    source = write_lines(tmp_path / "in.csv", lines)
    job = "count", source, "--key", "text", "--by", "site", "--lower", "--tokens", "words"
    printed = freqbeam(*job, "--output", "-").out
    assert [row[:4] for row in csv.reader(io.StringIO(printed))][1:] == [
        ["X", "600", "2", str(400**2 + 200**2)],
        ["x", "200", "1", str(200**2)],
    ]
    out = tmp_path / "out"
    summary = result_of(*job, "--output", out, "--block-size", 1000, "--fingerprint-bits", 20)
    assert summary["output_stage"]["blocks_cached"] == 0 < summary["per_pass"][1]["blocks_cached"]
    assert "groups   2" in freqbeam("info", out).out and freqbeam("report", out).status == 0
    assert "no table" in error_of("lookup", out, "a")
    assert result_of("count", out, "--key", "site", "--weight", "records")["records"] == 800


def test_an_f2_past_63_bits_stays_exact_and_groups_stay_text(tmp_path):
    source = write_lines(tmp_path / "in.csv", ["k,g,w", f"a,=1,{2**61}", "b,=1,3"])
    flags = "--key", "k", "--by", "g", "--weight", "w", "--spreadsheet-safe", "--output", "-"
    (row,) = csv.DictReader(io.StringIO(freqbeam("count", source, *flags).out))
    assert (row["g"], row["f2"]) == ("'=1", str(2**122 + 9))


def test_no_records_give_a_file_of_no_groups_and_mistakes_are_named(tmp_path):
    source = write_lines(tmp_path / "in.csv", ["k,g,records"])
    job = "count", source, "--key", "k", "--output", tmp_path / "out"
    assert "two columns called 'records'" in error_of(*job, "--by", "records", status=2)
    assert "--per-group needs --by" in error_of(*job, "--per-group", 3, status=2)
    assert "two columns called 'k'" in error_of(*job, "--by", "k", "--per-group", 3, status=2)
    assert "no column 'h'" in error_of(*job, "--by", "h")
    assert result_of(*job, "--by", "g")["groups"] == 0
    assert len(files_of(tmp_path / "out", "groups")) == 1
