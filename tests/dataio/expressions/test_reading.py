"""Files of every format under expressions, against DuckDB's answer on the typed rows."""

import datetime
import decimal
import json
import random

import duckdb
import fastavro
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from read_support import read, read_spec, write, write_table

from freqbeam.algorithms.errors import InputError, OptionError
from freqbeam.algorithms.keys.canonical import canonical
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.read_spec import Purpose, ReadSpec

FORMATS = ["csv", "jsonl", "parquet", "avro", "arrow", "orc"]


def make_rows(count):
    rng = random.Random(0)

    def sometimes(value):
        return None if rng.random() < 0.1 else value

    start = datetime.datetime(2026, 2, 26)
    for number in range(count):
        began = start + datetime.timedelta(seconds=rng.randrange(10**6))
        yield {
            "id": number,
            "status": sometimes(rng.choice([9, 200, 404, 500, 1000])),
            "price": sometimes(rng.choice([9.0, 10.0, 9.5, 100.25, -3.0])),
            "cost": sometimes(rng.choice([9, 10, 11])),
            "ts": sometimes(began),
            "ended": began + datetime.timedelta(minutes=rng.randrange(-20, 120)),
            "day": began.date(),
            "zip": "01234" if number == count - 1 else str(rng.randrange(10_000, 99_999)),
            "url": sometimes(f"/P{rng.randrange(5)}?q={rng.randrange(3)}"),
            "ok": sometimes(rng.random() < 0.5),
        }


ROWS = pa.Table.from_pylist(list(make_rows(400)))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rows")
    pyarrow.csv.write_csv(ROWS, folder / "a.csv")
    lines = (json.dumps(row, default=str) + "\n" for row in ROWS.to_pylist())
    write(folder / "a.jsonl", "".join(lines))
    for name in FORMATS[2:]:
        write_table(folder / f"a.{name}", ROWS)
    return {name: folder / f"a.{name}" for name in FORMATS}


def oracle(column, where="true"):
    with duckdb.connect(config={"threads": 1}) as database:
        database.execute("SET TimeZone = 'UTC'")
        found = database.from_arrow(ROWS).filter(where).project(column).to_arrow_table()
    return [canonical(value) for value in found.column(0).to_pylist()]


def values(path, expression, **options):
    keys = read(path, key="v", define={"v": expression}, **options).keys
    return [None if key is None else key.decode() for key in keys]


@pytest.mark.parametrize(
    "where",
    [
        "status >= 500",
        "status >= '500'",
        "price > cost",
        "price = cost",
        "price between 9 and cost or status in (9, 404)",
        "ts >= '2026-03-01'",
        "ts >= '2026-03-01 00:00:00+09:00'::timestamptz and day <> '2026-03-02'",
        "ended - ts > interval 1 hour",
        "ended < ts",
        "day + 1 > date '2026-03-03'",
        "not ok and url like '/P1%'",
        "ok is true or status is null",
        "coalesce(status, 0) < 10",
        "greatest(price, cost) = 10",
        "(id, status) < (coalesce(cost, 0), 500)",
        "status // 100 + price > 13",
        "case when ok then price else cost end > 9.5",
        "left(zip, 1) = '0'",
        "hour(ts) < length(url)",
        "abs(price) = cost or status = cost + 0",
        "false",
    ],
)
def test_where(files, where):
    expected = oracle("id", where)
    assert len(expected) < len(ROWS)
    assert expected or where == "false"
    for name, path in files.items():
        found = read(path, key="id", where=where)
        assert found.keys == expected, name
        assert found.dropped == {"where": len(ROWS) - len(expected)}


@pytest.mark.parametrize(
    "expression",
    [
        "ts::date",
        "date_trunc('hour', ts)",
        "strftime(ts, '%Y-%m')",
        "left(zip, 3)",
        "lower(split_part(url, '?', 1))",
        "url.upper().length()",
        "status // 100",
        "price / 4",
        "price::decimal(6, 2) * 2",
        "if(status >= 500, 'error', url)",
        "price > cost",
        "date_diff('minute', ts, ended)",
        "len(list_filter(string_split(url, ''), lambda status: status = '1'))",
        "'same'",
    ],
)
def test_define(files, expression):
    expected = oracle(expression, "id % 3 = 0")
    for name, path in files.items():
        found = read(path, key="v", define={"v": expression}, where="id % 3 = 0")
        assert found.keys == expected, name


@pytest.mark.parametrize("name", FORMATS)
def test_a_read_of_whole_records_agrees(files, name):
    define = {"size": "length(url)", "URL": "left(url, size - 4)", "page": "lower(url)"}
    options = {"key": ["page", "url"], "define": define, "where": "status > 9 and size > 0"}
    spec = ReadSpec(Files(files[name], block_size=8000, **options), Purpose.RECORDS)
    where = "status > 9 and url is not null"
    expected = list(zip(oracle("lower(url[:3])", where), oracle("url[:3]", where), strict=True))
    assert read_spec(spec).keys == read_spec(spec, whole=True).keys == expected


def column(tmp_path, *cells, delimiter=","):
    rows = [f'{number}{delimiter}"{cell}"\n' for number, cell in enumerate(cells)]
    return write(tmp_path / "a.csv", f"id{delimiter}x\n{''.join(rows)}")


def test_each_number_has_the_type_of_its_own_text(tmp_path):
    path = column(tmp_path, 12, "12.0", 12.25, 2**53 + 1, 2**64 - 1, "", "n/a")
    doubled = ["24", "24", "24.5", str(2**54 + 2), str(2**65 - 2), None, None]
    assert values(path, "x * 2") == doubled
    assert read(path, key="id", where=f"x = {2**53 + 1} or x > {2**64 - 2}").keys == [b"3", b"4"]
    assert read(path, key="id", where="x < '12.1'").keys == [b"0", b"1"]
    with pytest.raises(OptionError, match="write a number as in"):
        read(path, key="id", where="x < '1,000'")
    for other in ("1.0", "1.5"):  # a neighbour has no say in a key
        assert values(column(tmp_path, "1e17", other), "x + 0")[0] == str(10**17)
    assert values(column(tmp_path, 2, 3, "2.0"), "x * 1.25") == ["2.5", "3.75", "2.5"]


def test_json_inside_csv(tmp_path):
    assert values(column(tmp_path, '{""k"": 5}', ""), "x ->> 'k'") == ["5", None]


def test_missing_values(tmp_path):
    path = column(tmp_path, "", "NA", "\\N", "NULL", "-nan", 1)
    assert values(path, "x is null") == ["true"] * 5 + ["false"]
    assert values(path, "x::int") == values(path, "x + 0") == [None] * 5 + ["1"]
    assert values(path, "lower(x)")[:2] == [None, "na"]
    assert values(path, "x = 'NA'")[:2] == [None, "true"]
    assert values(path, "x = ''")[:2] == ["true", "false"]


def test_times_of_database_exports(tmp_path):
    path = column(tmp_path, "2026-01-02 00:00:00 UTC", "2026-01-01 23:00:00.000 -0700", "NULL")
    assert values(path, "x::timestamp") == ["2026-01-02T00:00:00", "2026-01-02T06:00:00", None]
    assert values(path, "x > '2026-01-02T02:00:00+01:00'") == ["false", "true", None]
    assert values(path, "hour(x at time zone 'Asia/Tokyo')") == ["9", "15", None]
    assert values(path, "x - timestamp '2026-01-01'") == ["1 day", "1 day 06:00:00", None]


def test_decimal_marks(tmp_path):
    assert values(column(tmp_path, "1.200", "12,50", delimiter=";"), "x + 0") == ["1200", "12.5"]
    assert values(column(tmp_path, "1,200", "1,200.5"), "x::double") == ["1200.0", "1200.5"]
    assert values(column(tmp_path, "1.200", "950"), "x + 0") == ["1.2", "950"]
    path = column(tmp_path, "1.200", "950", delimiter=";")
    with pytest.raises(
        InputError, match=r"a.csv: '1.200' in the column 'x' could be 1.200 or 1200"
    ):
        values(path, "x > 1000", skip_malformed=True)
    assert values(path, "x > 1000", decimal_mark="comma") == ["true", "false"]
    assert values(path, "x > 1000", decimal_mark="point") == ["false", "false"]


def test_the_mark_that_the_user_gives_serves_weights_too(tmp_path):
    path = column(tmp_path, "1.000", "2,0", delimiter=";")
    assert read(path, key="id", weight="x", decimal_mark="comma").weights == [1000, 2]
    with pytest.raises(InputError, match="could be 1 or 1000; `decimal_mark`"):
        read(path, key="id", weight="x")


def test_the_start_of_a_file_gives_the_mark_to_all_its_parts(tmp_path):
    path = column(tmp_path, "0,5", *["1.200"] * 3000, delimiter=";")
    assert set(values(path, "x + 0", block_size=16_000)) == {"0.5", "1200"}


def test_the_look_at_the_start_does_not_disturb_the_read(tmp_path):
    path = write(tmp_path / "a.csv", "id,x\n" + "1,0.5\n" * 200_000)
    assert read(path, key="id", where="x > 1").dropped == {"where": 200_000}


def test_the_numbers_of_json_have_a_point_whatever_its_strings_have(tmp_path):
    path = write(tmp_path / "a.jsonl", '{"price": "1.200", "weight": 1.250}\n')
    assert values(path, "price + weight", decimal_mark="comma") == ["1201.25"]


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("x > 5", r"'ten' in the column 'x' is not a number; try\(\)"),
        ("x > id", r"fails for x = 'ten', id = '1': .*VARCHAR.*cast"),
        ("x::varchar::int > 5", r"fails for x = 'ten': Could not convert"),
    ],
)
def test_a_value_that_does_not_fit_is_malformed(tmp_path, where, cause):
    path = column(tmp_path, 9, "ten", 11)
    with pytest.raises(InputError, match=rf"a.csv, line 3: `where`.*{cause}.*skip_malformed"):
        read(path, key="id", where=where)
    found = read(path, key="id", where=where, skip_malformed=True)
    assert found.keys == [b"0", b"2"]
    assert [record.raw for record in found.malformed] == [b'1,"ten"']
    for guarded in (f"id <> 1 and {where}", f"{where} and id <> 1"):
        assert read(path, key="id", where=guarded).dropped == {"where": 1}


def test_try_makes_such_a_value_null(tmp_path):
    path = column(tmp_path, 9, "ten")
    assert values(path, "try(x + 1)") == values(path, "try_cast(x as int) + 1") == ["10", None]
    assert values(path, "x + 1", where="id = 0") == ["10"]


def test_text_is_ordered_only_beside_text(tmp_path):
    path = write(tmp_path / "a.csv", "a,b\npear,apple\n9,10\n,x\n2026-01-02,2026-01-01T23:00Z\n")
    assert values(path, "a > b") == ["true", "false", None, "true"]
    assert values(path, "a::varchar > b::varchar") == ["true", "true", None, "true"]
    path = write(tmp_path / "a.csv", "a,b\n1.50,1.5\n007,7\n7,x\n")
    assert values(path, "a = b") == ["true", "false", "false"]


def test_a_rejected_record_needs_no_key_or_weight(tmp_path):
    path = write(tmp_path / "a.jsonl", '{"t":1,"k":"a","w":2}\n\n{"t":2,"k":{"a":1},"w":"x"}\n')
    found = read(path, key="k", weight="n", define={"n": "w * 3"}, where="t = 1")
    assert (found.keys, found.weights) == ([b"a"], [6])
    assert found.dropped == {"blank_line": 1, "where": 1}
    assert read(path, key="k", weight="w", where="t = 1").weights == [2]


def test_what_cannot_be_evaluated_is_refused_at_the_start(files):
    for path in files.values():
        with pytest.raises(InputError, match=r"no column 'stauts' \(did you mean 'status'\?\)"):
            read(path, key="id", where="stauts > 1")
    path = files["csv"]
    with pytest.raises(InputError, match="single quotes"):
        read(path, key="id", where='url = "home"')
    with pytest.raises(InputError, match="only to later expressions"):
        read(path, key="a", define={"a": "b", "b": "1"})
    with pytest.raises(OptionError, match="must be true or false"):
        read(path, key="id", where="status + 1")
    with pytest.raises(OptionError, match="VARCHAR"):
        read(path, key="id", where="left(zip, 2) > 5")
    with pytest.raises(OptionError, match=r"cannot be a key.*'v\[\]'"):
        values(path, "string_split(url, '?')")
    assert "nothing uses what `define` calls 'v'" in read(path, key="id", define="v=1").notes[0]


NESTED = [
    {"id": 0, "user": {"age": 9, "name": "Al"}, "tags": ["a", "b\n"], "scores": [9, 10]},
    {"id": 1, "user": {"age": 30, "name": None}, "tags": [], "scores": [10, 9]},
    {"id": 2, "user": None, "tags": None, "scores": None},
]


@pytest.mark.parametrize("name", ["jsonl", "parquet", "avro"])
def test_nested_fields(tmp_path, name):
    path = tmp_path / f"a.{name}"
    if name == "jsonl":
        write(path, "".join(json.dumps(row) + "\n" for row in NESTED))
    elif name == "parquet":
        pq.write_table(pa.Table.from_pylist(NESTED), path)
    else:
        user = [{"name": "age", "type": "long"}, {"name": "name", "type": ["null", "string"]}]
        fields = {
            "id": "long",
            "user": ["null", {"type": "record", "name": "User", "fields": user}],
            "tags": ["null", {"type": "array", "items": "string"}],
            "scores": ["null", {"type": "array", "items": "long"}],
        }
        schema = [{"name": name, "type": type_} for name, type_ in fields.items()]
        with open(path, "wb") as file:
            fastavro.writer(file, {"type": "record", "name": "Row", "fields": schema}, NESTED)
    assert values(path, "user.age > 10") == ["false", "true", None]
    assert values(path, "user.name.lower()") == ["al", None, None]
    assert values(path, "user is null") == ["false", "false", "true"]
    assert values(path, "len(tags)") == ["2", "0", None]
    assert values(path, "'a' in tags") == ["true", "false", None]
    assert values(path, "tags[2]") == ["b\n", None, None]
    assert values(path, "scores[1] < scores[2]") == ["true", "false", None]
    assert values(path, "list_max(scores)::int") == ["10", "10", None]
    define = {"upper": "list_transform(tags, lambda tag: upper(tag))"}
    assert read(path, key="upper[]", define=define).keys == [b"A", b"B\n"]


def test_a_plain_line_is_a_column(tmp_path):
    path = write(tmp_path / "host=a" / "access.log", "1.1.1.1,x GET\n\n2.2.2.2,y PUT\n")
    assert read(path, where="line like '%GET' or line = ''").keys == [b"1.1.1.1,x GET", b""]
    assert values(path, "host || line[-3:]", where="line <> ''") == ["aGET", "aPUT"]
    assert values(path, "length(line)", format="lines") == ["13", "0", "13"]
    with pytest.raises(InputError, match="did you mean 'line'"):
        read(path, where="lines = ''", format="lines")


@pytest.mark.parametrize(("name", "header", "column"), [("txt", "", "line"), ("csv", "a\n", "a")])
def test_small_files_that_are_read_as_one(tmp_path, name, header, column):
    for host in "ab":
        for number in range(3):
            write(tmp_path / f"host={host}" / f"{number}.{name}", f"{header}{number}\n10\n")
    found = values(tmp_path, f"host || {column}", where=f"{column} < 2")
    assert found == ["a0", "a1", "b0", "b1"]


def test_columns_of_any_arrow_type(tmp_path):
    columns = {
        "kind": pa.array(["7", "x", None] * 50).dictionary_encode(),
        "view": pa.array(["a", "b", None] * 50, pa.string_view()),
        "half": pa.array([1.5] * 150).cast(pa.float16()),
        "exact": pa.array([decimal.Decimal("1.10")] * 150),
        "nothing": pa.nulls(150),
    }
    path = write_table(tmp_path / "a.arrow", columns)
    assert values(path, "concat(kind, view, nothing)")[:3] == ["7a", "xb", ""]
    assert values(path, "coalesce(kind, 'none')")[:3] == ["7", "x", "none"]
    assert values(path, "kind + 1", where="view = 'a'") == ["8"] * 50
    assert read(path, key="view", where="kind > 1", skip_malformed=True).dropped == {
        "malformed": 50,
        "where": 50,
    }
    assert values(path, "half > exact")[0] == "true"


def test_small_row_groups_are_evaluated_together(tmp_path):
    texts = [str(number) if number % 7 else "x" for number in range(100)]
    path = write_table(tmp_path / "a.parquet", {"id": range(100), "n": texts}, rows=9)
    found = read(path, key="v", define="v=n * 2", where="id % 2 = 0", skip_malformed=True)
    assert found.keys == [b"%d" % (2 * number) for number in range(0, 100, 2) if number % 7]
    assert [one.position for one in found.malformed] == [f"row {n + 1}" for n in range(0, 100, 14)]


def test_files_that_differ(tmp_path):
    write_table(tmp_path / "a.parquet", {"k": ["a"], "n": [1]})
    write_table(tmp_path / "b.parquet", {"k": ["b"], "n": [1.0], "later": [5]})
    assert values(tmp_path, "n + 1") == ["2.0", "2.0"]
    assert read(tmp_path, key="k", where="later is null").keys == [b"a"]


def test_folders_skip_their_files_unread(tmp_path):
    for month in (9, 10, "__HIVE_DEFAULT_PARTITION__"):
        write(tmp_path / f"month={month}" / "a.csv", f"k,n\n{month},1\nother,2\n")
    write(tmp_path / "month=2" / "a.parquet", b"PAR1\0 damaged")
    found = read(tmp_path, key="k", where="month >= 9 and n = 1")
    assert sorted(found.keys) == [b"10", b"9"]
    assert (found.source.survey.files, found.source.survey.skipped_files) == (2, 2)
    assert read(tmp_path, key="k", define="m=month + 1", where="m > 20").keys == []
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path, key="k", where="month >= 9 or n = 1")


def test_a_column_of_the_file_wins_over_its_folder(tmp_path):
    write(tmp_path / "day=2026-03-01" / "a.csv", "k,day\na,2026-03-01 13:00\n")
    assert read(tmp_path, key="k", where="day > '2026-03-01 12:00'").keys == [b"a"]


def test_partitions_of_a_delta_table_skip_their_files(tmp_path):
    import deltalake

    rows = pa.table({"k": ["a", "b", "c"], "month": [9, 10, None]})
    deltalake.write_deltalake(tmp_path, rows, partition_by=["month"])
    found = read(tmp_path, key="k", where="month > 9")
    assert (found.keys, found.source.survey.skipped_files) == ([b"b"], 1)
