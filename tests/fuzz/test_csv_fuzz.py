"""CSV against the `csv` module and Arrow, however the file is cut, buffered or damaged."""

import csv
import gzip
import io
import random

import pyarrow as pa
import pyarrow.csv
import pytest
from read_support import Read, read, write

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.formats.csv import cutting, reader
from freqbeam.dataio.formats.text import content, lines, window
from freqbeam.dataio.model.block_source import Cutting
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.dataio.storage.meter import ReadMeter

NAMES = ["a", "b"]


@pytest.fixture
def rows_of(tmp_path, monkeypatch):
    """Reads text in random cuts and buffers, and gives the rows and how many were set aside."""

    def rows_of(rng, text, **options):
        monkeypatch.setattr(lines, "WINDOW_BYTES", rng.choice([1, 16, 4096]))
        monkeypatch.setattr(window, "BATCH_ROWS", rng.choice([2, 1000]))
        monkeypatch.setattr(reader, "HEAD_BYTES", rng.choice([8, 64, 4096]))
        monkeypatch.setattr(cutting, "_FIRST_LOOK_BACK", rng.choice([8, 64, 4096]))
        monkeypatch.setattr(content, "_FIRST_CHUNK", rng.choice([8, 64, 4096]))
        path = write(tmp_path / "in.csv", rng.choice([bytes, bytes, gzip.compress])(text.encode()))
        found = read(path, key=NAMES, block_size=rng.choice([19, 64, 10**6]), **options)
        return [[cell.decode() for cell in row] for row in found.keys], len(found.malformed)

    return rows_of


def random_rows(rng, delimiter):
    pieces = ['"', "\\", '\\"', "\n", "\r", "\r\n", delimiter, "é", "x" * 17, f"\n1{delimiter}2\n"]
    chosen = rng.sample(pieces, 4)
    return [["".join(rng.choices(chosen, k=rng.randrange(4))) for _ in NAMES] for _ in range(10)]


def written(rng, rows, delimiter):
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(buffer := io.StringIO(), delimiter=delimiter, quoting=quoting)
    writer.writerows([NAMES, *rows])
    return buffer.getvalue()


def test_what_csv_and_arrow_write_is_read_with_no_options(rows_of, rounds):
    for seed in range(120 * rounds):
        rng = random.Random(seed)
        delimiter = rng.choice(",;")
        rows = random_rows(rng, delimiter)
        text = written(rng, rows, delimiter)
        if seed % 2:
            table = pa.table(list(zip(*rows, strict=True)), names=NAMES)
            pa.csv.write_csv(table, sink := io.BytesIO(), pa.csv.WriteOptions(delimiter=delimiter))
            text = sink.getvalue().decode()
        assert rows_of(rng, text) == (rows, 0), seed


def test_backslash_escapes_agree_with_arrow(rows_of, rounds):
    parsing = pa.csv.ParseOptions(escape_char="\\", newlines_in_values=True)
    as_text = pa.csv.ConvertOptions(column_types=dict.fromkeys(NAMES, pa.string()))
    for seed in range(60 * rounds):
        rng = random.Random(seed)
        text = "a,b\n"
        for row in [['say "hi"', ""], *random_rows(rng, ",")]:
            cells = (cell.replace("\\", "\\\\").replace('"', '\\"') for cell in row)
            text += '"{}","{}"\n'.format(*cells)
        table = pa.csv.read_csv(io.BytesIO(text.encode()), None, parsing, as_text)
        assert rows_of(rng, text) == ([list(row.values()) for row in table.to_pylist()], 0), seed


def parsed(text, delimiter, quotes):
    """The rows that the `csv` module finds, or None if it finds fault with the quotes."""
    # It takes every CR for a line end, which is not so where lines end in LF.
    hidden = "\r\n".join(part.replace("\r", "\0") for part in text.split("\r\n"))
    quoting = csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE
    rows = csv.reader(io.StringIO(hidden, ""), delimiter=delimiter, quoting=quoting, strict=True)
    try:
        return [[cell.replace("\0", "\r") for cell in row] for row in rows if row][1:]
    except csv.Error:
        return None


def test_damage_gives_an_error_or_the_answer_of_the_csv_module(rows_of, rounds):
    outcomes = []
    for seed in range(250 * rounds):
        rng = random.Random(seed)
        delimiter = rng.choice(",\t|")
        quotes = rng.random() < 0.8
        body = written(rng, random_rows(rng, delimiter), delimiter).partition("\n")[2]
        for _ in range(rng.randrange(1, 3)):
            at = rng.randrange(len(body) + 1)
            inserted = rng.choice(["", *'"\n\rx', delimiter])
            body = body[:at] + inserted + body[at + rng.choice([0, 1, 1, 5, 1000]) :]
        text = f"a{delimiter}b\n{body}\n"
        options = {"delimiter": delimiter, "quotes": quotes, "skip_rows": 0, "escape": "quote"}
        expected = parsed(text, delimiter, quotes)
        if expected is None:
            with pytest.raises(InputError):
                rows_of(rng, text, **options)
        else:
            sound = [row for row in expected if len(row) == len(NAMES)]
            found = rows_of(rng, text, skip_malformed=True, **options)
            assert found == (sound, len(expected) - len(sound)), seed
        outcomes.append(expected is None)
    assert len(outcomes) / 10 < sum(outcomes) < len(outcomes) * 9 / 10


def test_quotes_that_are_text_never_cost_a_row_of_tsv(rows_of, rounds):
    stopped = 0
    for seed in range(100 * rounds):
        rng = random.Random(seed)
        cells = ["x", "x", "x", "", '"Go', 'on."', '5" nail']
        rows = [[rng.choice("12"), rng.choice(cells)] for _ in range(6)]
        text = "".join("\t".join(row) + "\n" for row in [NAMES, *rows])
        try:
            assert rows_of(rng, text, skip_malformed=True) == (rows, 0), seed
        except InputError as error:
            stopped += "joins several lines" in str(error)
        assert rows_of(rng, text, quotes=False) == (rows, 0), seed
    assert stopped > 10 * rounds


def test_a_part_that_is_wrongly_trusted_stops_the_job(tmp_path, monkeypatch, rounds):
    monkeypatch.setattr(cutting, "_PLAIN_ROWS", 12)
    monkeypatch.setattr(cutting, "REACH", 40)
    monkeypatch.setattr(lines, "HEAD_BYTES", 64)  # so that no quote shows in the head
    refused = 0
    for seed in range(200 * rounds):
        rng = random.Random(seed)
        end = rng.choice(["\n", "\r\n"])
        parts = [f"1,2{end}"] * 9 + [end, "3", '"']
        fields = ["x"] * 30 + [
            "".join(rng.choices(parts, k=rng.randrange(25))) if rng.random() < 0.1 else "y"
            for _ in range(30)
        ]
        buffer = io.StringIO()
        csv.writer(buffer, lineterminator=end).writerows([["a", "b"], *([f, 0] for f in fields)])
        path = write(tmp_path / "in.csv", buffer.getvalue())
        try:
            found = read(path, key="a", block_size=rng.choice([5, 20, 33, 90]), skip_malformed=True)
        except InputError as error:
            assert "look like rows" in str(error), seed
            assert max(map(len, fields)) >= 40, seed
            refused += 1
        else:
            assert (found.keys, found.dropped) == ([one.encode() for one in fields], {}), seed
    assert 20 * rounds < refused < 180 * rounds


def test_seams_meet_only_if_every_guess_was_right(tmp_path, monkeypatch, rounds):
    monkeypatch.setattr(cutting, "_PLAIN_ROWS", 12)
    wrong = 0
    for seed in range(100 * rounds):
        rng = random.Random(seed)
        end = rng.choice(["\n", "\r\n"])
        parts = [f"1,2{end}"] * 9 + [end, "3", '"', '""']
        fields = [
            "".join(rng.choices(parts, k=rng.randrange(25))) if rng.random() < 0.05 else "y"
            for _ in range(40)
        ]
        buffer = io.StringIO()
        csv.writer(buffer, lineterminator=end).writerows([["a", "b"], *([f, 0] for f in fields)])
        path = write(tmp_path / "in.csv", buffer.getvalue())
        options = {"block_size": rng.choice([5, 20, 33, 90]), "skip_malformed": True}
        source = FileSource.open(Files(path, key="a", **options))
        expected = [field.encode() for field in fields]

        assert keys_if_seams_meet(source, Cutting.CAREFUL) == expected, seed
        guessed = keys_if_seams_meet(source, Cutting.GUESSED)
        assert guessed in (expected, None), seed
        wrong += guessed is None
    assert 10 * rounds < wrong < 90 * rounds


def keys_if_seams_meet(source, way):
    meter = ReadMeter()
    splits = [source.recut(split, way) or split for split in source.plan()]
    try:
        batches = [batch for split in splits for batch in source.read(split, meter=meter)]
    except InputError:
        return None
    return Read(batches, source).keys if meter.began_at == meter.ended_at else None
