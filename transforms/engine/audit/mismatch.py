"""Notes for two inputs that are compared, when equal values may not be equal keys."""

import contextlib
import enum
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.model.block_source import BlockSource
from freqbeam.dataio.model.input_file import InputFile
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.dataio.source.planning import measure, open_listed
from freqbeam.dataio.source.reading import read_split
from freqbeam.dataio.source.splits import FilePart, FileSplit
from freqbeam.dataio.storage.threads import in_threads

AGAINST = ("the input", "the reference")
COMPARED = ("A", "B")

_SAMPLED_KEYS = 100
_LONGEST_SHOWN = 60
_TEXT = "text"
_TIMESTAMP = rb"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d*[1-9])?"
# Text that looks like this is spelled as a value of the type would be, and so it matches.
_SPELLINGS = {
    "boolean": rb"true|false",
    "integer": rb"0|-?[1-9]\d*",
    "float": rb"-?(0|[1-9]\d*)\.(0|\d*[1-9])",
    "date": rb"\d{4}-\d\d-\d\d",
    "timestamp": _TIMESTAMP,
    "timestamp with a zone": _TIMESTAMP + b"Z",
    "UUID": rb"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}",
}

_Key = tuple[bytes | None, ...]  # a value for each key column


class Sharing(enum.Enum):
    """What a job found out about two inputs. The values are a note's words."""

    SOME = "share a key"
    NONE = "share no key"
    PERHAPS_NONE = "may share no key"


class _Column(NamedTuple):
    """One side's key column: its type, and some of its values."""

    type_name: str
    values: list[bytes]

    def is_spelled_as(self, other: "_Column") -> bool:
        spelling = _SPELLINGS.get(other.type_name)
        return spelling is not None and all(re.fullmatch(spelling, one) for one in self.values)


def notes_on_mismatch(
    sources: Sequence[BlockSource], names: tuple[str, str], sharing: Sharing
) -> list[str]:
    """What to tell of two inputs after their job. Only files can show their keys.

    Args:
      names: what the notes call the inputs.
    """
    match sources:
        case FileSource() as a, FileSource() as b:
            return _notes_on_types(a, b, names) + _notes_on_sharing(a, b, names, sharing)
    return []


def _notes_on_types(a: FileSource, b: FileSource, names: tuple[str, str]) -> list[str]:
    """A note for each key column that is typed on one side, and text of another form on the other.

    Two typed sides need none, since they get a common type or an error.
    """
    has_types = a.spec.agreement.has_schemas or b.spec.agreement.has_schemas
    if not has_types or a.spec.pools_columns or b.spec.pools_columns:
        return []
    notes = []
    for name, first, second in zip(a.columns, *_differing_columns(a, b), strict=False):
        is_one_typed = [first.type_name, second.type_name].count(_TEXT) == 1
        if not (is_one_typed and first.values and second.values):
            continue
        if first.is_spelled_as(second) or second.is_spelled_as(first):
            continue
        examples = _examples(
            names, _shown(_example(first, second)), _shown(_example(second, first))
        )
        notes.append(
            f"{name!r} is of type {first.type_name} in {names[0]} and {second.type_name} in "
            f"{names[1]}, and keys match only if they are spelled alike; {examples}"
        )
    return notes


def _notes_on_sharing(
    a: FileSource, b: FileSource, names: tuple[str, str], sharing: Sharing
) -> list[str]:
    if sharing is Sharing.SOME:
        return []
    keys = [_first_keys(a), _first_keys(b)]
    if not all(keys):  # an empty input explains it
        return []
    first, second = (", ".join(map(_shown, _fullest(some))) for some in keys)
    return [f"{names[0]} and {names[1]} {sharing.value}; {_examples(names, first, second)}"]


def _examples(names: tuple[str, str], first: str, second: str) -> str:
    return f"for example, {names[0]} has {first} and {names[1]} has {second}"


def _differing_columns(a: FileSource, b: FileSource) -> tuple[list[_Column], list[_Column]]:
    """Each side's key columns, or none if their types are the same, for which no record is read."""
    a_types = _types(a)
    b_types = _types(b)
    if a_types == b_types:
        return [], []
    return _columns(a, a_types), _columns(b, b_types)


def _types(source: FileSource) -> list[str]:
    """The type of each key column, in the first of the surveyed files that gives it one."""
    names = [_TEXT] * len(source.columns)
    if not source.spec.agreement.has_schemas:
        return names
    readers = in_threads(
        lambda one: open_listed(source.spec, InputFile(one)), source.survey.sampled
    )
    for reader in readers:
        for at, type_ in enumerate(measure(reader).types[: len(names)]):
            if type_ and type_.name != "bytes" and names[at] == _TEXT:
                names[at] = type_.name
    return names


def _columns(source: FileSource, types: list[str]) -> list[_Column]:
    keys = _first_keys(source)
    by_column = zip(*keys, strict=True)
    return [
        _Column(type_name, [value for value in values if value])
        for type_name, values in zip(types, by_column, strict=False)
    ]


def _first_keys(source: FileSource) -> list[_Key]:
    """Some keys from the start of the first file that has any."""
    return next(_keys_by_batch(source), [])


def _keys_by_batch(source: FileSource) -> Iterator[list[_Key]]:
    for listed in source.survey.sampled:
        split = FileSplit((FilePart(listed, listed.size),))
        with contextlib.suppress(InputError):  # the job itself reports what is wrong with a file
            for batch in read_split(source.spec, split):
                if len(batch):
                    columns = (column[:_SAMPLED_KEYS].to_pylist() for column in batch.columns)
                    yield list(zip(*columns, strict=True))


def _example(column: _Column, other: _Column) -> bytes:
    """A value that shows the difference: text that the other side's type would not spell so."""
    spelling = _SPELLINGS.get(other.type_name, b"")
    return next((one for one in column.values if not re.fullmatch(spelling, one)), column.values[0])


def _fullest(keys: list[_Key]) -> _Key:
    """The first key with the fewest missing values."""
    return max(keys, key=lambda key: sum(map(bool, key)))


def _shown(value: bytes | None) -> str:
    if value is None:
        return "null"
    text = value.decode(errors="backslashreplace")
    shown = repr(text[:_LONGEST_SHOWN]).replace("`", r"\x60")  # in a note, ` marks an option
    return f"{shown}…" if len(text) > _LONGEST_SHOWN else shown
