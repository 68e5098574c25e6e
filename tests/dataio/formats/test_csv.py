import collections
import csv
import gzip
import io
import json
import random

import duckdb
import pytest
from read_support import read, read_spec, write

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.formats.csv import cutting
from freqbeam.dataio.formats.csv import reader as delimited
from freqbeam.dataio.formats.text import lines
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.read_spec import Purpose, ReadSpec
from freqbeam.dataio.model.read_statistics import ReadStatistics


def encoded(rows):
    return [tuple(cell.encode() for cell in row) for row in rows]


@pytest.mark.parametrize("block_size", [1, 7, 1 << 27])
def test_csv_spectrum(public_data, block_size):
    paths = sorted((public_data / "csv-spectrum" / "csvs").iterdir())
    assert paths
    for path in paths:
        rows = json.loads((path.parents[1] / "json" / f"{path.stem}.json").read_bytes())
        found = read(path, key=list(rows[0]), block_size=block_size)
        assert found.keys == encoded(row.values() for row in rows), path.name


def test_birdstrikes_agree_with_duckdb(public_data):
    path = public_data / "vega-datasets" / "birdstrikes.csv"
    key = ["Wildlife Species", "Effect Amount of damage"]
    query = 'select "{}", "{}" from read_csv(?, all_varchar=true)'.format(*key)
    expected = encoded(duckdb.execute(query, [str(path)]).fetchall())
    found = read(path, key=key, block_size=100_000)
    assert collections.Counter(found.keys) == collections.Counter(expected)


def shrink_buffers(monkeypatch, rng):
    monkeypatch.setattr(lines, "WINDOW_BYTES", rng.choice([1, 16, 4096]))
    monkeypatch.setattr("freqbeam.dataio.formats.text.window.BATCH_ROWS", rng.choice([2, 1000]))
    monkeypatch.setattr(delimited, "HEAD_BYTES", rng.choice([1, 8, 64]))
    monkeypatch.setattr(cutting, "_FIRST_LOOK_BACK", rng.choice([1, 8, 64]))
    monkeypatch.setattr("freqbeam.dataio.formats.text.content._FIRST_CHUNK", rng.choice([1, 8, 64]))


@pytest.mark.parametrize("seed", range(60))
def test_any_cut_gives_what_the_csv_module_wrote(tmp_path, monkeypatch, seed):
    rng = random.Random(seed)
    shrink_buffers(monkeypatch, rng)
    delimiter = rng.choice(",;\t|")
    pieces = rng.sample(['"', "\n", "\r", "\r\n", delimiter, "a", "é", f"\n1{delimiter}2\n"], 3)
    rows = [["".join(rng.choices(pieces, k=rng.randrange(5))) for _ in "ab"] for _ in range(30)]
    buffer = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(buffer, delimiter=delimiter, quoting=quoting).writerows([["a", "b"], *rows])
    path = write(tmp_path / "in.csv", buffer.getvalue().removesuffix(rng.choice(["", "\r\n"])))
    sizes = {"block_size": rng.choice([3, 17, 64]), "max_record_size": rng.choice([60, 10**6])}
    found = read(path, key=["a", "b"], escape="quote" if delimiter in "\t|" else None, **sizes)
    assert (found.keys, found.dropped) == (encoded(rows), {})


@pytest.mark.parametrize("seed", range(60))
def test_noise_reads_the_same_however_it_is_cut(tmp_path, monkeypatch, seed):
    rng = random.Random(seed)
    noise = "".join(rng.choices('",\n\ra', weights=[rng.choice([0.3, 3]), 2, 3, 1, 3], k=150))
    path = write(tmp_path / "in.csv", f"a,b\n{noise}")
    options = {"key": ["a", "b"], "delimiter": ",", "skip_rows": 0, "skip_malformed": True}
    limit = rng.choice([25, 10**6])

    def outcome(block_size):
        try:
            found = read(path, block_size=block_size, max_record_size=limit, **options)
        except InputError:
            return "refused"
        return found.keys, found.dropped, found.malformed

    whole = outcome(10**6)
    shrink_buffers(monkeypatch, rng)
    assert outcome(rng.choice([1, 5, 30])) == whole


def test_a_long_quoted_field_that_looks_like_records(tmp_path):
    field = "1,2\n" * 100_000
    path = write(tmp_path / "in.csv", f'a,b\nx,y\n"{field}",z\nv,w\n')
    assert read(path, key="a", block_size=30_000).keys == [b"x", field.encode(), b"v"]


def test_such_a_field_far_from_the_head_is_read_within_the_reach_or_a_chosen_limit(
    tmp_path, monkeypatch
):
    field = "1,2\n" * 100_000
    path = write(tmp_path / "in.csv", "a,b\n" + "x,y\n" * 50_000 + f'"{field}",z\nv,w\n')
    expected = [b"x"] * 50_000 + [field.encode(), b"v"]
    assert read(path, key="a", block_size=100_000).keys == expected

    monkeypatch.setattr(cutting, "REACH", 100_000)
    with pytest.raises(InputError, match="look like rows; `escape='quote'`"):
        read(path, key="a", block_size=100_000, skip_malformed=True)
    for remedy in ({"escape": "quote"}, {"max_record_size": 128 << 20}):
        assert read(path, key="a", block_size=100_000, **remedy).keys == expected


def test_quotes_that_read_as_well_inside_out(tmp_path):
    path = write(tmp_path / "in.csv", "a\n" + '"\n"\n' * 50_000)
    assert read(path, block_size=30_001, max_record_size=100).keys == [b"\n"] * 50_000


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("IN.CSV", "id,city\r1,Rome\r2,Oslo"),
        ("in", "city|id\nRome|1\nOslo|2\n"),
        ("in.txt", "id\tcity\tx\n1\tRome\ta,b\n2\tOslo\tc,d\n"),
        ("in.csv", "\ufeffCITY ; price, net\r\nRome;1,5\r\nOslo;2,5\r\n"),
        ("in.csv", '\ufeff"city","id"\n"Rome",1\n"Oslo",2\n'),
        ("in.csv", "sep=:\nid:city\n1:Rome\n2:Oslo\n"),
        ("in.csv", "Sales by city\n\nid;city\n1;Rome\n2;Oslo\n"),
        ("in.csv", "City,,\n,,\nid,city,x\n1,Rome,\n2,Oslo,\n"),
        ("in.csv", "Exported May 1, 2024\nid,city,x\n1,Rome,\n2,Oslo,\n"),
        ("in.csv", "\n\nid,city\n1,Rome\n\n  \n2,Oslo\n\n"),
        ("in.csv", ",city\n0,Rome\n1,Oslo\n"),
        ("in.csv", 'size,city\n5" nail,Rome\n6" nail,Oslo\n'),
        ("in.csv", "city\nRome\nOslo\n"),
    ],
)
@pytest.mark.parametrize("block_size", [4, 10**6])
def test_files_as_people_have_them(tmp_path, name, content, block_size):
    found = read(write(tmp_path / name, content), key="city", block_size=block_size)
    assert found.keys == [b"Rome", b"Oslo"]


def test_values_stay_as_written(tmp_path):
    values = ["00501", "NA", "None", "1.0", "12345678901234567890", " a ", ""]
    path = write(tmp_path / "in.csv", "k,n\n" + "".join(f"{value},1\n" for value in values))
    assert read(path, key="k").keys == [value.encode() for value in values]


def test_blank_lines_are_accounted_for(tmp_path):
    found = read(write(tmp_path / "in.csv", 'k\na\n\n""\n \n'))
    assert (found.keys, found.dropped) == ([b"a", b"", b" "], {"blank_line": 1})


def test_options_settle_what_cannot_be_detected(tmp_path):
    path = write(tmp_path / "in.csv", "1,5;a\n2,5;b\n")
    with pytest.raises(InputError, match=r"could be ',' or ';'; choose with `delimiter`"):
        read(path, key="2", header=False)
    assert read(path, key="2", header=False, delimiter=";").keys == [b"a", b"b"]

    path = write(tmp_path / "in.csv", "Report,2024\nid,city\n1,Rome\n")
    with pytest.raises(InputError, match=r"no column 'city'.*`skip_rows`"):
        read(path, key="city")
    assert read(path, key="city", skip_rows=1).keys == [b"Rome"]

    path = write(tmp_path / "in.tsv", 'q\tn\n"exact" match\t1\n')
    with pytest.raises(InputError, match=r"line 2: text follows a closing quote.*`quotes=False`"):
        read(path, key="q")
    assert read(path, key="q", quotes=False, block_size=3).keys == [b'"exact" match']


def test_a_value_is_not_taken_for_the_header(tmp_path):
    with pytest.raises(InputError, match="no column 'Rome'; the columns are 'id', 'city'"):
        read(write(tmp_path / "in.csv", "id,city\n1,Rome\n2,Oslo\n"), key="Rome")


def test_columns_are_matched_exactly_before_loosely(tmp_path):
    path = write(tmp_path / "in.csv", "id,ID,x,x\n1,2,3,4\n")
    assert read(path, key="ID").keys == [b"2"]
    with pytest.raises(InputError, match="'Id' could be 'id', 'ID'"):
        read(path, key="Id")
    with pytest.raises(InputError, match="`header=False` `skip_rows=1`"):
        read(path, key="x")
    assert read(path, key="4", header=False, skip_rows=1).keys == [b"4"]


def test_a_table_needs_a_key_unless_read_as_lines(tmp_path):
    path = write(tmp_path / "in.csv", "a,b\n1,2\n")
    with pytest.raises(InputError, match=r"`key`.*the columns are 'a', 'b'"):
        read(path)
    assert read(path, format="lines").keys == [b"a,b", b"1,2"]


def test_malformed_records_are_located_or_set_aside(tmp_path):
    path = write(tmp_path / "in.csv", 'a,b\n"x\ny",1\nshort\n1,2,3\n"p"q,4\nz,5\n')
    with pytest.raises(InputError, match=r"line 4: 1 field where the header has 2.*`skip_mal"):
        read(path, key="a")
    found = read(path, key="a", skip_malformed=True)
    assert (found.keys, found.dropped) == ([b"x\ny", b"z"], {"malformed": 3})
    assert [record.raw for record in found.malformed] == [b"short", b"1,2,3", b'"p"q,4']


def test_a_file_that_ends_inside_quotes_is_never_skipped(tmp_path):
    with pytest.raises(InputError, match="line 3: a quote is never closed"):
        read(write(tmp_path / "in.csv", 'a,b\n1,2\n3,"4\n5,6\n'), key="a", skip_malformed=True)


def test_weights(tmp_path):
    weights = ["1", "007", "0", "3.0", " 4 ", "1e3", "+5", "-0", str(2**63 - 1)]
    rows = "".join(f"{row};{weight}\n" for row, weight in enumerate(weights))
    found = read(write(tmp_path / "in.csv", f"k;n\n{rows}"), weight="n")
    assert found.keys == [b"0", b"1", b"3", b"4", b"5", b"6", b"8"]
    assert found.weights == [1, 7, 3, 4, 1000, 5, 2**63 - 1]
    assert found.dropped == {"zero_weight": 2}


@pytest.mark.parametrize(
    ("weight", "cause"),
    [
        ("", "missing"),
        ("-1", "negative"),
        ("1.5", "not a whole number"),
        ("1e-999999", "not a whole number"),
        (str(2**63), "larger than"),
        ("1e999999", "larger than"),
        ("0x10", "not a plain number"),
        ("1,000", "not a plain number"),
        ("1.000", "could be 1 or 1000"),
    ],
)
def test_bad_weights_are_malformed(tmp_path, weight, cause):
    path = write(tmp_path / "in.csv", f"k;n\na;2\nb;{weight}\n")
    with pytest.raises(InputError, match=f"line 3: the weight .*{cause}"):
        read(path, key="k", weight="n")
    found = read(path, key="k", weight="n", skip_malformed=True)
    assert (found.keys, found.weights, found.dropped) == ([b"a"], [2], {"malformed": 1})


def as_spark_writes(cell):
    escaped = cell.replace("\\", "\\\\").replace('"', '\\"')
    return f'"{escaped}"' if not cell or set(cell) & set(',"\n') else cell


@pytest.mark.parametrize("seed", range(30))
def test_any_cut_of_backslash_escapes(tmp_path, monkeypatch, seed):
    rng = random.Random(seed)
    shrink_buffers(monkeypatch, rng)
    cells = ["".join(rng.choices('"\\,\na', k=rng.randrange(5))) for _ in range(60)]
    rows = [['say "hi"', "1"], *zip(cells[::2], cells[1::2], strict=True)]
    content = "".join(",".join(map(as_spark_writes, row)) + "\n" for row in [["a", "b"], *rows])
    path = write(tmp_path / "in.csv", content)
    found = read(path, key=["a", "b"], block_size=rng.choice([3, 17, 10**6]))
    assert found.keys == encoded(rows)


@pytest.mark.parametrize("cell", ["C:\\dir\\", '{"a": "\\"b\\""}', '\\"'])
def test_a_backslash_before_a_quote_may_be_text(tmp_path, cell):
    csv.writer(buffer := io.StringIO(), quoting=csv.QUOTE_ALL).writerows([["k", "n"], [cell, 1]])
    assert read(write(tmp_path / "in.csv", buffer.getvalue()), key="k").keys == [cell.encode()]


def test_backslashes_past_the_sample_are_caught_or_learnt_from_another_file(tmp_path):
    path = write(tmp_path / "a.csv", "k,n\n" + "a,1\n" * 20_000 + '"say \\"hi\\"",1\n')
    with pytest.raises(InputError, match=r"line 20002: .*`escape='backslash'`"):
        read(path, key="k")
    assert read(path, key="k", escape="backslash").keys[-1] == b'say "hi"'
    write(tmp_path / "b.csv", 'k,n\n"\\"a",1\n')
    assert read(tmp_path, key="k").keys[-2:] == [b'say "hi"', b'"a']


@pytest.mark.parametrize("seed", range(40))
def test_rare_quotes_read_the_same_however_they_are_cut(tmp_path, monkeypatch, seed):
    rng = random.Random(seed)
    monkeypatch.setattr(delimited, "HEAD_BYTES", 8)
    monkeypatch.setattr(cutting, "_FIRST_LOOK_BACK", 8)
    rare = ["", "1,2\n" * 9, "\n" + "1,2\n" * 9, ",", '"']
    rows = [[rng.choice(rare) if rng.random() < 0.1 else "x" for _ in "ab"] for _ in range(40)]
    csv.writer(buffer := io.StringIO()).writerows([["a", "b"], *rows])
    sizes = {"block_size": rng.choice([7, 30]), "max_record_size": rng.choice([90, 10**6])}
    found = read(write(tmp_path / "in.csv", buffer.getvalue()), key=["a", "b"], **sizes)
    assert found.keys == encoded(rows)


def test_a_note_says_that_every_record_was_malformed(tmp_path):
    path = write(tmp_path / "in.csv", "k,n\na,x\n\nb,y\n")
    options = {"key": "k", "weight": "n", "skip_malformed": True, "block_size": 4}
    (note,) = read(path, **options).notes
    assert note.startswith("every record was malformed (2 in all)")
    for sound in ("c,1", "c,0"):
        assert read(write(path, f"k,n\na,x\n{sound}\n"), **options).notes == []


@pytest.mark.parametrize(("key", "blanks"), [(["k"], 3), (["k", "n"], 2), (["j"], 0)])
def test_blank_keys_are_tallied_apart_from_nulls(tmp_path, key, blanks):
    write(tmp_path / "a.csv", 'j,k,n\n1,,\n2,"",1\n3, ,\n4,,\n')
    write(tmp_path / "b.csv", "j\n5\n")
    found = read_spec(ReadSpec(Files(tmp_path, key=key, block_size=8), Purpose.RECORDS))
    assert ReadStatistics.total(map(ReadStatistics.of, found.batches)).blanks == blanks


CUTS = pytest.mark.parametrize(
    ("store", "block_size"), [(bytes, 10**6), (bytes, 5), (gzip.compress, 5)]
)


@CUTS
def test_what_is_sound_by_rfc_4180_is_read_so(tmp_path, store, block_size):
    rows = [["1", 'ends with \\"\nhello, world\nbye, all'], ["2", "x"]]
    csv.writer(buffer := io.StringIO()).writerows([["a", "b"], *rows])
    path = write(tmp_path / "a.csv", store(buffer.getvalue().encode()))
    assert read(path, key=["a", "b"], block_size=block_size).keys == encoded(rows)
    write(tmp_path / "spark.csv", 'a,b\n3,"5\\" nail"\n')
    found = read(tmp_path, key=["a", "b"], block_size=block_size)
    assert found.keys == encoded([*rows, ["3", '5" nail']])


def test_doubled_quotes_outweigh_the_backslashes_of_another_file(tmp_path):
    write(tmp_path / "a.csv", 'k,n\n"\\\\host ""x""",1\n')
    write(tmp_path / "b.csv", 'k,n\n"\\"a",1\n')
    assert read(tmp_path, key="k").keys == [b'\\\\host "x"', b'"a']


def test_a_quote_that_is_open_where_the_sample_ends_is_followed_further(tmp_path):
    rest = "hello, world\n" * 8000
    path = write(tmp_path / "in.csv", f'a,b\n1,"5\\""\n{rest}"\n')
    assert read(path, key="b").keys == [f'5\\"\n{rest}'.encode()]
    write(path, f'a,b\n1,"5\\""\n{rest}')
    assert read(path, key="b").keys == [b'5"'] + [b" world"] * 8000


@CUTS
@pytest.mark.parametrize("delimiter", "\t|")
@pytest.mark.parametrize("last", ['4,Stop."', '4",Stop.', '4,"Stop" he said'])
def test_quotes_do_not_swallow_whole_rows(tmp_path, store, block_size, delimiter, last):
    text = f'n,k\n1,a\n2,"Go on.\n\n3,b\n{last}\n5,c\n'.replace(",", delimiter)
    path = write(tmp_path / "in.tsv", store(text.encode()))
    with pytest.raises(InputError, match=r"line 3: .*`quotes=False`.*`escape='quote'`"):
        read(path, key="k", block_size=block_size, skip_malformed=True)
    expected = [b"a", b'"Go on.', b"b", last.partition(",")[2].encode(), b"c"]
    assert read(path, key="k", block_size=block_size, quotes=False).keys == expected


def test_fields_of_several_lines_in_tsv(tmp_path):
    path = write(tmp_path / "in.tsv", 'n\tk\n1\t"a\n2\tb"\n')
    assert read(path, key="k", escape="quote").keys == [b"a\n2\tb"]
    write(path, 'n\tk\n0\t"two\nlines"\n1\t"a\n2\tb"\n')
    assert read(path, key="k").keys == [b"two\nlines", b"a\n2\tb"]
    plain = "n\tk\n" + "0\tx\n" * 20_000
    write(path, plain + '0\t"two\nlines"\n')
    assert read(path, key="k", block_size=30_000).keys[-1] == b"two\nlines"
    write(path, plain + '1\t"a\n' + "0\tx\n" * 20_000 + '2\tb"\n')
    with pytest.raises(InputError, match="line 20002: a quote here joins"):
        read(path, key="k", block_size=30_000)


@CUTS
@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (b"n,k\n1,a\rb\n2,\r\rc\r\n", [b"a\rb", b"\r\rc"]),
        (b"n\rm,k\n1\r,a\n", [b"a"]),
        (b'n,k\r1,"a\nb\nc\nd\ne"\r2,c\n', [b"a\nb\nc\nd\ne", b"c"]),  # Excel for Mac
        (b"n,k\r\r\n1,a\r\r\n2,b\r\r\n", [b"a", b"b"]),  # `csv` in text mode on Windows
    ],
)
def test_a_lone_cr_is_text_unless_it_ends_the_rows(tmp_path, store, block_size, content, keys):
    found = read(write(tmp_path / "in.csv", store(content)), key="k", block_size=block_size)
    assert found.keys == keys
