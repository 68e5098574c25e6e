"""`dedup` and `filter` against a plain loop with a set."""

import bz2
import collections
import datetime
import decimal
import functools
import gzip
import io
import itertools
import json
import lzma
import os
import random

import fastavro
import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet as pq
import pytest
from harness import error_of, freqbeam, result_of, write_lines
from record_support import CROWDED, bytes_of, files_of, firsts, lines_of, read, rows_of, write
from workloads import keys_of

from freqbeam.algorithms.cost import sizing
from freqbeam.transforms.engine.passes import partition_steps


@pytest.fixture(autouse=True)
def several_partitions(monkeypatch):
    monkeypatch.setattr(sizing, "ENTRIES_PER_PARTITION", 500)


def sample_rows(size=600):
    keys = keys_of("uniform", size)
    return [{"id": n, "k": f'line\n"{k}",é', "tags": ["x"] * (n % 3)} for n, k in enumerate(keys)]


@pytest.mark.parametrize(
    ("passes", "exchange", "engine"),
    [
        *itertools.product([1, 2, 3, 5], ["broadcast", "routed"], ["cores"]),
        (2, "broadcast", "DirectRunner"),
        (2, "routed", "DirectRunner"),
    ],
)
def test_the_first_of_each_line_is_kept_in_order(tmp_path, passes, exchange, engine):
    keys = list(map(str, keys_of("uniform")))
    source, out = write_lines(tmp_path / "in.txt", keys), tmp_path / "out"
    flags = "--passes", passes, "--exchange", exchange, "--block-size", 1000, "--write-dropped"
    summary = result_of("dedup", source, "--output", out, *CROWDED, *flags, "--runner", engine)
    kept = firsts(range(len(keys)), keys.__getitem__)
    assert lines_of(out) == [keys[row] for row in kept]
    assert lines_of(out, "dropped") == [key for row, key in enumerate(keys) if row not in set(kept)]
    assert (summary["records"], summary["kept"]) == (len(keys), len(kept))
    assert summary["removed"]["duplicate"] == len(keys) - len(kept)
    counts = collections.Counter(keys)
    best = sorted(counts, key=lambda key: (-counts[key], key))[:10]
    assert summary["top_keys"] == [{"key": key, "count": counts[key]} for key in best]
    reread_twice = summary["output_stage"]["blocks_read"] > summary["per_pass"][0]["blocks_read"]
    assert reread_twice == (passes == 2), "only exceptions make a block wait for its place"


@pytest.mark.parametrize("seed", range(12))
def test_random_settings(tmp_path, seed):
    rng = random.Random(seed)
    keys = list(map(str, keys_of(rng.choice(["zipf", "uniform"]), rng.randint(20, 2000), seed)))
    reference = rng.sample(keys, rng.choice([0, 15])) + ["elsewhere"] * 3
    is_dedup, bounds = seed % 2, (rng.randint(0, 3), rng.choice([3, 10**6]))
    summary = result_of(
        *(
            ["dedup"]
            if is_dedup
            else ["filter", "--min-count", bounds[0], "--max-count", bounds[1]]
        ),
        *(write_lines(tmp_path / "in.txt", keys), "--output", tmp_path / "out", "--seed", seed),
        *("--against", write_lines(tmp_path / "reference.txt", reference), "--write-dropped"),
        *("--passes", rng.choice([1, 2, 2, 2, 3, 5]), "--fingerprint-bits", rng.randint(1, 3)),
        *("--exchange", rng.choice(["broadcast", "routed"]), "--count-column", "n"),
        *("--block-size", rng.choice([30, 400, 10**6] if len(keys) < 500 else [400, 10**6])),
        *["--no-cache"] * rng.randint(0, 1),
    )
    counts, rows = collections.Counter(keys), range(len(keys))
    if is_dedup:
        kept = firsts(rows, keys.__getitem__, reference)
    else:
        kept = [
            r
            for r in rows
            if bounds[0] <= counts[keys[r]] <= bounds[1] and keys[r] not in reference
        ]
    shown = [f"{key}\t{counts[key]}" for key in keys]
    assert lines_of(tmp_path / "out") == [shown[row] for row in kept]
    assert lines_of(tmp_path / "out", "dropped") == [shown[r] for r in sorted({*rows} - {*kept})]
    assert summary["removed"]["in_reference"] == sum(key in reference for key in keys)
    assert dict(summary["count_of_counts"]) == collections.Counter(counts.values())
    assert [top["count"] for top in summary["top_keys"]] == sorted(counts.values())[::-1][:10]


@pytest.mark.parametrize("extension", ["csv", "jsonl", "parquet", "avro", "arrow", "orc"])
def test_every_format_keeps_its_columns_and_can_gain_some(tmp_path, extension):
    source, out = tmp_path / "in" / "day=a%2Cb" / f"x.{extension}", tmp_path / "out"
    rows = write(source, sample_rows())
    flags = "--key", "k", "--block-size", 1500, "--count-column", "n", *CROWDED
    result_of("dedup", tmp_path / "in", "--output", out, *flags)
    counts, typed = (
        collections.Counter(row["k"] for row in rows),
        str if extension == "csv" else int,
    )
    expected = firsts(rows, lambda row: row["k"])
    assert rows_of(out) == [row | {"day": "a,b", "n": typed(counts[row["k"]])} for row in expected]
    assert {path.suffix for path in files_of(out)} == {source.suffix}
    if extension == "parquet":
        assert pq.read_metadata(files_of(out)[0]).row_group(0).column(0).compression == "ZSTD"
    if extension == "avro":
        assert fastavro.reader(io.BytesIO(files_of(out)[0].read_bytes())).codec == "deflate"


@pytest.mark.parametrize("extension", ["csv", "jsonl", "parquet", "avro"])
def test_with_no_key_the_whole_record_is_the_key(tmp_path, extension):
    rows = [{"id": n % 2, "k": "a", "tags": ["x"] * (n % 3)} for n in range(20)]
    rows = write(tmp_path / f"in.{extension}", rows)
    result_of("dedup", tmp_path / f"in.{extension}", "--output", tmp_path / "out")
    assert rows_of(tmp_path / "out") == rows[:6]


@pytest.mark.parametrize("target", ["csv", "jsonl", "parquet", "avro"])
@pytest.mark.parametrize("extension", ["jsonl", "parquet", "avro"])
def test_records_can_be_written_in_another_format(tmp_path, extension, target):
    rows = write(tmp_path / f"in.{extension}", sample_rows(60))
    flags = "--key", "k", "--format", target, "--output", tmp_path / "out"
    result_of("dedup", tmp_path / f"in.{extension}", *flags)
    expected = firsts(rows, lambda row: row["k"])
    if target == "csv":
        expected = [
            row | {"id": str(row["id"]), "tags": json.dumps(row["tags"])} for row in expected
        ]
    assert rows_of(tmp_path / "out") == expected


def test_typed_values_survive_in_parquet_and_are_converted_for_the_others(tmp_path):
    moment = datetime.datetime(2026, 1, 2, 3, 4, 5, tzinfo=datetime.UTC)
    table = pa.table(
        {
            "k": pa.array(["a", "a", "b"]).dictionary_encode(),
            "at": [moment, moment, None],
            "price": [decimal.Decimal("1.50")] * 3,
            "user": [{"name": "x", "ids": [1, None]}, None, None],
            "map": pa.array([[("p", 1.5)], [], None], pa.map_(pa.string(), pa.float32())),
        }
    )
    pq.write_table(table, tmp_path / "in.parquet")

    def deduplicated(*flags):
        flags = "--key", "k", "--output", tmp_path / "out", "--overwrite", *flags
        result_of("dedup", tmp_path / "in.parquet", *flags)
        return rows_of(tmp_path / "out")

    assert deduplicated() == table.take([0, 2]).to_pylist()
    assert pq.read_schema(files_of(tmp_path / "out")[0]) == pq.read_schema(tmp_path / "in.parquet")
    first = {"k": "a", "price": "1.50", "user": {"name": "x", "ids": [1, None]}, "map": {"p": 1.5}}
    assert deduplicated("--format", "avro")[0] == first | {"at": moment}
    assert deduplicated("--format", "jsonl")[0] == first | {"at": "2026-01-02T03:04:05Z"}


def test_text_is_copied_byte_for_byte_and_every_csv_file_has_its_header(tmp_path):
    (tmp_path / "a.csv").write_bytes(b'k;v\r\n"x";  1\r\nx;2\r\n"y\r\n";"3"')
    (tmp_path / "b.csv").write_bytes("k;v\r\nx;4\r\né;5\r\n".encode("utf-16"))
    (tmp_path / "c.csv").write_bytes(b"v,k\n6,z\n")
    sources = [tmp_path / name for name in ("a.csv", "b.csv", "c.csv")]
    result_of("dedup", *sources, "--key", "k", "--output", tmp_path / "out")
    assert [path.read_bytes() for path in files_of(tmp_path / "out")] == [
        'k;v\r\n"x";  1\r\n"y\r\n";"3"\né;5\r\n'.encode(),
        b"v,k\n6,z\n",
    ]


def test_json_keeps_its_spelling_around_a_new_member(tmp_path):
    write_lines(tmp_path / "in.jsonl", ['{ "k": 1.50 ,"x":{"n":1} } ', "{ }", '{"k":1.50}'])
    flags = "--key", "k", "--output", tmp_path / "out", "--overwrite", "--count-column"
    result_of("dedup", tmp_path / "in.jsonl", *flags, "n")
    assert lines_of(tmp_path / "out") == ['{ "k": 1.50 ,"x":{"n":1} ,"n":2} ', '{ "n":1}']
    assert "--count-column" in error_of("dedup", tmp_path / "in.jsonl", *flags, "x")


@pytest.mark.parametrize(
    ("extension", "pack", "unpack"),
    [
        ("gz", gzip.compress, gzip.decompress),
        ("bz2", bz2.compress, bz2.decompress),
        ("xz", lzma.compress, lzma.decompress),
        *(
            (
                extension,
                lambda data, codec=codec: pa.compress(data, codec, asbytes=True),
                lambda data, codec=codec: pa.input_stream(pa.py_buffer(data), codec).read(),
            )
            for extension, codec in (("zst", "zstd"), ("lz4", "lz4"))
        ),
    ],
)
def test_compression_is_kept(tmp_path, extension, pack, unpack):
    (tmp_path / f"in.{extension}").write_bytes(pack(b"b\na\nb\n"))
    result_of("dedup", tmp_path / f"in.{extension}", "--output", tmp_path / "out")
    (path,) = files_of(tmp_path / "out")
    assert path.name.endswith(f".txt.{extension}") and unpack(path.read_bytes()) == b"b\na\n"


@pytest.mark.parametrize(
    "flags", [("--exchange", "routed"), ("--exchange", "broadcast", "--no-cache")]
)
def test_streams_that_are_cut_as_they_are_read_keep_the_order_given(tmp_path, flags):
    keys = [f"{key:0600}" for key in keys_of("uniform", 20_000)]
    for name, part in {"z.gz": keys[:10_000], "a.gz": keys[10_000:]}.items():
        (tmp_path / name).write_bytes(gzip.compress("\n".join(part).encode(), 1))
    flags = *flags, *CROWDED, "--block-size", "100k", "--output", tmp_path / "out"
    summary = result_of("dedup", tmp_path / "z.gz", tmp_path / "a.gz", *flags)
    assert summary["per_pass"][0]["blocks_read"] > 4
    assert gzip.decompress(bytes_of(tmp_path / "out")).decode().split() == firsts(keys)


def test_the_reference_may_have_another_format_type_and_name(tmp_path):
    rows = write(tmp_path / "in.parquet", [{"k": n % 5, "id": n} for n in range(10)])
    write(tmp_path / "doubles.parquet", [{"other": 1.0}, {"other": 2.5}])
    write(tmp_path / "same.csv", [{"x": 0, "k": 3}])
    write_lines(tmp_path / "list.txt", [0, 4])
    for against, kept in {
        ("doubles.parquet", "--against-key", "other"): [0, 2, 3, 4],
        ("same.csv",): [0, 1, 2, 4],
        ("list.txt",): [1, 2, 3],
    }.items():
        flags = "--against", tmp_path / against[0], *against[1:], "--overwrite"
        result_of(
            "dedup", tmp_path / "in.parquet", "--key", "k", "--output", tmp_path / "out", *flags
        )
        assert rows_of(tmp_path / "out") == [rows[row] for row in kept]


def test_public_files(tmp_path, public_data):
    book = public_data / "gutenberg" / "2701-0.txt"
    result_of("dedup", book, "--output", tmp_path / "book", "--block-size", "100k", *CROWDED)
    lines = book.read_bytes().removeprefix(b"\xef\xbb\xbf").splitlines(True)
    assert bytes_of(tmp_path / "book") == b"".join(firsts(lines))

    strikes = public_data / "vega-datasets" / "birdstrikes.csv"
    flags = "--key", "Wildlife Species", "--key", "Origin State", "--block-size", "100k"
    result_of("dedup", strikes, "--output", tmp_path / "csv", *flags, *CROWDED)
    expected = firsts(read(strikes), lambda row: (row["Wildlife Species"], row["Origin State"]))
    assert rows_of(tmp_path / "csv") == expected

    shown = functools.partial(json.dumps, default=str)  # NaN is not equal to itself
    typed = [*public_data.glob("*/*.avro"), *public_data.glob("parquet-testing/*.parquet")]
    for number, path in enumerate(typed):
        result_of("dedup", path, "--output", tmp_path / str(number))
        expected = firsts(map(shown, read(path)), lambda row: row.replace(": -0.0", ": 0.0"))
        assert list(map(shown, rows_of(tmp_path / str(number)))) == expected, path
        if path.suffix == ".parquet":
            assert pq.read_schema(files_of(tmp_path / str(number))[0]) == pq.read_schema(path), path


def test_what_was_removed_is_told_everywhere(tmp_path):
    source, out = write_lines(tmp_path / "in.txt", "aaabbcd"), tmp_path / "out"
    flags = "--min-count", 2, "--max-count", 2, "--against", write_lines(tmp_path / "r.txt", "d")
    shown = [freqbeam("filter", source, "--output", out, *flags).out, freqbeam("info", out).out]
    freqbeam("report", out)
    for text in (*shown, (out / "report.html").read_text()):
        assert "1 with a key that the reference has" in text
        assert "1 with a count below 2, 3 with a count above 2" in text
    assert "no table" in error_of("lookup", out, "a")
    assert result_of("count", out, "--output", tmp_path / "again")["records"] == 2
    files_of(out)[0].unlink()
    assert "is missing" in error_of("info", out)


def test_records_without_the_key_are_warned_of(tmp_path):
    source = write_lines(
        tmp_path / "in.jsonl", ['{"k":1}'] * 4 + ['{"x":1}', '{"x":2}', '{"k":null}']
    )
    outcome = freqbeam("dedup", source, "--key", "k", "--output", tmp_path / "out")
    assert "3 records have a null or missing key" in outcome.err
    assert lines_of(tmp_path / "out") == ['{"k":1}', '{"x":1}']


def test_nothing_kept_still_gives_a_file_and_malformed_records_are_set_aside(tmp_path):
    source = write_lines(tmp_path / "in.csv", ["k,v", "a,1", "b,2,3"])
    flags = "--key", "k", "--min-count", 2, "--skip-malformed", "--output", tmp_path / "out"
    result_of("filter", source, *flags)
    assert bytes_of(tmp_path / "out") == b"k,v\n"
    assert rows_of(tmp_path / "out", "malformed")[0]["raw"] == "b,2,3"
    (tmp_path / "empty.txt").touch()
    assert result_of("dedup", tmp_path / "empty.txt", "--output", tmp_path / "none")["kept"] == 0
    assert len(files_of(tmp_path / "none")) == 1


def test_partition_values_of_lines_go_into_the_names(tmp_path):
    write_lines(tmp_path / "in" / "day=1" / "x.txt", "aab")
    result_of("dedup", tmp_path / "in", "--output", tmp_path / "out")
    assert files_of(tmp_path / "out")[0].name.endswith("-day=1.txt")


def test_sources_are_never_replaced(tmp_path):
    source, out = write_lines(tmp_path / "in.txt", "aab"), tmp_path / "out"
    result_of("dedup", source, "--output", out)
    before = sorted(os.listdir(out))
    for command in (("dedup", out), ("dedup", source, "--against", out), ("count", out)):
        assert "would be replaced" in error_of(*command, "--output", out, "--overwrite")
    assert sorted(os.listdir(out)) == before
    foreign = write_lines(tmp_path / "mine" / "records-1.txt", "aa")
    assert "not part of" in error_of("dedup", foreign, "--output", foreign.parent, "--overwrite")


@pytest.mark.parametrize("flags", [(), ("--no-cache",)])
def test_records_that_change_places_mid_job_publish_nothing(tmp_path, monkeypatch, flags):
    source, shorten = write_lines(tmp_path / "in.txt", "abca"), partition_steps.first_cells

    def reorder(*args):
        before = source.stat()
        write_lines(source, "baca")
        os.utime(source, ns=(before.st_atime_ns, before.st_mtime_ns))
        return shorten(*args)

    monkeypatch.setattr(partition_steps, "first_cells", reorder)
    assert "changed between" in error_of("dedup", source, "--output", tmp_path / "out", *flags)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("filter",), "--min-count"),
        (("filter", "--min-count", 3, "--max-count", 2), "--max-count is below --min-count"),
        (("dedup", "--against-key", "k"), "needs --against"),
        (
            ("dedup", "--key", "k", "--against", "IN", "--against-key", "k", "--against-key", "v"),
            "same number",
        ),
    ],
)
def test_mistakes_are_named(tmp_path, flags, cause):
    source = write_lines(tmp_path / "in.csv", ["k,v", "a,1"])
    flags = [source if flag == "IN" else flag for flag in flags]
    assert cause in error_of(flags[0], source, *flags[1:], "--output", tmp_path / "out", status=2)
