"""A reference protects all the text that the user meant, or the user is told why not."""

import json

import fastavro
import pyarrow as pa
import pytest
from read_support import write, write_table

from freqbeam.algorithms.errors import InputError, OptionError
from freqbeam.dataio.model.batch import Gap
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.source.opening import open_records

PAIRS = {"tokens": "whitespace", "ngrams": 2}
QUIZ = [
    {"question": "a b c", "choices": ["d e", None, "f"], "hints": [{"text": "g h"}]},
    {"question": None, "choices": [], "hints": [{"text": "i j"}, {"text": None}]},
]
QUIZ_FIELDS = [
    {"name": "question", "type": ["null", "string"]},
    {"name": "choices", "type": {"type": "array", "items": ["null", "string"]}},
    {
        "name": "hints",
        "type": {
            "type": "array",
            "items": {
                "type": "record",
                "name": "Hint",
                "fields": [{"name": "text", "type": ["null", "string"]}],
            },
        },
    },
]
NESTING_FORMATS = ["jsonl", "parquet", "avro", "arrow", "orc"]


def write_json(path, *records):
    return write(path, "".join(f"{json.dumps(record)}\n" for record in records))


def write_quiz(path):
    if path.suffix == ".jsonl":
        return write_json(path, *QUIZ)
    if path.suffix != ".avro":
        return write_table(path, pa.Table.from_pylist(QUIZ))
    with path.open("wb") as file:
        fastavro.writer(file, {"type": "record", "name": "Row", "fields": QUIZ_FIELDS}, QUIZ)
    return path


def batches_of(source, whole=False):
    return [batch for split in source.plan() for batch in source.read(split, whole=whole)]


def keys_of(source):
    return [key.decode() for batch in batches_of(source) for key in batch.columns[0].to_pylist()]


@pytest.fixture
def corpus(tmp_path):
    return write_json(tmp_path / "corpus.jsonl", {"id": 12345, "text": "a\nb c", "url": "u"})


@pytest.mark.parametrize("name", ["corpus.jsonl", "no-extension"])
def test_n_grams_are_never_taken_from_raw_json(tmp_path, corpus, name):
    text = write(tmp_path / "test.txt", "a b\n")
    records = corpus.rename(tmp_path / name)
    with pytest.raises(OptionError, match=r"with `key`; the text fields are 'text', 'url'$"):
        open_records(Files(records, **PAIRS), Files(text))
    for format in (None, "lines"):
        with pytest.raises(OptionError, match="with `against_key`; the text fields are 'text'"):
            open_records(Files(text, format=format, **PAIRS), Files(records, format=format))
    as_written = Files(records, format="lines", **PAIRS)
    assert '"text": "a\\nb' in keys_of(open_records(as_written, as_written)[1])


def test_the_text_fields_that_are_named_include_lists(tmp_path):
    quiz = Files(write_quiz(tmp_path / "quiz.jsonl"), **PAIRS)
    with pytest.raises(OptionError) as raised:
        open_records(quiz, quiz)
    assert str(raised.value).endswith("'hints[].text', 'question', 'choices[]'")


@pytest.mark.parametrize("rules", [PAIRS, {}])
@pytest.mark.parametrize("extension", ["jsonl", "csv", "parquet"])
def test_one_file_of_a_reference_may_not_lack_the_field(tmp_path, corpus, extension, rules):
    """There are more files than a survey opens, so only the read can find the odd one."""
    for number in range(20):
        name = "prompt" if number == 3 else "text"
        path = tmp_path / f"tests/{number:02d}.{extension}"
        text = "a b" + " c" * number
        if extension == "parquet":
            write_table(path, {"id": [1], name: [text]})
        elif extension == "csv":
            write(path, f"id,{name}\n1,{text}\n")
        else:
            write_json(path, {"id": 1, name: text})
    with pytest.raises(InputError, match=rf"03\.{extension}: no .*'text'.* protect nothing"):
        keys_of(open_records(Files(corpus, key="text", **rules), Files(tmp_path / "tests"))[1])


def test_a_field_may_come_late_in_a_file_of_a_reference(tmp_path, corpus):
    late = write_json(tmp_path / "late.jsonl", *[{"id": 1}] * 200, {"text": "x y"})
    _, reference = open_records(Files(corpus, key="text", **PAIRS), Files([corpus, late]))
    assert keys_of(reference) == ["a b", "b c", "x y"]


@pytest.mark.parametrize("extension", NESTING_FORMATS)
def test_the_items_of_a_list_give_n_grams_to_their_record(tmp_path, corpus, extension):
    quiz = Files(write_quiz(tmp_path / f"quiz.{extension}"), key="hints[].text", **PAIRS)
    source, reference = open_records(quiz, Files(corpus, key="text"))
    (batch,) = batches_of(source, whole=True)
    assert batch.columns[0].to_pylist() == [b"g h", b"i j"]
    assert batch.cut.origins.tolist() == [0, 1]
    assert reference.survey.notes == ()


@pytest.mark.parametrize("extension", NESTING_FORMATS)
def test_a_whole_list_as_text_gets_a_note(tmp_path, corpus, extension):
    quiz = Files(write_quiz(tmp_path / f"quiz.{extension}"), key="choices")
    _, reference = open_records(Files(corpus, key="text", **PAIRS), quiz)
    (note,) = reference.survey.notes
    assert "'choices[]'" in note


def test_several_columns_of_the_input_get_a_note(corpus):
    files = Files(corpus, key=["url", "text"], **PAIRS)
    _, reference = open_records(files, Files(corpus))
    assert "n-grams come from 'text' alone" in reference.survey.notes[-1]


@pytest.mark.parametrize("extension", NESTING_FORMATS)
def test_each_field_of_a_reference_gives_its_own_n_grams(tmp_path, corpus, extension):
    fields = ["choices[]", "question", "hints[].text"]
    quiz = Files(write_quiz(tmp_path / f"quiz.{extension}"), key=fields)
    _, reference = open_records(Files(corpus, key="text", **PAIRS), quiz)
    assert keys_of(reference) == ["d e", "a b", "b c", "g h", "i j"]
    assert reference.survey.notes == ()
    (batch,) = batches_of(reference)
    assert (batch.records_counted, batch.gaps[Gap.TOO_SHORT, 0]) == (2, 1)


def test_files_of_a_reference_may_each_have_some_of_its_fields(tmp_path, corpus):
    write_json(tmp_path / "tests/a.jsonl", {"question": "a b"})
    write(tmp_path / "tests/b.csv", "id,prompt\n1,c d\n")
    write_table(tmp_path / "tests/c.parquet", {"choices": [["e f"]]})
    fields = ["question", "prompt", "choices[]"]
    files = Files(corpus, key="text", **PAIRS)
    _, reference = open_records(files, Files(tmp_path / "tests", key=fields))
    assert keys_of(reference) == ["a b", "c d", "e f"]
    with pytest.raises(InputError, match="'answer'"):
        open_records(files, Files(tmp_path / "tests", key=[*fields, "answer"]))


def test_whole_keys_of_several_columns_are_not_pooled(corpus):
    with pytest.raises(OptionError, match="need the same number of columns"):
        open_records(Files(corpus, key="text"), Files(corpus, key=["text", "url"]))
