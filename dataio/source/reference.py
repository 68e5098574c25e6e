"""Opens a reference so that its keys compare with the input's, and none is missed in silence."""

import dataclasses
import re
from collections.abc import Iterator, Sequence

from freqbeam.algorithms.errors import FreqbeamError, InputError, MismatchError, OptionError
from freqbeam.algorithms.keys.rules import differing
from freqbeam.dataio.discovery.listing import list_files
from freqbeam.dataio.formats.common.columns import matching
from freqbeam.dataio.formats.common.reader import Reader
from freqbeam.dataio.formats.json.reader import text_fields
from freqbeam.dataio.formats.text.lines import TextReader
from freqbeam.dataio.model.files import Files, with_rules
from freqbeam.dataio.model.read_spec import Purpose
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.dataio.source.survey import sample_readers

_PLAIN_TEXT = re.compile(r"(\.(txt|lst|list)(\.\w+)?)$", re.IGNORECASE)
_MOST_FIELDS_NAMED = 8


def open_reference(against: Files, source: FileSource) -> FileSource:
    """The reference under the input's rules. Its survey has the notes for the user."""
    files = source.files
    against = with_rules(against, files.rules)
    gives_many_keys = not files.rules.one_key_at_most
    if gives_many_keys and len(source.columns) == 1 and len(against.key) > 1:
        reference = FileSource.open(against, Purpose.POOLED_REFERENCE)
    else:
        reference = _with_paired_columns(against, source)
    if not files.tokens:
        return reference
    _refuse_raw_json(source, reference)
    return _with_notes(reference, list(_overlap_notes(source, reference)))


def for_matches(reference: FileSource, id_columns: Sequence[str]) -> FileSource:
    """The reference, made to say where its records are, and to carry their id if they have one."""
    if id_columns:
        try:
            with_ids = FileSource.open(reference.files, reference.spec.purpose, id_columns)
        except InputError:
            note = f"the reference has no column {id_columns[0]!r}, so its matches have no id"
            reference = _with_notes(reference, [note])
        else:
            reference = dataclasses.replace(reference, spec=with_ids.spec)
    return dataclasses.replace(reference, spec=dataclasses.replace(reference.spec, is_matched=True))


def _with_paired_columns(against: Files, source: FileSource) -> FileSource:
    """A reference that has one key column for each of the input's."""
    files = source.files
    if against.key:
        reference = _open_keyed(against)
    elif files.key:
        reference = _keyed_like(against, source)
    else:
        return _open_whole(against)
    if len(source.columns) != len(reference.columns):
        advice = "; n-grams are taken from one field of the input at a time" if files.tokens else ""
        raise OptionError(
            f"the input's key ({', '.join(source.columns)}) and the reference's "
            f"({', '.join(reference.columns)}) need the same number of columns{advice}"
        )
    return reference


def _keyed_like(against: Files, source: FileSource) -> FileSource:
    """A reference has the input's key columns, unless it is a plain list of one key a line."""
    try:
        define = against.define or source.files.define
        reference = _open_keyed(dataclasses.replace(against, key=source.files.key, define=define))
    except InputError:
        names = (file.path for file in list_files(against.paths))
        if len(source.columns) > 1 or not all(map(_PLAIN_TEXT.search, names)):
            raise
        note = f"the reference has no column {source.columns[0]!r}, so each line is a key"
        return _with_notes(FileSource.open(against, Purpose.REFERENCE), [note])
    ours = source.files.rules
    theirs = reference.files.rules
    if theirs.derivation.of_key and theirs.derivation != ours.derivation:
        raise MismatchError(f"the input and the reference differ in {differing(ours, theirs)}")
    return reference


def _open_keyed(against: Files) -> FileSource:
    """A reference that lacks what a key is defined from may hold the key itself."""
    try:
        return FileSource.open(against, Purpose.REFERENCE)
    except InputError as error:
        made = [name for name in against.key if name not in against.stored_columns()]
        if not made:
            raise
        try:
            as_stored = FileSource.open(dataclasses.replace(against, define=()), Purpose.REFERENCE)
        except FreqbeamError:
            raise error from None
    note = f"the reference lacks what `define` makes {made[0]!r} from, so its own is the key"
    return _with_notes(as_stored, [note])


def _open_whole(against: Files) -> FileSource:
    """Whole records have no use for the input's definitions, but an id that names them may."""
    if against.where:
        return FileSource.open(against, Purpose.RECORDS)
    reference = FileSource.open(dataclasses.replace(against, define=()), Purpose.RECORDS)
    files = dataclasses.replace(reference.files, define=against.define or reference.files.define)
    return dataclasses.replace(reference, spec=dataclasses.replace(reference.spec, files=files))


def _with_notes(source: FileSource, notes: list[str]) -> FileSource:
    survey = dataclasses.replace(source.survey, notes=(*source.survey.notes, *notes))
    return dataclasses.replace(source, survey=survey)


def _refuse_raw_json(source: FileSource, reference: FileSource) -> None:
    """In a line of JSON, an escape such as `\\n` joins two words, and so hides a match."""
    in_input = raw_json_error(source, "key")
    if in_input and source.files.format != "lines":
        raise in_input
    in_reference = raw_json_error(reference, "against_key")
    if in_reference and not in_input:  # else the user chose to compare both as they are written
        raise in_reference


def raw_json_error(source: FileSource, option: str) -> OptionError | None:
    """The error for an input of JSON records in which no field is named, if this is one."""
    if source.files.key:
        return None
    for reader in sample_readers(source.spec):
        reader = reader.as_stored
        if not isinstance(reader, TextReader) or not reader.by_line:
            continue
        fields = text_fields(reader.head(1))
        if fields is not None:
            named = ", ".join(map(repr, fields[:_MOST_FIELDS_NAMED])) or "none"
            return OptionError(
                f"{reader.listed.path} holds JSON, whose escapes would hide matches: name the text "
                f"to take n-grams from with `{option}`; the text fields are {named}"
            )
    return None


def _overlap_notes(source: FileSource, reference: FileSource) -> Iterator[str]:
    """The ways in which a record could hold the reference's text, and stay all the same."""
    if len(source.files.key) > 1:
        *others, last = map(repr, source.files.key)
        yield (
            f"n-grams come from {last} alone, and match only where {', '.join(others)} "
            "equals the reference's too; to search several fields, filter once for each"
        )
    for side in (source, reference):
        readers = sample_readers(side.spec)
        cut = side.files.key if side.spec.pools_columns else side.files.key[-1:]
        for name in cut:
            if any(_is_nested(reader, name) for reader in readers):
                yield (
                    f"{name!r} holds lists or objects, whose brackets and quotes can hide a match; "
                    f"name the text inside, as in '{name}[]' or '{name}.NAME'"
                )


def _is_nested(reader: Reader, name: str) -> bool:
    if defined := reader.defined_place(name):
        return not reader.gives_items(defined) and not reader.can_be_key(defined)
    for column in matching(name, reader.columns):
        type_ = reader.value_type(column)
        if (type_ and type_.name == "nested") or not reader.can_be_key(column):
            return True
    return any(column.startswith(f"{name}.") for column in reader.columns)
