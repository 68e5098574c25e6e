import gzip
import json
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from read_support import read, read_spec, write

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.formats.json import reader as jsonl
from freqbeam.dataio.formats.text import content
from freqbeam.dataio.formats.text import lines as text
from freqbeam.dataio.model.batch import Kind
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.read_spec import Purpose, ReadSpec
from freqbeam.dataio.source import survey

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16"]
SCALARS = [None, True, False, 0, -12, 10**25, 1.5e-9, -2.25, "", 'é"\\/\n\x00', "😀€", "x" * 40]


def random_value(rng, depth):
    if depth > 2 or rng.random() < 0.6:
        return rng.choice(SCALARS)
    if rng.random() < 0.3:
        return [random_value(rng, depth + 1) for _ in range(rng.randrange(3))]
    return random_object(rng, depth + 1)


def random_object(rng, depth=0):
    names = rng.sample(["a", "b", "é", "ab", "", "c" * 20], rng.randrange(5))
    return {name: random_value(rng, depth) for name in names}


def test_weather(public_data):
    path = public_data / "avro" / "weather.json"
    records = map(json.loads, path.read_text().splitlines())
    expected = [(record["station"].encode(), b"%d" % record["time"]) for record in records]
    assert read(path, key=["station", "time"], block_size=64).keys == expected


def values_file(tmp_path, values):
    return write(tmp_path / "in.jsonl", "".join(f'{{"k": {value}}}\n' for value in values))


def test_numbers_stay_as_written(tmp_path):
    numbers = ["1.0", "1e3", "1E+3", "-0", "12345678901234567890", "42", "NaN", "-Infinity"]
    found = read(values_file(tmp_path, [*numbers, '"42"', "null", '"null"']))
    assert found.keys == [*(number.encode() for number in numbers), b"42", None, b"null"]


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (["1", "null", "-5", str(2**63 - 1)], Kind.INTEGER),
        (["1", str(2**63)], Kind.TEXT),
        (["1", "-0"], Kind.TEXT),
        (["1", '"1"'], Kind.TEXT),
        (["1.50"], Kind.TEXT),
        (["true", "false"], Kind.BOOLEAN),
        (["null"], Kind.NULL),
    ],
)
def test_a_kind_never_changes_a_spelling(tmp_path, values, kind):
    assert read(values_file(tmp_path, values)).batches[0].kinds == (kind,)


def test_missing_dotted_and_repeated_fields(tmp_path):
    lines = '{"a": {"b": 1}}\n\n{"a.b": 2}\n{"a": [{"b": 3}]}\n{}\n \n{"a": {"b": 4, "b": 5}}'
    found = read(write(tmp_path / "in", lines), key="A.B")
    assert (found.keys, found.dropped) == ([b"1", b"2", None, None, b"5"], {"blank_line": 2})


def test_a_rare_field_is_found_but_a_typo_is_not(tmp_path):
    path = write(tmp_path / "in.jsonl", '{"id": 1}\n' * 20000 + '{"user": {"id": 2}}\n')
    assert read(path, key="user.id").keys == [None] * 20000 + [b"2"]
    with pytest.raises(InputError, match=r"no such field 'usr\.id'; .*the fields are 'id'$"):
        read(path, key="usr.id")


def test_naming_the_format_admits_a_field_that_no_sample_has(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "WINDOW_BYTES", 10_000)
    for module in (jsonl, survey):
        monkeypatch.setattr(module, "SEARCHED_BYTES", 100_000)
    padding = f'{{"pad": {{"id": "{"x" * 1000}"}}}}\n' * 200
    path = write(tmp_path / "in.jsonl", padding + '{"rare": 1}\n')
    with pytest.raises(InputError, match="`format='jsonl'`"):
        read(path, key="rare")
    assert read(path, key="rare", format="jsonl").keys[-2:] == [None, b"1"]
    found = read(path, key="id", format="jsonl")
    assert "the nearest is 'pad.id'" in found.source.survey.notes[0]
    with pytest.raises(InputError, match="no such field 'id' in any of 201 records"):
        _ = found.notes


@pytest.mark.parametrize("line", ['{"user": {"id": 1}}', r'{"user": {"id": 1}, "s": "\"id\": 2"}'])
def test_a_field_at_another_depth_is_not_the_field(tmp_path, line):
    with pytest.raises(InputError, match=r"no such field 'id'; the nearest is 'user\.id'"):
        read(write(tmp_path / "in.jsonl", line), key="id")


def test_a_field_that_is_always_null_exists(tmp_path):
    found = read(write(tmp_path / "in.jsonl", '{"a": 1}\n' * 200 + '{"k": null}'), key="k")
    assert found.notes == ["the key is null in 201 of 201 records"]


@pytest.mark.parametrize("block_size", [500, 10**6])
def test_letter_case_is_not_decided_by_the_first_records(tmp_path, block_size):
    later = '{"id": 2}\n{"Id": 3}\n{"id": 4, "ID": 5}\n{"ID": null, "iD": 6}\n'
    path = write(tmp_path / "in.jsonl", '{"ID": 1}\n' * 200 + later)
    found = read(path, key="id", block_size=block_size)
    assert (found.keys, found.notes) == ([b"1"] * 200 + [b"2", b"3", b"4", None], [])
    found = read(path, key="ID", block_size=block_size)
    assert found.keys[200:] == [None, None, b"5", None]
    assert found.notes == ["'ID' is null in 2 records where the field has another letter case"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"k": 1', "not valid JSON"),
        ('{"k": 1,}', "not valid JSON"),
        ('{"k": 1} 2', "not valid JSON"),
        ("[1]", "not a JSON object"),
        ('{"k": [1]}', r"'k' holds an array; count its items, as in `key='k\[\]'`"),
        ('{"k": {}}', r"'k' holds an object; .*`key='k\.NAME'`"),
        (r'{"k": "\ud800"}', "the key has .* half of a surrogate pair"),
        ('{"x": ' + "[" * 100_000, "nested more than 1000 levels"),
    ],
    ids=lambda text: text[:20],
)
def test_malformed_lines_are_located(tmp_path, line, cause):
    with pytest.raises(InputError, match=f"line 2: {cause}"):
        read(write(tmp_path / "in.jsonl", f'{{"k": 0}}\n{line}\n'), key="k")


def test_an_encoding_that_breaks_the_syntax_is_suspected(tmp_path):
    path = write(tmp_path / "in.jsonl", '{"k": "表"}'.encode("cp932"))  # it ends in a backslash
    with pytest.raises(InputError, match=r"not valid JSON, and not valid UTF-8.*`encoding"):
        read(path, key="k")
    assert read(path, key="k", encoding="cp932").keys == ["表".encode()]


@pytest.mark.parametrize(
    ("line", "key", "expected"),
    [
        ('{"a":{"b":"old"},"a":null}', "a.b", [None]),
        ('{"a":{"b":{"c":1}},"a":{"b":{"d":2}}}', "a.b.c", [None]),
        ('{"a":{"b":{"c":1},"b":2}}', "a.b.c", [None]),
        ('{"a":{"b":[1]},"a":{"b":2}}', "a.b", [b"2"]),
        ('{"a":{"b":1},"c":{"a":2},"ab":3,"x":4}', "a.b", [b"1"]),
        ('{"a.b":1,"a":null}', "a.b", [b"1"]),
        ('{"a":{"b":[1]},"a":{}}', "a.b[]", []),
        ('{"l":[{"a":{"b":1},"a":3}]}', "l[].a.b", [None]),
    ],
)
def test_the_last_of_a_repeated_field_counts_at_every_depth(tmp_path, line, key, expected):
    path = write(tmp_path / "in.jsonl", line)
    write(tmp_path / "other.jsonl", json.dumps({key: 0}))  # so that the field is no typo
    assert read([path, tmp_path / "other.jsonl"], key=key).keys[:-1] == expected


def test_arrays_and_objects_are_the_keys_that_they_are_in_parquet(tmp_path):
    values = [
        [{"role": "user", "text": 'say "é"\\\n', "n": 1.5}, {"role": None, "n": 2.0}],
        [None, {}],
        [],
        None,
    ]
    pq.write_table(pa.table({"m": values, "o": [{"m": v} for v in values]}), tmp_path / "a.parquet")
    write(tmp_path / "a.jsonl", "".join(json.dumps({"m": v, "o": {"m": v}}) + "\n" for v in values))
    from_json, from_parquet = (
        read_spec(ReadSpec(Files(tmp_path / name, key=["m", "o"]), Purpose.RECORDS)).keys
        for name in ("a.jsonl", "a.parquet")
    )
    assert from_json == from_parquet
    assert len(set(from_json)) == 4


def test_a_key_may_nest_as_deeply_as_a_record(tmp_path):
    deep = "[" * 999 + "]" * 999
    path = values_file(tmp_path, ["1", deep])
    assert read_spec(ReadSpec(Files(path, key="k"), Purpose.RECORDS)).keys == [b"1", deep.encode()]


@pytest.mark.parametrize("store", [bytes, gzip.compress])
@pytest.mark.parametrize(("indent", "between"), [(None, ""), (None, "\r"), (1, "\n"), (0, "")])
def test_objects_in_any_layout(tmp_path, store, indent, between):
    objects = [{}, {"k": "}{" * 40_000}, *({"k": str(n), "v": [{"k": 0}]} for n in range(9000))]
    for first in (0, 1):
        text = between.join(json.dumps(one, indent=indent) for one in objects[first:])
        path = write(tmp_path / "in.json", store(text.encode()))
        files = Files(path, block_size=50_000, max_record_size=100_000)
        found = read_spec(ReadSpec(files, Purpose.RECORDS))
        assert list(map(json.loads, found.keys)) == objects[first:]
    with pytest.raises(InputError, match="JSON object 9,001 is never closed"):
        read(write(path, store(text[:-1].encode())), key="k", skip_malformed=True)


@pytest.mark.parametrize("block_size", [7, 10**6])
def test_files_that_were_joined_with_no_line_end(tmp_path, block_size):
    joins = '{"k":1}{"k":"}{"} {"k":3}\n{"k":4}{"k":}{}"}\n{"k":5}'
    path = write(tmp_path / "in.jsonl", '{"k":0}\n' * 10 + joins)
    found = read(path, key="k", block_size=block_size, skip_malformed=True)
    assert found.keys[10:] == [b"1", b"}{", b"3", b"4", b"5"]
    assert [bad.raw for bad in found.malformed] == [b'{"k":}{}"}']


@pytest.mark.parametrize("first", ['{"k": 1', '{"k":', '{"k": "a\nb"}'])
def test_a_damaged_first_line_spoils_no_other(tmp_path, first):
    path = write(tmp_path / "in.jsonl", first + '\n{"k": 2}\n{"k": 3}\n')
    assert read(path, key="k", skip_malformed=True).keys == [b"2", b"3"]


@pytest.mark.parametrize("seed", range(12))
def test_an_array_streams_as_lines(tmp_path, monkeypatch, seed):
    rng = random.Random(seed)
    monkeypatch.setattr(content, "HEAD_BYTES", rng.choice([37, 4096]))
    monkeypatch.setattr(text, "HEAD_BYTES", 64)
    elements = [{"k": rng.choice(['],{"\\', " é\n"]), "v": random_value(rng, 0)} for _ in range(80)]
    document = json.dumps(elements, indent=rng.choice([None, 0, 2]), ensure_ascii=False) + "\n"
    stored = document.replace("\n", rng.choice(["\n", "\r\n"])).encode(rng.choice(ENCODINGS))
    path = write(tmp_path / "in", rng.choice([bytes, gzip.compress])(stored))
    found = read(path, key="k", block_size=100)
    assert (found.keys, found.dropped) == ([one["k"].encode() for one in elements], {})
    lines = read_spec(ReadSpec(Files(path, format="jsonl"), Purpose.RECORDS)).keys
    assert list(map(json.loads, lines)) == elements


def test_an_empty_array_holds_no_records(tmp_path):
    assert read(write(tmp_path / "in", " [ ]\n"), key="k").keys == []


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        ('[{"k": 1},\n{"k": 2}', "never closed"),
        ('[{"k": 1}]\n[{"k": 2}]', "more follows the end"),
        ('[{"k": "a\nb"}]', "a line ends inside a string"),
        ('[{"k": 1}, {"k": 1\n2}]', "element 2: not valid JSON"),
        ('[{"k": 1}, {"k": 2} {"k": 3}]', "element 2: not valid JSON"),
        ('[{"k": 1}, 2]', "element 2: not a JSON object"),
    ],
)
def test_a_faulty_array_is_named(tmp_path, document, cause):
    with pytest.raises(InputError, match=cause):
        read(write(tmp_path / "in.json", document), key="k")


def without(path, *names):
    files = Files(path, except_columns=names, skip_malformed=True)
    return read_spec(ReadSpec(files, Purpose.RECORDS)).keys


def pruned(value, names, path=""):
    if isinstance(value, list):
        return [pruned(item, names, f"{path}[]") for item in value]
    if not isinstance(value, dict):
        return value
    paths = {name: f"{path}.{name}" if path else name for name in value}
    return {name: pruned(value[name], names, at) for name, at in paths.items() if at not in names}


@pytest.mark.parametrize("names", [["a.b"], ["a.b.c", "b"], ["a[].c", "c[][].b", "b.a"]])
def test_nested_fields_are_left_out(tmp_path, names):
    draw = random.Random(0)

    def value(depth):
        kind = draw.choice(["object", "object", "array", "scalar"]) if depth else "scalar"
        if kind == "object":
            return {name: value(depth - 1) for name in draw.sample("abc", draw.randint(0, 3))}
        if kind == "array":
            return [value(depth - 1) for _ in range(draw.randint(0, 2))]
        return draw.choice([1, "é", None])

    records = [{name: value(4) for name in "abc"} for _ in range(300)]
    expected = [pruned(record, names) for record in records]
    assert expected != records
    expected[0]["other"] = 1  # any excepted field makes the rest compare by value
    whole = write(tmp_path / "whole.jsonl", "\n".join(map(json.dumps, records)))
    rest = write(tmp_path / "rest.jsonl", "\n".join(map(json.dumps, expected)))
    assert without(whole, *names) == without(rest, "other")
    assert without(whole, *map(str.upper, names)) == without(rest, "other")


def test_a_top_level_name_with_a_dot_wins_over_a_nested_field(tmp_path):
    path = write(tmp_path / "in.jsonl", '{"a.b":1,"a":{"b":2,"c":3,"C":4}}')
    assert without(path, "a.b", "a.c") == [b'{"a":{"C":"4","b":"2"}}']


def test_records_are_compared_without_the_excepted_fields(tmp_path):
    lines = ['{"a":1,"ts":5}', r'{"t\u0073":6,"a":1}', "", '{"ts":', '{"ts":0,"a":1,"ts":{}}']
    path = write(tmp_path / "in.jsonl", "\n".join([*lines, '{"a":1}', ' {"TS":1,"b":{"ts":2}}']))
    assert without(path, "ts") == [b'{"a":"1"}'] * 4 + [b'{"TS":"1","b":{"ts":"2"}}']
    assert without(path, "Ts", "a") == [b"{}"] * 4 + [b'{"b":{"ts":"2"}}']
    escaped = write(tmp_path / "escaped.jsonl", '{"id":1,"t":"é"}\n{"t": "\\u00e9", "id": 2}')
    assert without(escaped, "id") == ['{"t":"é"}'.encode()] * 2
    assert without(path, "ts", "b.ts")[-1] == b'{"TS":"1","b":{}}'
    with pytest.raises(InputError, match="lines of text have no columns"):
        without(write(tmp_path / "in.txt", "a\n"), "ts")
