"""JSON against the `json` module and Arrow, however the file is laid out, cut or damaged."""

import gzip
import io
import json
import random
import re

import pyarrow as pa
import pyarrow.json
import pytest
from read_support import read, read_spec, write

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.formats.json.template import MOST_SCALARS
from freqbeam.dataio.formats.text import content, lines
from freqbeam.dataio.keys.nested import canonicalise_any
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.read_spec import Purpose, ReadSpec

KEY = ["a", "b.é", "b.b.ab"]
FIRST = '{"a":1,"b":{"é":2,"b":{"ab":3}}}'  # so that no name is taken for a typing mistake
NAMES = ["a", "b", "b", "b", "é", "ab", "", 'c"' * 10]
SCALARS = [None, True, False, 0, -12, 10**25, 1.5e-9, 2.0, "", 'é"\\/\n\0', "😀€", "}{" * 20]
DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, strict=False)


def random_value(rng, depth, spaces):
    if depth > 3 or rng.random() < 0.5:
        return json.dumps(rng.choice(SCALARS), ensure_ascii=rng.random() < 0.5)
    if rng.random() < 0.3:
        items = (random_value(rng, depth + 1, spaces) for _ in range(rng.randrange(3)))
        return f"[{rng.choice(spaces)}{','.join(items)}]"
    return random_object(rng, depth, spaces)


def random_object(rng, depth=0, spaces=("", "", " ", "\t", "\r")):
    """JSON text in which names often repeat."""
    members = (
        f"{rng.choice(spaces)}{json.dumps(name, ensure_ascii=rng.random() < 0.5)}"
        f"{rng.choice(spaces)}:{random_value(rng, depth + 1, spaces)}{rng.choice(spaces)}"
        for name in rng.choices(NAMES, k=rng.randrange(5))
    )
    return f"{{{','.join(members)}}}"


def damaged(rng, text):
    at = rng.randrange(len(text))
    inserted = rng.choice(["", "}{", *'{}[]",:\\0-.eu '])
    return text[:at] + inserted + text[at + rng.choice([0, 1, 1, 9]) :]


def objects_in(text):
    """The objects that stand end to end, and then None if anything else is left."""
    while text := text.strip(" \t\r\n"):
        try:
            record, end = DECODER.raw_decode(text)
        except ValueError:
            record = None
            end = 0
        text = text[end:].lstrip(" \t\r\n")
        if not isinstance(record, dict) or text[:1] not in ("", "{"):
            yield None
            return
        yield record


def field(record, name):
    if name in record:
        return record[name]
    outer, _, inner = name.partition(".")
    return field(record[outer], inner) if inner and isinstance(record.get(outer), dict) else None


def spelled(value):
    """With numbers as DECODER gives them; no string of SCALARS looks like one."""
    if not isinstance(value, list | dict):
        return json.dumps(value) if isinstance(value, bool) else value
    if isinstance(value, list):
        return f"[{','.join(map(member, value))}]"
    present = sorted((member(name), one) for name, one in value.items() if one is not None)
    return "{" + ",".join(f"{name}:{member(one)}" for name, one in present) + "}"


def member(value):
    if value is None or isinstance(value, list | dict):
        return spelled(value) or "null"
    text = spelled(value)
    if re.fullmatch(r"-?\d+\.\d+", text):
        text = text.rstrip("0").rstrip(".")
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def key_of(record, purpose):
    """None if the record is malformed."""
    if record is None:
        return None
    values = [field(record, name) for name in KEY]
    if purpose is Purpose.KEYS and any(isinstance(value, list | dict) for value in values):
        return None
    try:
        return tuple(None if one is None else spelled(one).encode() for one in values)
    except UnicodeEncodeError:
        return None


@pytest.mark.parametrize("purpose", [Purpose.KEYS, Purpose.RECORDS])
def test_sound_and_damaged_lines_agree_with_the_json_module(tmp_path, monkeypatch, rounds, purpose):
    for seed in range(6 * rounds):
        rng = random.Random(seed)
        monkeypatch.setattr(lines, "WINDOW_BYTES", rng.choice([2000, 1 << 20]))
        texts = (random_object(rng) for _ in range(1000))
        texts = [FIRST] * 10 + [damaged(rng, one) if rng.random() < 0.4 else one for one in texts]
        path = write(tmp_path / "in.jsonl", "\n".join(texts))
        files = Files(path, key=KEY, skip_malformed=True, block_size=rng.choice([9000, 10**7]))
        found = read_spec(ReadSpec(files, purpose))
        expected = [key_of(record, purpose) for text in texts for record in objects_in(text)]
        assert found.keys == list(filter(None, expected)), seed
        assert len(found.malformed) == expected.count(None) > 100, seed


def test_runs_of_lines_of_one_layout_agree_with_the_json_module(tmp_path, rounds):
    """Such lines are read by a template, and a damaged one must not pass for its neighbour."""
    scalars = [json.dumps(one, ensure_ascii=False) for one in SCALARS]
    for seed in range(4 * rounds):
        rng = random.Random(seed)
        texts = [FIRST] * 10
        for _ in range(60):
            between = re.split(r"\b(?:null|true|false)\b", random_object(rng))
            for _ in range(20):
                text = "".join(rng.choice(scalars) + one for one in between[1:])
                text = between[0] + text
                texts.append(damaged(rng, text) if rng.random() < 0.1 else text)
        path = write(tmp_path / "in.jsonl", "\n".join(texts))
        found = read_spec(ReadSpec(Files(path, key=KEY, skip_malformed=True), Purpose.RECORDS))
        expected = [key_of(one, Purpose.RECORDS) for text in texts for one in objects_in(text)]
        assert found.keys == list(filter(None, expected)), seed
        assert len(found.malformed) == expected.count(None) > 20, seed


@pytest.mark.parametrize("scalars", [MOST_SCALARS - 1, MOST_SCALARS, MOST_SCALARS + 1])
def test_lines_with_about_as_many_scalars_as_a_template_holds(tmp_path, scalars):
    records = [{"l": [0] * (scalars - 1), "a": number} for number in range(3)]
    path = write(tmp_path / "in.jsonl", "\n".join(map(json.dumps, records)))
    assert read(path, key="a").keys == [b"0", b"1", b"2"]


def test_long_escaped_strings_side_by_side_agree_with_the_json_module(tmp_path, rounds):
    pieces = ["\n", "\\", '"', "é", "😀", "x", "plain " * 3, "long " * 30]
    for seed in range(2 * rounds):
        rng = random.Random(seed)
        texts = ["".join(rng.choices(pieces, k=rng.randrange(40))) for _ in range(600)]
        pairs = list(zip(texts[::2], texts[1::2], strict=True))
        records = (json.dumps({"a": a, "b": b}, ensure_ascii=seed % 2) for a, b in pairs)
        found = read(write(tmp_path / "in.jsonl", "\n".join(records)), key=["a", "b"])
        assert found.keys == [(a.encode(), b.encode()) for a, b in pairs], seed


def test_items_agree_with_the_json_module(tmp_path, rounds):
    for seed in range(3 * rounds):
        rng = random.Random(seed)
        arrays = (",".join(random_object(rng, 2) for _ in range(seed % 3 + 1)) for _ in range(500))
        texts = ['{"l":[{"b":{"a":1}}]}'] * 10 + [damaged(rng, f'{{"l":[{a}]}}') for a in arrays]
        expected = []
        for record in (record for text in texts for record in objects_in(text)):
            items = (record or {}).get("l")
            if isinstance(items, list) and all(isinstance(one, dict | None) for one in items):
                keys = [key_of({"a": field(one or {}, "b.a")}, Purpose.KEYS) for one in items]
                expected += [key[0] for key in keys] if all(keys) else []
        path = write(tmp_path / "in.jsonl", "\n".join(texts))
        assert read(path, key="l[].b.a", skip_malformed=True).keys == expected, seed


def test_nested_keys_agree_with_arrow(tmp_path, rounds):
    for seed in range(10 * rounds):
        rng = random.Random(seed)
        choices = {"s": [None, "", 'é"\\\n', "1.0"], "f": [None, 1, 2.5], "l": [None, [], [7, 10]]}
        records = []
        for _ in range(50):
            names = (rng.sample("sfl", rng.randrange(1, 4)) for _ in range(rng.randrange(4)))
            records.append({"k": [{n: rng.choice(choices[n]) for n in some} for some in names]})
        text = "\n".join(map(json.dumps, records)).encode()
        item = pa.struct({"s": pa.string(), "f": pa.float64(), "l": pa.list_(pa.int64())})
        parsing = pa.json.ParseOptions(explicit_schema=pa.schema({"k": pa.list_(item)}))
        column = pa.json.read_json(io.BytesIO(text), None, parsing)["k"].combine_chunks()
        files = Files(write(tmp_path / "in.jsonl", text), key="k")
        found = read_spec(ReadSpec(files, Purpose.RECORDS))
        assert found.keys == canonicalise_any(column)[0].to_pylist(), seed


def test_any_layout_gives_an_error_or_the_answer_of_the_json_module(tmp_path, monkeypatch, rounds):
    refused = 0
    for seed in range(300 * rounds):
        rng = random.Random(seed)
        monkeypatch.setattr(content, "HEAD_BYTES", rng.choice([37, 4096]))
        monkeypatch.setattr(lines, "HEAD_BYTES", 64)
        is_array = rng.random() < 0.4
        is_damaged = rng.random() < 0.5
        between = "," * is_array + rng.choice(["", " ", "\n", "\r\n"])
        body = between.join(random_object(rng, 1, ("", " ", "\n", "\r\n  ")) for _ in range(5))
        body = damaged(rng, body) if is_damaged else body
        text = f"[{FIRST},{body}]" if is_array else FIRST.replace(",", ",\n") + body
        path = write(tmp_path / "in.json", rng.choice([bytes, gzip.compress])(text.encode()))
        try:
            found = read_spec(ReadSpec(Files(path, block_size=50), Purpose.RECORDS))
        except InputError:
            assert is_damaged, seed
            refused += 1
            continue
        expected = DECODER.decode(text) if is_array else list(objects_in(text))
        assert [DECODER.decode(key.decode()) for key in found.keys] == expected, seed
    assert refused > 50 * rounds


def groups_of(keys):
    """For each key, the position of the first that equals it."""
    firsts = {}
    return [firsts.setdefault(key, at) for at, key in enumerate(keys)]


def test_excepting_a_field_compares_as_naming_all_the_others_does(tmp_path, rounds):
    values = ['"é"', r'"\u00e9"', '" É"', "1", '"1"', "1.0", "null", "[1, null]", "[1.0,null]"]
    values += [
        '{"x":1,"y":"É"}',
        r'{"y": "\u00e9", "x": 1.0, "z": null}',
        "true",
        r'"\",\"b\":\"1"',
    ]
    for seed in range(6 * rounds):
        rng = random.Random(seed)
        records = ['{"id":0,"a":1,"b":2}']
        for number in range(400):
            members = [f'"{name}":{rng.choice(values)}' for name in rng.choices("ab", k=number % 4)]
            members.insert(rng.randint(0, len(members)), f'"id": {random_object(rng)}')
            records.append("{" + rng.choice([",", " , "]).join(members) + "}")
        path = write(tmp_path / "in.jsonl", "\n".join(records))
        rules = {"lower": seed % 2 == 0, "squeeze": seed % 3 == 0, "block_size": 3000}
        excepted = read_spec(ReadSpec(Files(path, except_columns="id", **rules), Purpose.RECORDS))
        named = read_spec(ReadSpec(Files(path, key=["a", "b"], **rules), Purpose.RECORDS))
        assert groups_of(excepted.keys) == groups_of(named.keys), seed
        assert 30 < len(set(named.keys)) < 200, seed
