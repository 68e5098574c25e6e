import dataclasses
import gzip
import json
import os
import pickle
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from read_support import read, write

from freqbeam.algorithms.errors import InputChangedError, InputError, OptionError
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.read_spec import ReadSpec
from freqbeam.dataio.source import planning
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.dataio.source.planning import plan_splits
from freqbeam.dataio.source.reading import read_split
from freqbeam.dataio.source.splits import FileSplit, check_unchanged
from freqbeam.dataio.source.survey import survey


def test_files_are_normalised_and_frozen(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = Files("in.csv", key="url", delimiter="tab", encoding="Windows-1252")
    assert (files.paths, files.columns) == ((str(tmp_path / "in.csv"),), ("url",))
    assert (files.delimiter, files.encoding) == ("\t", "cp1252")
    assert pickle.loads(pickle.dumps(files)) == files
    assert dataclasses.replace(files, key=()).columns == ("key",)
    with pytest.raises(dataclasses.FrozenInstanceError):
        files.key = ()


@pytest.mark.parametrize(
    ("options", "argument"),
    [
        ({"format": "xml"}, "format"),
        ({"format": "lines", "key": "a"}, "key"),
        ({"key": ["a", "a"]}, "key"),
        ({"key": [1]}, "key"),
        ({"encoding": "base64"}, "encoding"),
        ({"delimiter": "::"}, "delimiter"),
        ({"skip_rows": -1}, "skip_rows"),
        ({"block_size": 0}, "block_size"),
        ({"max_record_size": 2**40}, "max_record_size"),
    ],
)
def test_bad_options_name_their_argument(options, argument):
    with pytest.raises(OptionError, match=f"`{argument}`"):
        Files("in", **options)


def test_imports_stay_light(tmp_path):
    script = """
import sys
from freqbeam.dataio.model.files import Files
assert not {"pyarrow", "llvmlite"} & set(sys.modules)
from freqbeam.dataio.model.read_spec import ReadSpec
from freqbeam.dataio.source import planning, reading, survey
spec = ReadSpec(Files(sys.argv[1]))
survey.survey(spec)
print(sum(len(batch) for batch in reading.read_split(spec, *planning.plan_splits(spec))))
assert not {"apache_beam", "llvmlite"} & set(sys.modules)
"""
    pq.write_table(pa.table({"k": [1, 2]}), tmp_path / "in")
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path / "in"]) == b"2\n"


def test_folders_globs_and_links_give_each_visible_file_once(tmp_path):
    root = tmp_path / "data [old]"
    for name in ("a.txt", "sub/b.txt", "_p=1/c.txt", "_SUCCESS", ".a.crc", "_tmp/d.txt"):
        write(root / name, name)
    (root / "sub" / "loop").symlink_to(root)
    (root / "z.txt").symlink_to(root / "a.txt")
    visible = [b"_p=1/c.txt", b"a.txt", b"sub/b.txt"]
    assert read([root, root / "*.txt", root / "sub" / "b.txt"]).keys == visible
    assert read(root / "*").keys == visible
    assert read([root / "_SUCCESS", root / "_t*"]).keys == [b"_SUCCESS", b"_tmp/d.txt"]


def test_what_is_not_there_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: no such file or folder"):
        survey(ReadSpec(Files(tmp_path / "absent.csv")))
    with pytest.raises(InputError, match=r"\*\.csv: no file matches"):
        survey(ReadSpec(Files(tmp_path / "*.csv")))
    with pytest.raises(InputError, match="the folder is empty"):
        survey(ReadSpec(Files(tmp_path)))
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="cannot be read twice"):
        survey(ReadSpec(Files(tmp_path / "pipe")))


@pytest.mark.parametrize("extension", ["txt", "csv", "jsonl", "parquet", "avro", "csv.gz"])
@pytest.mark.parametrize("key", [(), "k"])
def test_empty_files_hold_no_records(tmp_path, extension, key):
    path = write(tmp_path / f"in.{extension}", gzip.compress(b"") if "gz" in extension else b"")
    assert read(path, key=key, block_size=1).keys == []


def test_a_middling_file_gives_several_even_splits(tmp_path):
    path = write(tmp_path / "in.txt", (b"x" * 99 + b"\n") * 200_000)
    planned = plan_splits(ReadSpec(Files(path)))
    sizes = [split.size for split in planned]
    assert len(sizes) == survey(ReadSpec(Files(path))).splits >= 4
    assert (sum(sizes), max(sizes) - min(sizes) <= 1) == (20_000_000, True)
    assert planned[0].describe() == f"{path}, bytes 0 to {sizes[0] - 1}"
    assert [FileSplit.from_bytes(split.to_bytes()) for split in planned] == plan_splits(
        ReadSpec(Files(path))
    )


def test_row_groups_are_split_by_their_records(tmp_path, monkeypatch):
    monkeypatch.setattr("freqbeam.dataio.model.files.RECORDS_PER_BLOCK", 10_000)
    monkeypatch.setattr(planning, "_SMALL_FILE", 0)
    path = tmp_path / "in"
    pq.write_table(pa.table({"k": np.zeros(200_000, np.int8)}), path, row_group_size=2500)
    files = Files(path)
    planned = plan_splits(ReadSpec(files))
    assert [sum(map(len, read_split(ReadSpec(files), split))) for split in planned] == [10_000] * 20
    assert sum(split.size for split in planned) == path.stat().st_size


def test_small_files_are_batched_without_being_opened(tmp_path, monkeypatch):
    monkeypatch.setattr(planning, "MAX_FILES", 20)
    for number in range(300):
        write(tmp_path / f"{number:03}.txt", f"{number}\n")
    with monkeypatch.context() as patch:
        patch.delattr(planning, "open_reader")
        planned = plan_splits(ReadSpec(Files(tmp_path)))
    assert [len(split.parts) for split in planned] == [20] * 15
    found = read(tmp_path)
    assert (found.keys, len(found.batches)) == ([b"%d" % number for number in range(300)], 15)


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
@pytest.mark.parametrize(("count", "lines"), [(1, 600_000), (40, 1000)])
def test_the_estimate_of_records_errs_a_little_high(tmp_path, compress, count, lines):
    content = compress(b"".join(b"%d\n" % (n * 7919 % 1000003) for n in range(lines)))
    for number in range(count):
        write(tmp_path / str(number), content)
    found = survey(ReadSpec(Files(tmp_path)))
    assert (found.files, found.bytes, found.columns) == (count, count * len(content), ("key",))
    assert count * lines <= found.records <= 1.5 * count * lines


def test_a_survey_of_parquet_is_exact(tmp_path):
    pq.write_table(pa.table({"URL": ["a"] * 7}), tmp_path / "in")
    found = survey(ReadSpec(Files(tmp_path)))
    assert (found.records, found.columns) == (7, ("URL",))
    assert survey(ReadSpec(Files(tmp_path, key="url"))).columns == ("url",)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda path: path.write_text("longer\n"), "now has 7"),
        (lambda path: os.utime(path, ns=(1, 1)), "modification time"),
        (os.remove, "gone"),
    ],
)
def test_a_change_is_named(tmp_path, change, cause):
    write(tmp_path / "other.txt", "b\n")
    path = write(tmp_path / "in.txt", "a\n")
    files = Files(tmp_path)
    (split,) = plan_splits(ReadSpec(files))
    before = survey(ReadSpec(files)).fingerprint
    check_unchanged(split)
    assert survey(ReadSpec(files)).fingerprint == before
    change(path)
    assert survey(ReadSpec(files)).fingerprint != before
    with pytest.raises(InputChangedError, match=rf"in\.txt changed .*{cause}"):
        check_unchanged(split)
    with pytest.raises(InputChangedError, match=cause):
        list(read_split(ReadSpec(files), split))


def test_a_change_during_a_read_is_noticed(tmp_path):
    files = Files(write(tmp_path / "in.txt", ("a" * 99 + "\n") * 30_000))
    batches = read_split(ReadSpec(files), *plan_splits(ReadSpec(files)))
    next(batches)
    write(tmp_path / "in.txt", "b\n")
    with pytest.raises(InputChangedError):
        list(batches)


def result(folder, **summary):
    write(folder / "counts-0.csv", 'url,count\na,2\n"",3\n,4\n')
    write(folder / "counts-stale.csv", "url,count\nstale,1\n")
    write(folder / "table" / "0", b"\x00\xff")
    summary = {"format": "freqbeam-result", "files": {"rows": ["counts-0.csv"]}} | summary
    write(folder / "summary.json", json.dumps(summary))


@pytest.mark.parametrize("pattern", ["", "*"])
def test_earlier_results_roll_up(tmp_path, pattern):
    result(tmp_path / "monday")
    result(tmp_path / "tuesday", min_count=1)
    found = read(tmp_path / pattern, weight="count")
    assert (found.keys, found.weights) == ([b"a", b"", None] * 2, [2, 3, 4] * 2)
    assert survey(ReadSpec(Files(tmp_path / pattern, weight="count"))).columns == ("url",)


@pytest.mark.parametrize(
    ("summary", "cause"),
    [
        ({"row_format": "none"}, "no rows"),
        ({"min_count": 2}, "rare keys"),
        ({"spreadsheet_safe": True}, "spreadsheets"),
        ({"files": {"rows": ["lost.csv"]}}, r"lost\.csv: no such file"),
    ],
)
def test_a_result_that_lacks_keys_is_refused(tmp_path, summary, cause):
    result(tmp_path, **summary)
    with pytest.raises(InputError, match=cause):
        survey(ReadSpec(Files(tmp_path, weight="count")))


def test_a_plan_lists_the_input_again_only_in_another_process(tmp_path):
    write(tmp_path / "a.txt", "a\n")
    source = FileSource.open(Files(tmp_path))
    write(tmp_path / "b.txt", "bb\n")
    elsewhere = pickle.loads(pickle.dumps(source))
    assert [source.stored_bytes(split) for split in source.plan()] == [2]
    assert [source.stored_bytes(split) for split in elsewhere.plan()] == [5]
