import gzip
import random

import pytest
from read_support import read, write

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.source import reading

ORDINARY = ["a,1\n", '"b\n",2\r\n', "c,0\n"]
ODD = ["\n", "d,3", "e,4\r", '"open,1\n', 'shut",1\n', "short\n", "f,x\n", '"\\"g",1\n']


def test_tiny_files_read_together_as_they_do_alone(tmp_path, monkeypatch):
    joins = []
    read_joined = reading._read_joined

    def outcome(folder, key, joining):
        def join(*arguments):
            joins.append(read_joined(*arguments))
            return joins[-1]

        monkeypatch.setattr(reading, "_read_joined", join if joining else lambda *_: [])
        try:
            found = read(folder, key=key, weight="n", skip_malformed=True)
        except InputError as error:
            return str(error)
        return found.keys, found.weights, found.dropped, found.malformed

    rng = random.Random(1)
    for case in range(200):
        folder = tmp_path / str(case)
        key = rng.choice([["k"], ["k"], ["k", "day"]])
        header = rng.choice(["k,n\n", "k,n\n", "\ufeffk,n\r\n", "k;n\n", "Title\nk,n\n"])
        for number in range(4):
            rows = rng.choices(ORDINARY, k=rng.randrange(3)) + rng.sample(ODD, rng.random() < 0.2)
            write(folder / f"day={number // 3}" / f"{number}.csv", header + "".join(rows))
        assert outcome(folder, key, joining=True) == outcome(folder, key, joining=False)
    assert 20 < sum(map(bool, joins)) < len(joins) - 20


def test_a_quote_is_not_closed_by_the_next_file(tmp_path):
    write(tmp_path / "a.csv", 'k,n\n"open,1\n')
    write(tmp_path / "b.csv", 'k,n\nshut",1\n')
    with pytest.raises(InputError, match=r"a\.csv, line 2: a quote is never closed"):
        read(tmp_path, key="k")


LINES = [b"a\n", b"b b\r\n", b"\n", b"last", b"\xc3\xa9\n"]
ODD_LINES = [b"cr\r", b"\xef\xbb\xbf", b"\xff\n", b"\0", b"PAR1", b"x" * 90]


def test_small_files_of_lines_read_together_as_they_do_alone(tmp_path, monkeypatch):
    joins = []
    read_lines = reading._read_joined_lines

    def outcome(folder, options, joining):
        def join(*arguments):
            joins.append(read_lines(*arguments))
            return joins[-1]

        monkeypatch.setattr(reading, "_read_joined_lines", join if joining else lambda *_: [])
        try:
            found = read(folder, max_record_size=80, **options)
        except InputError as error:
            return str(error)
        return found.keys, found.dropped, found.malformed

    rng = random.Random(1)
    choices = [{}, {"skip_rows": 1}, {"skip_malformed": True}, {"tokens": "words"}]
    for case in range(200):
        folder = tmp_path / str(case)
        for number in range(4):
            lines = rng.choices(LINES, k=rng.randrange(4))
            if rng.random() < 0.15:
                lines.insert(rng.choice([0, len(lines)]), rng.choice(ODD_LINES))
            content = b"".join(lines)
            if rng.random() < 0.03:
                content = gzip.compress(content)
            write(folder / f"{number}{rng.choices(['.txt', '.c', '.csv'], [9, 9, 1])[0]}", content)
        options = rng.choice(choices)
        assert outcome(folder, options, joining=True) == outcome(folder, options, joining=False)
    assert 20 < sum(map(bool, joins)) < len(joins) - 20
