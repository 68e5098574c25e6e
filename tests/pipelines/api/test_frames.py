"""Frames in and out of a call, against their own libraries."""

import collections
import datetime as dt
import decimal
import random
import uuid

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from polars.testing import assert_frame_equal as assert_polars_equal

import freqbeam
from freqbeam.algorithms import InputError
from freqbeam.pipelines.api.frames.libraries import as_frame
from freqbeam.pipelines.api.frames.sending import ColumnsRead, needed_columns

DAY = dt.date(2026, 1, 2)
NOON = dt.datetime(2026, 1, 2, 12)
MOMENTS = [NOON, NOON + dt.timedelta(microseconds=1), dt.datetime(1960, 1, 1), None]
TEXTS = ["a", "A", "", " ", "é", "null", None]
LARGE = [2**60 + 1, 2**60 + 3, -1, None]
FLOATS = [0.0, -0.0, 0.1, 1e300, float("inf"), float("nan")]
PRICES = [decimal.Decimal("1.50"), decimal.Decimal("-2.25"), None]

# For each dtype, a few values that are easily confused.
PANDAS_KEYS = {
    "int8": pd.Series([-128, 0, 127], dtype="int8"),
    "uint64": pd.Series([2**64 - 1, 2**64 - 2, 0], dtype="uint64"),
    "Int64": pd.Series(LARGE, dtype="Int64"),
    "arrow int": pd.Series(LARGE, dtype="int64[pyarrow]"),
    "object int": pd.Series(LARGE, dtype=object),
    "float64": pd.Series(FLOATS),
    "float32": pd.Series([0.1, 0.2, None], dtype="float32"),
    "Float64": pd.Series([0.1, 2.0, None], dtype="Float64"),
    "bool": pd.Series([True, False]),
    "boolean": pd.Series([True, False, None], dtype="boolean"),
    "str": pd.Series(TEXTS),
    "string": pd.Series(TEXTS, dtype="string"),
    "object str": pd.Series(TEXTS, dtype=object),
    "bytes": pd.Series([b"\xff", b"", None]),
    "category": pd.Series(TEXTS, dtype="category"),
    "cut": pd.Series(pd.cut([1, 5, 9, 99], [0, 3, 6, 10])),
    "interval": pd.Series(pd.interval_range(0, 3)),
    "period": pd.Series(pd.period_range("2026-01", periods=3, freq="M")),
    "seconds": pd.Series([NOON, None], dtype="datetime64[s]"),
    "nanoseconds": pd.Series(np.array([1, 2, "NaT"], "datetime64[ns]")),
    "zoned": pd.Series(MOMENTS).dt.tz_localize("Asia/Tokyo"),
    "timedelta": pd.Series(np.array([0, 1, "NaT"], "timedelta64[ns]")),
    "date": pd.Series([DAY, dt.date(1, 1, 1), None]),
    "time": pd.Series([dt.time(1), dt.time(1, 0, 0, 1), None]),
    "decimal": pd.Series(PRICES),
    "tuple": pd.Series([(1, 2), (2, 1), (), None]),
    "sparse": pd.Series([0, 0, 3], dtype="Sparse[int]"),
}
# Arrow cannot hold these as they are.
PANDAS_UNFIT = {
    "mixed": pd.Series([7, 8, "x"]),
    "date and times": pd.Series([DAY, NOON, NOON.replace(hour=13)], dtype=object),
    "sets": pd.Series([{1, 9}, {9, 1}, {2}]),
    "text and bytes": pd.Series(["a", b"a"]),
    "naive and zoned": pd.Series([NOON, NOON.replace(tzinfo=dt.UTC)], dtype=object),
    "object nanoseconds": pd.Series([pd.Timestamp(1), pd.Timestamp(2)], dtype=object),
    "zoned times": pd.Series([dt.time(1), dt.time(1, tzinfo=dt.UTC)]),
    "mixed categories": pd.Series(pd.Categorical([DAY, NOON], pd.Index([DAY, NOON], object))),
    "huge": pd.Series([2**70, 1]),
    "complex": pd.Series([1j, 2j]),
    "anything": pd.Series([object(), uuid.uuid4]),
}
POLARS_KEYS = {
    "Int8": pl.Series([-128, 127, None], dtype=pl.Int8),
    "Int64": pl.Series(LARGE),
    "UInt64": pl.Series([2**64 - 1, 2**64 - 2, None], dtype=pl.UInt64),
    "Float64": pl.Series([*FLOATS, None]),
    "Float32": pl.Series([0.1, 0.2, None], dtype=pl.Float32),
    "Boolean": pl.Series([True, False, None]),
    "String": pl.Series(TEXTS),
    "Binary": pl.Series([b"\xff", b"", None]),
    "Categorical": pl.Series(TEXTS, dtype=pl.Categorical),
    "Enum": pl.Series(["b", "a", None], dtype=pl.Enum(["b", "a", "unused"])),
    "Date": pl.Series([DAY, dt.date(1, 1, 1), None]),
    "Datetime": pl.Series(MOMENTS),
    "zoned": pl.Series(MOMENTS).dt.replace_time_zone("Asia/Tokyo"),
    "Duration": pl.Series([0, 1, None], dtype=pl.Duration("ns")),
    "Time": pl.Series([dt.time(1), dt.time(1, 0, 0, 1), None]),
    "Decimal": pl.Series(PRICES),
    "List": pl.Series([[1, 2], [2, 1], [], [None], None]),
    "Array": pl.Series([[1, 2], [2, 1], None], dtype=pl.Array(pl.Int8, 2)),
    "Struct": pl.Series([{"a": 1, "b": None}, {"a": None, "b": 1}, {"a": None, "b": None}, None]),
    "Null": pl.Series([None]),
}
POLARS_UNFIT = {
    "Object": pl.Series([frozenset([1]), frozenset([1])], dtype=pl.Object),
    "Int128": pl.Series([2**100, None], dtype=pl.Int128),
}


def near_twins(pools, key, rng):
    """For each column, which of its values each row has. Rows differ in at most one key column."""
    base = {name: rng.randrange(len(pools[name])) for name in key}
    rows = [base | {name: at} for name in key for at in range(len(pools[name]))] * 2
    rng.shuffle(rows)
    return {
        name: [row.get(name, rng.randrange(len(pool))) for row in rows]
        for name, pool in pools.items()
    }


def shares_of(names, seed, jobs):
    """The names, dealt out at random among some jobs, so that every dtype is in one job's key."""
    shuffled = random.Random(seed).sample(list(names), len(names))
    return [shuffled[job::jobs] for job in range(jobs)]


@pytest.mark.parametrize("key", shares_of(PANDAS_KEYS, 1, 3), ids=str)
def test_dedup_equals_drop_duplicates(key):
    rng = random.Random(str(key))
    pools = PANDAS_KEYS | PANDAS_UNFIT
    picks = near_twins(pools, key, rng)
    frame = pd.DataFrame({n: pools[n].iloc[picks[n]].reset_index(drop=True) for n in pools})
    keep = rng.choice(["first", "last"])
    result = freqbeam.dedup(frame, key=key, keep=keep, write_dropped=True)
    expected = frame.drop_duplicates(key, keep=keep, ignore_index=True)
    assert len(key) < len(expected) < len(frame)
    pd.testing.assert_frame_equal(result.to_pandas(), expected, check_exact=True)
    dropped = frame[frame.duplicated(key, keep=keep)].reset_index(drop=True)
    pd.testing.assert_frame_equal(result.to_pandas("dropped"), dropped, check_exact=True)


@pytest.mark.parametrize("key", shares_of(POLARS_KEYS, 2, 2), ids=str)
def test_dedup_equals_polars_unique(key):
    pools = POLARS_KEYS | POLARS_UNFIT
    picks = near_twins(pools, key, random.Random(str(key)))
    frame = pl.DataFrame({name: pools[name].gather(picks[name]) for name in pools})
    result = freqbeam.dedup(frame.lazy(), key=key)
    expected = frame.unique(key, keep="first", maintain_order=True)
    assert len(key) < len(expected) < len(frame)
    assert_polars_equal(result.to_polars().drop("Object"), expected.drop("Object"))
    in_pandas = result.to_pandas()
    for name in ("Object", "Int128", "Int64", "UInt64"):
        values = [None if value is pd.NA else value for value in in_pandas[name].tolist()]
        assert values == expected[name].to_list()


@pytest.mark.parametrize("name", [*PANDAS_UNFIT, *POLARS_UNFIT])
def test_a_key_that_arrow_would_change_is_refused(name):
    series = PANDAS_UNFIT[name].rename(name) if name in PANDAS_UNFIT else POLARS_UNFIT[name]
    with pytest.raises(InputError, match=f"cannot hold the frame's column '{name}'"):
        needed_columns(as_frame(series.rename(name)), ColumnsRead([name]))


def test_only_the_columns_that_a_job_reads_are_sent():
    frame = as_frame(pd.DataFrame({"User": [{"id": 1}], "tags": [["a"]], "w": [1], "rest": [1j]}))
    read = ColumnsRead(["user.id", "tags[]"], others=["w"])
    assert needed_columns(frame, read).column_names == ["User", "tags", "w"]
    whole = needed_columns(frame, ColumnsRead([], excepted=["rest"]))
    assert whole.schema.field("rest").type == pa.null()


def test_stored_records_keep_their_dtypes_and_an_unfit_column_is_named(tmp_path):
    names = ["Int64", "object int", "category", "zoned", "string", "period", "cut"]
    frame = pd.DataFrame({name: PANDAS_KEYS[name][:3] for name in names})
    freqbeam.dedup(frame, key="Int64", output=tmp_path / "out", passes=1)
    expected = frame.astype({"object int": "int64"})
    expected["cut"] = frame["cut"].cat.rename_categories(["(0, 3]", "(3, 6]", "(6, 10]"])
    pd.testing.assert_frame_equal(freqbeam.open_result(tmp_path / "out").to_pandas(), expected)
    with pytest.raises(InputError, match=r"column 'bad' .* neither `output` nor `format`"):
        freqbeam.dedup(frame.assign(bad=[7, 8, "x"]), key="Int64", output=tmp_path / "other")


def test_integers_beside_a_null_stay_exact(tmp_path):
    pq.write_table(
        pa.table({"id": LARGE, "ids": [[one] for one in LARGE]}), tmp_path / "in.parquet"
    )
    counts = freqbeam.count(tmp_path / "in.parquet", key="id", passes=1).to_pandas()
    assert counts["id"].dtype == "Int64"
    assert set(counts["id"].dropna().tolist()) == set(LARGE) - {None}
    kept = freqbeam.dedup(tmp_path / "in.parquet", key="id", passes=1).to_pandas()
    assert [ids[0] for ids in kept["ids"]] == LARGE


def test_a_named_index_is_in_the_key_of_whole_rows_and_a_note_says_so(capsys):
    frame = pd.DataFrame({"a": [1, 1]}, index=pd.Index([5, 6], name="line"))
    assert len(freqbeam.dedup(frame, passes=1).to_pandas()) == 2
    note = capsys.readouterr().err
    assert "index" in note and "`except_columns`" in note and "'line'" in note
    kept = freqbeam.dedup(frame, except_columns="line", passes=1).to_pandas()
    assert kept.to_dict("list") == {"line": [5], "a": [1]}
    assert "index" not in capsys.readouterr().err


def test_numbered_and_repeated_names_and_an_added_column():
    frame = pd.DataFrame([["a", 1, 2], ["a", 3, 4], ["b", 5, 6]], columns=[0, "x", "x"])
    result = freqbeam.dedup(frame, key=0, count_column="n", passes=1)
    frame.iloc[0, 1] = 99  # too late to matter
    kept = result.to_pandas()
    assert list(kept.columns) == [0, "x", "x", "n"]
    assert kept.to_numpy().tolist() == [["a", 1, 2, 2], ["b", 5, 6, 1]]
    with pytest.raises(InputError, match="columns are called 'x'"):
        freqbeam.dedup(frame, key="x")
    with pytest.raises(InputError, match=r"no column 'y'; the columns are '0', 'x'"):
        freqbeam.count(frame, key="y")


def test_units_are_cut_from_the_frame_s_own_column():
    frame = pd.DataFrame({"text": pd.array(["a\nb", "b\nc", "a"], "string"), "z": [1j, 2j, 3j]})
    kept = freqbeam.dedup(frame, key="text", unit="lines", passes=1).to_pandas()
    expected = pd.DataFrame({"text": pd.array(["a\nb", "c"], "string"), "z": [1j, 2j]})
    pd.testing.assert_frame_equal(kept, expected)


def test_a_result_s_folder_has_whole_records_and_the_result_is_an_input():
    frame = pl.DataFrame({"k": list("aab"), "v": list("xyx")})
    result = freqbeam.dedup(frame, key="k", passes=1)
    for given in (result, result.path):
        assert freqbeam.count(given, key="v", passes=1).to_polars().rows() == [("x", 2)]


class Stream:
    def __init__(self, source):
        self.__arrow_c_stream__ = source.__arrow_c_stream__


def test_any_arrow_stream_is_a_frame():
    views = pa.table({"k": pa.array(["a", "b", "a"], pa.string_view())})
    relation = duckdb.sql("select unnest(['a', 'b', 'a']) as k")
    for given in (Stream(views), Stream(views["k"]), views.to_reader(), relation, pa.array("aba")):
        frame = as_frame(given)
        assert collections.Counter(frame.column(0).to_pylist()) == {"a": 2, "b": 1}
        assert frame.filter(np.array([True, False, True])).column(0).to_pylist() == ["a", "a"]


def test_a_hugging_face_dataset_gives_the_rows_that_it_shows():
    datasets = pytest.importorskip("datasets")
    rows = datasets.Dataset.from_dict({"text": list("abab"), "n": range(4)}).select([3, 2, 1])
    kept = freqbeam.dedup(rows, key="text", passes=1).to_arrow()
    assert kept.to_pydict() == {"text": ["b", "a"], "n": [3, 2]}


def test_expressions_and_ids_get_their_columns():
    frame = pd.DataFrame({"n": [1, 12, 22, 32], "id": list("abcd"), "ok": [1, 1, 1, 0], "z": 1j})
    options = {"where": "ok = 1", "define": {"last": "n % 10"}, "key": "last", "id": "id"}
    result = freqbeam.dedup(frame, write_matches=True, **options)
    pd.testing.assert_frame_equal(result.to_pandas(), frame[:2])
    (match,) = result.to_arrow("matches").to_pylist()
    assert {"b", "c"} <= set(match.values())


def test_an_unfit_column_does_not_matter_to_later_calls():
    frame = pd.DataFrame({"k": list("aab"), "bad": [7, 8, "x"]})
    seen = freqbeam.dedup(frame[1:], key="k", keep_ids=True, passes=1)
    more = [frame, pd.DataFrame({"k": ["c", "d"], "bad": [1, "y"], "n": 2**60 + 1})]
    new = freqbeam.dedup(more, key="k", against=seen, passes=1).to_pandas()
    assert new.to_dict("list") == {"k": ["c", "d"], "bad": [1, "y"], "n": [2**60 + 1] * 2}
    sketch = freqbeam.sketch(seen, key="k")
    assert freqbeam.compare(sketch, frame).summary["join_size"]["estimate"] == 3
