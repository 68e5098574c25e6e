"""From what users give as an input to a block source."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from freqbeam.algorithms.errors import InputError, MismatchError, OptionError
from freqbeam.algorithms.keys.rules import differing
from freqbeam.algorithms.messages import Message
from freqbeam.dataio.discovery.listing import some
from freqbeam.dataio.discovery.result_files import Result
from freqbeam.dataio.formats.common.columns import constants, matching
from freqbeam.dataio.formats.common.reader import Reader
from freqbeam.dataio.model import progress
from freqbeam.dataio.model.files import Files, with_spelling
from freqbeam.dataio.model.read_spec import Purpose, ReadSpec
from freqbeam.dataio.model.whole_records import ArrowRecords, EncodedRecords, WholeRecords
from freqbeam.dataio.source.agreement import united
from freqbeam.dataio.source.file_source import FileSource, comparable
from freqbeam.dataio.source.history import (
    History,
    in_old_spelling,
    open_history,
    results_by_path,
    split_off_ids,
)
from freqbeam.dataio.source.reference import for_matches, open_reference
from freqbeam.dataio.source.roll_up import notes_on_old_keys
from freqbeam.dataio.source.survey import sample_readers


def open_files(
    files: Files, purpose: Purpose = Purpose.KEYS, carried: Sequence[str] = ()
) -> FileSource:
    """Surveys the files, and passes on what that has to tell the user."""
    source = FileSource.open(files, purpose, carried)
    progress.tell(source.survey.notes)
    return source


def open_compared(inputs: Sequence[Files]) -> list[FileSource]:
    """Inputs whose keys will be compared. An earlier result among them has rules of its own."""
    sources = [open_files(files) for files in inputs]
    first, *others = sources
    for other in others:
        if not _make_keys_alike(first.files, other.files):
            raise MismatchError(
                f"the inputs differ in {differing(first.files.rules, other.files.rules)}"
            )
    if any(source.files.rules.has_old_spelling for source in sources):
        sources = [_spelled_like_old_counts(source) for source in sources]
    return comparable(*sources)


def _spelled_like_old_counts(source: FileSource) -> FileSource:
    is_settled = source.files.rules.has_old_spelling or source.spec.ruled_folders
    if is_settled or not source.has_two_spellings:
        return source
    renewal = "count their input again"
    progress.tell([source.files.rules.old_spelling_note("the stored counts", renewal)])
    return _in_old_spelling(source)


def _make_keys_alike(a: Files, b: Files) -> bool:
    """Key columns of other names, as in a join, may well be defined in other ways."""
    if a.key == b.key:
        return a.rules == b.rules
    return a.rules.without_expressions() == b.rules.without_expressions()


def key_columns(files: Files) -> tuple[list[str], list[str]]:
    """Every column that can be a key, and the names of those that cannot, from a sample of files.

    The fields of structs and the columns of folders are among them. The weight is in neither list.
    """
    readers = []
    if files.format != "lines":
        # With some column named, text of no known extension is read as CSV and not as lines.
        readers = sample_readers(ReadSpec(dataclasses.replace(files, key="*")))
    if not any(reader.columns for reader in readers):
        raise InputError(f"{some(files.paths)}: found no columns to count")

    names = list(united([*reader.columns, *constants(reader)] for reader in readers))
    if any(reader.open_ended for reader in readers):
        # A JSON object that is null in some records is listed beside its fields.
        names = [name for name in names if not _has_fields(name, names)]
    weight = [] if files.weight is None else [files.weight, *matching(files.weight, names)]
    names = [name for name in names if name not in weight]

    unusable = [name for reader in readers for name in _unusable_columns(reader)]
    defined = [name for reader in readers for name in reader.defined_columns]
    names += [name for name in dict.fromkeys(defined) if not matching(name, [*names, *weight])]
    left_out = [name for name in names if matching(name, unusable)]
    return [name for name in names if name not in left_out], left_out


def _has_fields(name: str, names: Sequence[str]) -> bool:
    return any(other.startswith(f"{name}.") for other in names)


def _unusable_columns(reader: Reader) -> Iterator[str]:
    for name in [*reader.columns, *reader.defined_columns]:
        defined = reader.defined_place(name)
        is_ambiguous = not defined and len(matching(name, reader.columns)) > 1
        if is_ambiguous or not reader.can_be_key(defined or name):
            yield name


def open_records(
    files: Files,
    against: Files | None,
    *,
    carried: Sequence[str] = (),
    seed: int | None = None,
    matched_by: Sequence[str] | None = None,
    needs_text: bool = False,
) -> tuple[FileSource, FileSource | History | None]:
    """The input of a job that gives records back, and its reference, with keys that compare.

    Args:
      carried: columns of the input to read beside its key.
      seed: the job's, if the user chose one. Only stored ids of that seed can serve then.
      matched_by: if matches are wanted, any column that names a record in them. It is carried last.
      needs_text: whether the reference's records must be read, even where it has stored ids.
    """
    own_rules = against.rules.without_expressions() if against else None
    if against and own_rules and own_rules != files.rules.without_expressions():
        raise OptionError(
            f"the input and the reference differ in {differing(files.rules, against.rules)}"
        )
    source = open_files(files, Purpose.RECORDS, (*carried, *(matched_by or ())))
    _tell_if_weight_is_compared(source)
    if against is None:
        return source, None
    results = results_by_path(against)
    if not needs_text and (old := in_old_spelling(results, source)):
        source = _to_match(old, source)
    with_ids, rest = split_off_ids(against, results, source, seed, needs_text=needs_text)
    reference = None
    if rest:
        reference = open_reference(rest, source)
        if matched_by is not None:
            reference = for_matches(reference, matched_by)
        progress.tell(reference.survey.notes)
        source, reference = comparable(source, reference)
    if with_ids:
        progress.tell(notes_on_old_keys(with_ids, source.files.rules))
        return source, open_history(with_ids, source, reference)
    return source, reference


def no_records(source: FileSource) -> WholeRecords | None:
    """Zero records in the shape of a file of the input, if one has a header or a schema."""
    for reader in sample_readers(source.spec):
        if not reader.columns:
            continue
        shape = dataclasses.replace(reader.shape, constants=constants(reader))
        if shape.schema is not None:
            return ArrowRecords(shape, pa.RecordBatch.from_pylist([], shape.schema))
        if shape.header:
            nowhere = np.empty(0, np.int64)
            return EncodedRecords(shape, np.empty(0, np.uint8), nowhere, nowhere)
    return None


def _tell_if_weight_is_compared(source: FileSource) -> None:
    """A weight never changes the key, which may surprise where that is the whole record."""
    files = source.files
    if files.weight is None or not source.spec.is_keyed_by_record:
        return
    if files.expressions.definition(files.weight) or matching(files.weight, files.except_columns):
        return
    note = Message.of(
        "whole records are compared, with their weight; to add up those that differ only there, "
        "give `except_columns` the value {name!r}",
        name=files.weight,
    )
    progress.tell([note])


def _to_match(old: Sequence[Result], source: FileSource) -> FileSource:
    """The source in version 1 of the spelling, which the ids of these results have."""
    stored = f"the ids of {some([result.folder for result in old])}"
    renewal = (
        "run `dedup` with `keep_ids` on the records that were kept, and use that result in their "
        "place; a nightly [dedup] moves when it is given a new output"
    )
    progress.tell([source.files.rules.old_spelling_note(stored, renewal)])
    return _in_old_spelling(source)


def _in_old_spelling(source: FileSource) -> FileSource:
    files = with_spelling(source.files, old=True)
    return FileSource.open(files, source.spec.purpose, source.carried)
