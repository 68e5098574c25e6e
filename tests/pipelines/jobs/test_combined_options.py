"""Options of `dedup` and `filter` in pairs, against DuckDB."""

import random

import apache_beam as beam
import duckdb
import pytest
from apache_beam.testing.util import assert_that, equal_to
from harness import error_of, result_of, write_lines
from record_support import CROWDED, files_of, lines_of, rows_of, write

import freqbeam as fq
from freqbeam.algorithms.cost import sizing
from freqbeam.pipelines import LocalRunner
from freqbeam.transforms import Deduplicate, Files

SMALL = "--block-size", 3000, *CROWDED


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    rng = random.Random(0)
    rows = [
        {
            "id": n,
            "k": f"k{rng.randrange(300)}",
            "site": rng.choice([None, "a", "b"]),
            "text": "\n".join(f"line {rng.randrange(400)}" for _ in range(3)),
        }
        for n in range(600)
    ]
    path = tmp_path_factory.mktemp("pages") / "in.parquet"
    write(path, rows)
    return path


def one_of_each(pages, order="id", where="true"):
    query = f"""
        select id from '{pages}' where {where}
        qualify count(*) over (partition by k) between 2 and 4
        and row_number() over (partition by k order by {order}) = 1 order by id"""
    return [id for (id,) in duckdb.sql(query).fetchall()]


def ids_in(folder, role="records"):
    return [row["id"] for row in rows_of(folder, role)]


def test_dedup_keeps_one_record_of_each_key_within_the_bounds(pages, tmp_path, engine):
    flags = "--key", "k", "--min-count", 2, "--max-count", 4, *SMALL, "--runner", engine
    summary = result_of("dedup", pages, "--output", tmp_path, *flags)
    assert ids_in(tmp_path) == one_of_each(pages)
    assert summary["removed"]["too_rare"] and summary["removed"]["too_frequent"]
    assert summary["output_stage"]["blocks_read"], "keys collided"


def test_bounds_go_with_the_other_options_of_dedup(pages, tmp_path):
    banned = tmp_path / "banned.txt"
    banned.write_text("".join(f"k{n}\n" for n in range(10, 100)))
    options = {"keep": "last", "against": banned, "write_dropped": True, "write_matches": True}
    out = tmp_path / "out"
    fq.dedup(pages, key="k", min_count=2, max_count=4, output=out, block_size=3000, **options)
    assert ids_in(out) == one_of_each(pages, "id desc", "length(k) != 3")
    assert sorted(ids_in(out) + ids_in(out, "dropped")) == list(range(600))
    flags = "--key", "text", "--near", 0.8, "--min-count", 2, "--output", out
    assert "exact copies" in error_of("dedup", pages, *flags, status=2)


def test_the_transform_takes_bounds(pages):
    files = Files(pages, key="k", block_size=3000)
    with beam.Pipeline(LocalRunner(workers=1)) as pipeline:
        kept = pipeline | Deduplicate(files, min_count=2, max_count=4, elements="dicts")
        assert_that(kept | beam.Map(lambda row: row["id"]), equal_to(one_of_each(pages)))


def test_a_unit_can_count_as_repeated_only_within_its_site(pages, tmp_path):
    flags = "--key", "site", "--key", "text", "--unit", "lines", *SMALL
    result_of("dedup", pages, "--output", tmp_path, *flags)
    query = f"""
        with lines as (
            select id, site, unnest(parts) as line, generate_subscripts(parts, 1) as place
            from (select *, string_split(text, chr(10)) as parts from '{pages}')
        ), firsts as (
            from lines qualify row_number() over (partition by site, line order by id, place) = 1
        )
        select id, site, string_agg(line, chr(10) order by place) from firsts
        group by id, site order by id"""
    kept = [(row["id"], row["site"], row["text"]) for row in rows_of(tmp_path)]
    assert kept == duckdb.sql(query).fetchall()


def test_the_ids_that_a_filter_stores_stand_for_its_records(pages, tmp_path):
    common = tmp_path / "common"
    job = "filter", pages, "--min-count", 3, "--keep-ids", "--output", common
    result_of(*job, "--key", "k", *SMALL)
    for path in files_of(common):
        path.unlink()
    result_of("filter", pages, "--key", "k", "--against", common, "--output", tmp_path / "rest")
    query = f"select id from '{pages}' qualify count(*) over (partition by k) < 3 order by id"
    assert ids_in(tmp_path / "rest") == [id for (id,) in duckdb.sql(query).fetchall()]


@pytest.mark.parametrize("is_small", [True, False])
def test_stored_ngrams_are_all_those_of_the_records_that_stay(tmp_path, monkeypatch, is_small):
    monkeypatch.chdir(tmp_path)
    if not is_small:
        monkeypatch.setattr(sizing, "SHARED_CELLS_LIMIT", 0)
    write_lines(tmp_path / "test.txt", ["a b x"])
    write_lines(tmp_path / "monday.txt", ["a b c d", "b x y", "z"])
    write_lines(tmp_path / "tuesday.txt", ["a b", "x y", "q c d", "b x", "z"])
    pairs = ["--tokens", "words", "--ngrams", 2]
    stored = result_of(
        *("filter", "monday.txt", *pairs, "--against", "test.txt", "--max-overlap", 0.4),
        *("--keep-ids", "--format", "none", "--output", "monday"),
    )
    assert (stored["kept"], stored["ids"]["count"]) == (2, 3)
    result_of("filter", "tuesday.txt", *pairs, "--against", "monday", "--output", "tuesday")
    assert lines_of(tmp_path / "tuesday") == ["x y", "b x", "z"]
