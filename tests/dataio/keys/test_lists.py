"""The items of lists as keys, against loops over the Python values that were written."""

import datetime
import json
import random

import fastavro
import pyarrow as pa
import pytest
from read_support import read, read_spec, write, write_table

from freqbeam.algorithms.errors import InputError, OptionError
from freqbeam.dataio.keys import record_keys
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.read_spec import Purpose, ReadSpec
from freqbeam.dataio.source.file_source import FileSource

FORMATS = ["parquet", "arrow", "orc", "avro", "jsonl"]
TEXTS = ["a", "", 'q"],[{\\', "é😀", None]


def array(items):
    return ["null", {"type": "array", "items": items}]


def record(name, **fields):
    listed = [{"name": field, "type": type_} for field, type_ in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


TEXT = ["null", "string"]
LONG = ["null", "long"]
ITEM = ["null", record("Item", sku=TEXT, qty=LONG, sizes=array(LONG))]
SCHEMA = record("Row", tags=array(TEXT), grid=array(array(LONG)), items=array(ITEM), id="long")


def orders(count=400):
    rng = random.Random(count)

    def some(make):
        return rng.choice([None, [], *[[make() for _ in range(rng.randrange(25))]] * 3])

    def number():
        return rng.choice([None, -1, 0, 7])

    def item():
        full = {"sku": rng.choice(TEXTS), "qty": number(), "sizes": some(number)}
        return rng.choice([None, full, full])

    return [
        {
            "tags": some(lambda: rng.choice(TEXTS)),
            "grid": some(lambda: some(number)),
            "items": some(item),
            "id": row,
        }
        for row in range(count)
    ]


def write_rows(path, rows):
    if path.suffix == ".jsonl":
        spacings = [(",", ":"), (" , ", " : ")]
        lines = (json.dumps(row, separators=spacings[at % 2]) for at, row in enumerate(rows))
        return write(path, "\n".join(lines))
    if path.suffix == ".avro":
        with open(path, "wb") as file:
            fastavro.writer(file, SCHEMA, rows, sync_interval=2000)
        return path
    return write_table(path, pa.Table.from_pylist(rows), rows=64)


def spelled(value):
    return None if value is None else str(value).encode()


def items(row):
    return [item or {} for item in row["items"] or ()]


@pytest.mark.parametrize("format", FORMATS)
def test_items_at_any_depth(tmp_path, format):
    rows = orders()
    path = write_rows(tmp_path / f"in.{format}", rows)
    oracles = {
        "tags[]": lambda row: row["tags"] or [],
        "grid[][]": lambda row: [cell for line in row["grid"] or () for cell in line or ()],
        "Items[].SKU": lambda row: [item.get("sku") for item in items(row)],
        "items[].sizes[]": lambda row: [n for item in items(row) for n in item.get("sizes") or ()],
    }
    for key, oracle in oracles.items():
        found = read(path, key=key, block_size=50_000)
        expected = list(map(oracle, rows))
        assert found.keys == [spelled(value) for values in expected for value in values]
        assert found.dropped == {"no_key": expected.count([])}
        assert found.source.survey.records >= len(found.keys)
    assert read(path, key=["items[].qty", "id", "items[].sku"]).keys == [
        (spelled(item.get("qty")), spelled(row["id"]), spelled(item.get("sku")))
        for row in rows
        for item in items(row)
    ]


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("key", ["id", "items[].sku"])
def test_groups_and_weights_may_be_items(tmp_path, monkeypatch, format, key):
    monkeypatch.setattr(record_keys, "BATCH_ROWS", 50)  # a batch's items then fill several
    rows = orders(100)
    for row in rows[10:]:  # the first few keep their null and negative weights
        row["items"] = [item for item in items(row) if item.get("qty") in (0, 7)]
    path = write_rows(tmp_path / f"in.{format}", rows)
    files = Files(path, key=key, weight="items[].qty", skip_malformed=True)
    source = FileSource.open(files, carried=["items[].sku", "id"])
    batches = [batch for split in source.plan() for batch in source.read(split)]
    found = [
        row
        for batch in batches
        for row in zip(
            *(column.to_pylist() for column in (*batch.columns, *batch.carried)),
            batch.weights,
            strict=True,
        )
    ]
    sound = [row for row in rows if all(item.get("qty") in (0, 7) for item in items(row))]
    assert found == [
        (*map(spelled, (row["id"] if key == "id" else item["sku"], item["sku"], row["id"])), 7)
        for row in sound
        for item in items(row)
        if item["qty"]
    ]
    assert sum(len(batch.malformed) for batch in batches) == len(rows) - len(sound) > 0


@pytest.mark.parametrize("format", FORMATS)
def test_what_lists_cannot_do_is_named(tmp_path, format):
    path = write_rows(tmp_path / f"in.{format}", orders(20))
    refused = {
        "one list only": ReadSpec(Files(path, key=["tags[]", "items[].sku"])),
        "with its groups": ReadSpec(Files(path, key="tags[]", weight="items[].qty")),
        "not 'tags": ReadSpec(
            Files(path, key=["id", "tags[]"]), Purpose.EACH_COLUMN, ("grid[][]",)
        ),
        "one value": ReadSpec(Files(path, key="id", weight="items[].qty"), Purpose.RECORDS),
        "several keys": ReadSpec(Files(path, key="tags[]"), Purpose.RECORDS),
    }
    for cause, spec in refused.items():
        with pytest.raises(OptionError, match=cause):
            read_spec(spec)
    for key in ("tags", "grid[]"):
        with pytest.raises(InputError, match=r"items.* as in `key='.*\[\]'`"):
            read(path, key=key)
    with pytest.raises(InputError, match=r"'items\[\].skew'.*'items\[\].sku'"):
        read(path, key="items[].skew")


@pytest.mark.parametrize("format", ["parquet", "arrow", "jsonl"])
def test_a_column_of_that_very_name_wins(tmp_path, format):
    path = write_rows(tmp_path / f"in.{format}", [{"tags[]": "own", "tags": ["item"]}])
    assert read(path, key="tags[]").keys == [b"own"]


def test_lists_whose_names_differ_only_in_case_are_two_lists(tmp_path):
    path = write_rows(tmp_path / "in.parquet", [{"a": [1], "A": [2, 3]}])
    with pytest.raises(OptionError, match="one list only"):
        read(path, key=["a[]", "A[]"])


def test_rules_and_weights_apply_to_each_item(tmp_path):
    rows = [{"t": ["#A b", "c", "#D"], "n": 2}, {"t": ["e"], "n": 1}, {"t": [], "n": 1}]
    path = write_rows(tmp_path / "in.jsonl", rows)
    found = read(path, key="t[]", weight="n", match="#(.*)", lower=True, tokens="words")
    assert (found.keys, found.weights) == ([b"a", b"b", b"d"], [2, 2, 2])
    assert found.dropped == {"no_key": 1, "no_match": 1}


def test_json_of_another_shape_is_malformed(tmp_path):
    lines = ['{"t":[{"k":1}]}', '{"t":"x"}', '{"t":[1]}', '{"t":[{"k":[]}]}', '{"t":[{"k":2}', ""]
    lines += [r'{"t":[{"k":"\ud800"}]}', '{"t":[{"k":3}],"t":[ {"k":4} ]}']
    found = read(write(tmp_path / "in.jsonl", "\n".join(lines)), key="t[].k", skip_malformed=True)
    assert (found.keys, found.dropped) == ([b"1", b"4"], {"blank_line": 1, "malformed": 5})
    causes = [
        "'t' is not an array",
        "'t[]' is not an object",
        "'t[].k' holds",
        "not valid",
        "the key",
    ]
    for bad, cause in zip(found.malformed, causes, strict=True):
        assert bad.reason.startswith(cause)


def test_files_that_disagree_about_a_list(tmp_path):
    write_table(tmp_path / "a.parquet", {"id": [1], "t": [[1, 2]]}, use_compliant_nested_type=False)
    write_table(tmp_path / "b.arrow", {"t": pa.array([[1.0]], pa.large_list(pa.float64()))})
    write_table(tmp_path / "c.parquet", {"id": [3]})
    found = read(tmp_path, key="t[]")
    assert (found.keys, found.dropped) == ([b"1.0", b"2.0", b"1.0"], {"no_key": 1})


def test_parquet_lists_after_a_map_and_of_old_timestamps(tmp_path):
    pairs = pa.array([[("k", 1)]], pa.map_(pa.string(), pa.int8()))
    columns = {"m": pairs, "t": [[datetime.datetime(9999, 12, 31), None]]}
    path = write_table(tmp_path / "in.parquet", columns, use_deprecated_int96_timestamps=True)
    assert read(path, key="t[]").keys == [b"9999-12-31T00:00:00", None]


def test_avro_blocks_that_state_their_size_and_items_of_no_bytes(tmp_path):
    path = tmp_path / "in.avro"
    with open(path, "wb") as file:
        fastavro.writer(file, array("long")[1], [[1, 2, 3, 4]], sync_marker=b"S" * 16)
    # The same six bytes, as a block of minus three items and then its size.
    write(path, path.read_bytes().replace(b"\x08\x02\x04\x06\x08\0", b"\x05\x06\x02\x04\x06\0"))
    assert read(path, key="key[]").keys == [b"1", b"2", b"3"]
    with open(path, "wb") as file:
        fastavro.writer(file, record("Row", t=array("null")), [{"t": [None] * 100}])
    assert read(path, key="t[]").keys == [None] * 100
