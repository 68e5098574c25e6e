import datetime

import pytest
from harness import freqbeam, result_of
from read_support import write, write_table

from freqbeam.dataio.model.files import Files
from freqbeam.dataio.source.opening import open_compared, open_records
from freqbeam.transforms.engine.audit.mismatch import AGAINST, COMPARED, Sharing, notes_on_mismatch

NOON = datetime.datetime(2026, 1, 2, 12)


def notes(tmp_path, typed, text, sharing=Sharing.SOME):
    a = write_table(tmp_path / "a.parquet", {"k": typed})
    write(tmp_path / "b.csv", "".join(f"{line}\n" for line in ["k", *text]))
    sources = open_compared([Files(a, key="k"), Files(tmp_path / "b.csv", key="k")])
    return notes_on_mismatch(sources, COMPARED, sharing)


@pytest.mark.parametrize(
    ("typed", "text", "type_name", "shown"),
    [
        (
            [NOON],
            ["2026-01-02 12:00:00"],
            "timestamp",
            "'2026-01-02T12:00:00' and B has '2026-01-02 1",
        ),
        ([None, 7.0], ["7.5", "7"], "float", "'7.0' and B has '7'"),
        ([7], ["8", "007"], "integer", "'7' and B has '007'"),
        ([True], ["`key`"], "boolean", r"'true' and B has '\x60key\x60'"),
    ],
)
def test_text_that_is_spelled_otherwise_than_a_type_is_shown(
    tmp_path, typed, text, type_name, shown
):
    (note,) = notes(tmp_path, typed, text)
    assert f"'k' is of type {type_name} in A and text in B" in note
    assert f"A has {shown}" in note


@pytest.mark.parametrize(
    ("typed", "text"),
    [([7], ["7", "-8"]), ([7.0], ["7.0"]), ([NOON], ["2026-01-02T12:00:00"]), (["a"], ["b"])],
)
def test_text_that_is_spelled_alike_needs_no_note(tmp_path, typed, text):
    assert notes(tmp_path, typed, text) == []


def test_inputs_that_share_no_key_show_one_each(tmp_path):
    assert notes(tmp_path, [None, "a"], ["A "], Sharing.NONE) == [
        "A and B share no key; for example, A has 'a' and B has 'A '"
    ]
    assert notes(tmp_path, ["a"], [], Sharing.NONE) == []


def test_whole_records_are_compared_column_by_column(tmp_path):
    records = write_table(tmp_path / "a.parquet", {"id": [7.0], "name": ["x"]})
    write(tmp_path / "b.csv", "name,id\nx,7\n")
    sources = open_records(Files(records), Files(tmp_path / "b.csv"))
    on_type, on_sharing = notes_on_mismatch(sources, AGAINST, Sharing.NONE)
    assert on_type.startswith("'id' is of type float in the input and text in the reference")
    assert on_sharing.endswith("the input has '7.0', 'x' and the reference has '7', 'x'")


def test_a_reference_that_removes_nothing_is_noted(tmp_path):
    records = write_table(tmp_path / "a.parquet", {"k": [7.0]})
    write(tmp_path / "b.csv", "k\n7\n")
    flags = "--key=k", "--against", tmp_path / "b.csv", "--output", tmp_path / "out"
    on_type, on_sharing = result_of("filter", records, *flags)["notes"]
    assert "float" in on_type
    assert "share no key; for example, the input has '7.0' and the reference has '7'" in on_sharing


@pytest.mark.parametrize("flags", [[], ["--exact"]])
def test_a_comparison_of_sides_that_share_no_key_is_noted(tmp_path, flags):
    write(tmp_path / "a.txt", "x\n")
    write(tmp_path / "b.txt", "X\n")
    compare = "compare", tmp_path / "a.txt", tmp_path / "b.txt", *flags
    assert "share no key; for example, A has 'x' and B has 'X'" in freqbeam(*compare).err
    assert freqbeam(*compare, "--lower").err == ""
