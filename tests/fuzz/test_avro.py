"""The Avro reader against fastavro, on random schemas and on damaged files."""

import collections
import io
import itertools
import json
import random

import fastavro
from read_support import read, read_spec, write

from freqbeam.algorithms.errors import FreqbeamError, InputError
from freqbeam.algorithms.keys.canonical import canonical
from freqbeam.dataio.formats.avro import reader as avro_format
from freqbeam.dataio.formats.to_arrow import to_arrow
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.read_spec import Purpose, ReadSpec

CODECS = ["null", "deflate", "snappy", "bzip2", "xz", "zstandard", "lz4"]
SCALARS = ["null", "boolean", "int", "long", "float", "double", "string", "bytes", "enum", "fixed"]
NESTED = ["record", "array", "map"]
SYNC = b"0123456789abcdef"


def random_schema(draw):
    names = (f"n{number}" for number in itertools.count())

    def of_kind(kind, depth):
        match kind:
            case "record":
                count = draw.randint(1, 4)
                fields = [{"name": next(names), "type": any_type(depth + 1)} for _ in range(count)]
                return {"type": kind, "name": next(names), "fields": fields}
            case "array":
                return {"type": kind, "items": any_type(depth + 1)}
            case "map":
                return {"type": kind, "values": any_type(depth + 1)}
            case "enum":
                return {"type": kind, "name": next(names), "symbols": ["A", "B", "C"]}
            case "fixed":
                return {"type": kind, "name": next(names), "size": draw.choice([0, 1, 17])}
        return {"type": kind}

    def any_type(depth):
        kind = draw.choice(SCALARS + NESTED * (3 if depth < 4 else 0))
        if draw.random() < 0.6:
            return of_kind(kind, depth)
        others = draw.sample(SCALARS, draw.randint(1, 3)) if kind in SCALARS else ["null"]
        kinds = list(dict.fromkeys([kind, *others]))
        return [of_kind(one, depth) for one in draw.sample(kinds, len(kinds))]

    schema = of_kind("record", 0)
    schema["fields"].insert(draw.randrange(2), {"name": "id", "type": {"type": "long"}})
    return schema


def encoded(type_, value):
    fastavro.schemaless_writer(buffer := io.BytesIO(), type_, value)
    return buffer.getvalue()


def random_bytes(draw, schema):
    """A value as any writer may encode it: fastavro itself never cuts a list into sized blocks."""
    if isinstance(schema, list):
        branch = draw.randrange(len(schema))
        return encoded("long", branch) + random_bytes(draw, schema[branch])
    match kind := schema["type"]:
        case "record":
            return b"".join(random_bytes(draw, field["type"]) for field in schema["fields"])
        case "array" | "map":
            label = encoded("string", "k") * (kind == "map")
            inner = schema.get("items") or schema["values"]
            blocks = b""
            for count in draw.choices([1, 2, 3], k=draw.randrange(3)):
                items = b"".join(label + random_bytes(draw, inner) for _ in range(count))
                sized = encoded("long", -count) + encoded("bytes", items)
                blocks += draw.choice([sized, encoded("long", count) + items])
            return blocks + b"\0"
        case "int" | "long":
            bits = draw.randint(0, 31 if kind == "int" else 63)
            return encoded(kind, draw.choice([draw.getrandbits(bits), -(2**bits)]))
        case "string":
            return encoded(kind, "".join(draw.choices("a\0é😀", k=draw.choice([0, 1, 5, 70]))))
        case "bytes":
            return encoded(kind, draw.randbytes(draw.choice([0, 1, 70])))
        case "enum" | "boolean":
            return (
                encoded("long", draw.randrange(3))
                if kind == "enum"
                else draw.choice([b"\0", b"\1"])
            )
    return draw.randbytes({"null": 0, "float": 4, "double": 8}.get(kind, schema.get("size")))


def container(schema, blocks):
    """An uncompressed file of (records, bytes) pairs."""
    header = encoded({"type": "map", "values": "string"}, {"avro.schema": json.dumps(schema)})
    stored = (encoded("long", count) + encoded("bytes", data) for count, data in blocks)
    return SYNC.join([b"Obj\x01" + header, *stored, b""])


def random_blocks(draw, schema):
    counts = draw.choices([0, 1, 2, 9], k=draw.randint(1, 3))
    return [(n, b"".join(random_bytes(draw, schema) for _ in range(n))) for n in [*counts, 1]]


def key_paths(schema, path=()):
    """The way to each scalar outside maps. None is a step into a list."""
    if isinstance(schema, list):
        nested = [branch for branch in schema if branch["type"] in NESTED]
        yield from key_paths(nested[0], path) if nested else [path]
    elif schema["type"] == "record":
        for field in schema["fields"]:
            yield from key_paths(field["type"], (*path, field["name"]))
    elif schema["type"] == "array":
        yield from key_paths(schema["items"], (*path, None))
    elif schema["type"] != "map":
        yield path


def name_of(path):
    return "".join("[]" if step is None else f".{step}" for step in path)[1:]


def reference_keys(content, path):
    # Text outside the key is not looked at, so it need not be UTF-8.
    values = list(fastavro.reader(io.BytesIO(content), handle_unicode_errors="replace"))
    for step in path:
        if step is None:
            values = [item for value in values for item in value or ()]
        else:
            values = [value and value[step] for value in values]
    return [canonical(value) for value in values]


def damaged(draw, data):
    data = bytearray(data)
    for _ in range(draw.choice([1, 1, 3])):
        at = draw.randrange(len(data) + 1)
        extreme = encoded("long", draw.choice([2**20, 2**40, 2**63 - 1, -(2**40), -(2**63)]))
        new = draw.choice([b"", draw.randbytes(1), draw.randbytes(1), b"\xff" * 11, extreme])
        data[at : at + draw.choice([0, 1, 1, 1, 5])] = new
    return bytes(data)


def test_every_key_is_as_fastavro_reads_it(tmp_path, monkeypatch, rounds):
    lists = 0
    for seed in range(60 * rounds):
        draw = random.Random(seed)
        monkeypatch.setattr(avro_format, "BATCH_ROWS", draw.choice([3, 1000]))
        schema = random_schema(draw)
        blocks = random_blocks(draw, schema)
        content = container(schema, blocks)
        file = write(tmp_path / "in.avro", content)
        paths = list(key_paths(schema))
        for path in draw.sample(paths, min(len(paths), 4)):
            found = read(file, key=name_of(path), block_size=draw.choice([200, 1 << 20]))
            assert found.keys == reference_keys(content, path), (seed, path)
            lists += None in path
        whole = read_spec(ReadSpec(Files(file, key="id"), Purpose.RECORDS), whole=True)
        copied = [
            batch.records.data[start:end].tobytes()
            for batch in whole.batches
            for start, end in zip(batch.records.starts, batch.records.ends, strict=True)
        ]
        assert b"".join(copied) == b"".join(data for _, data in blocks), seed
    assert lists


def test_damaged_records_are_refused_or_read_as_fastavro_reads_them(tmp_path, rounds):
    outcomes = collections.Counter()
    for seed in range(500 * rounds):
        draw = random.Random(seed)
        schema = random_schema(draw)
        *blocks, (count, data) = random_blocks(draw, schema)[::-1]
        content = container(schema, [*blocks, (count, damaged(draw, data))])
        file = write(tmp_path / "in.avro", content)
        path = draw.choice(list(key_paths(schema)))
        try:
            # This read goes first, since it refuses the countless items that fastavro would build.
            read_spec(ReadSpec(Files(file, key="id"), Purpose.RECORDS))
            found = read(file, key=name_of(path)).keys
        except InputError:
            outcomes["refused"] += 1
            continue
        try:
            expected = reference_keys(content, path)
        except IndexError:  # an enum outside the key has no such symbol
            assert "enum" in json.dumps(schema), seed
            continue
        assert found == expected, (seed, path)
        outcomes["read"] += 1
    assert min(outcomes["read"], outcomes["refused"]) > 20


def test_damage_anywhere_in_a_file_gives_our_own_error(tmp_path, rounds):
    refused = 0
    for seed in range(250 * rounds):
        draw = random.Random(seed)
        schema = random_schema(draw)
        rows = list(fastavro.reader(io.BytesIO(container(schema, random_blocks(draw, schema)))))
        options = {"codec": draw.choice(CODECS), "sync_marker": SYNC, "sync_interval": 100}
        fastavro.writer(buffer := io.BytesIO(), schema, rows, **options)
        file = write(tmp_path / "in.avro", damaged(draw, buffer.getvalue()))
        try:
            found = read_spec(ReadSpec(Files(file), Purpose.RECORDS), whole=True)
            assert sum(len(to_arrow(batch.records)) for batch in found.batches) == len(rows), seed
        except FreqbeamError:
            refused += 1
    assert refused > 100
