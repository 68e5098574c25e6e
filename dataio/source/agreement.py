"""What the files of one input must agree on, decided from a sample of them."""

from collections.abc import Iterable, Sequence

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.keys.derivation import split_definition
from freqbeam.dataio.formats.common.columns import (
    check_comparable,
    constants,
    has_column,
    matching,
    nearest,
    record_columns,
    select_columns,
    unknown_column,
)
from freqbeam.dataio.formats.common.reader import Reader
from freqbeam.dataio.model.read_spec import Agreement, ReadSpec


def agree(spec: ReadSpec, sample: Sequence[Reader], others: Iterable[Reader]) -> Agreement:
    """What a sample of files agrees on. `others` are searched for a key column that it lacks."""
    filled = [reader for reader in sample if reader.columns or reader.open_ended]
    agreement = Agreement(
        backslashes=any(reader.shape.backslashes for reader in filled),
        has_schemas=any(reader.has_schema for reader in filled),
        has_json=any(reader.open_ended for reader in filled),
    )
    if filled and spec.is_keyed_by_record:
        by_line = filled[0].by_line
        for reader in filled:
            check_comparable(reader, by_line)
        names = united([list(record_columns(reader)) for reader in filled])
        _check_excepted(spec, filled)
        agreement = agreement._replace(record_columns=names, by_line=by_line)
    if all(reader.open_ended for reader in filled):
        return agreement
    wanted = [*spec.files.key, *spec.carried]
    if spec.files.has_expressions:
        wanted = spec.files.stored_columns(spec.carried)
        filled = [reader.as_stored for reader in filled]
        others = (reader.as_stored for reader in others)
    return agreement._replace(neighbours=_neighbours(wanted, filled, others))


def united(headers: Iterable[Sequence[str]]) -> tuple[str, ...]:
    """Each column once, whatever its case in each file."""
    names: list[str] = []
    for own in headers:
        others = [name for name in names if name not in own]
        names += [name for name in own if name not in names and not matching(name, others)]
    return tuple(names)


def check_names(spec: ReadSpec, sample: Sequence[Reader], *, is_all: bool) -> list[str]:
    """Notes on the key's names. `is_all` says that `may_hold` searches the whole input.

    A field that a record lacks is null, but one that all records lack is most likely a typo.
    """
    filled = [reader for reader in sample if reader.columns]
    if not filled:
        return []
    notes = []
    for name in [*spec.files.stored_columns(spec.carried), *spec.files.except_columns]:
        is_unseen = all(one.open_ended and not has_column(one.as_stored, name) for one in filled)
        if is_unseen and not spec.applied:  # a result has no need of what its columns came from
            notes += _check_unseen_field(spec, name, sample, is_all=is_all)
    if not spec.files.key and not spec.is_keyed_by_record:
        counted = united(select_columns(reader).stored[:1] for reader in filled)
        if len(counted) > 1:
            notes.append(f"the columns {counted[0]!r} and {counted[1]!r} are counted as one")
    return notes


def _check_unseen_field(
    spec: ReadSpec, name: str, sample: Sequence[Reader], *, is_all: bool
) -> list[str]:
    """Refuses a field that the first records of JSON lack, unless it may be only rare."""
    filled = [reader for reader in sample if reader.columns]
    fields = list(dict.fromkeys(field for reader in filled for field in reader.columns))
    if spec.files.format and not is_all:
        near = nearest(name, fields)
        if near:
            return [f"the first records have no field {name!r}; the nearest is {near!r}"]
    elif not any(reader.may_hold(name) for reader in sample):
        advice = "" if is_all else " (if it is only rare, say `format='jsonl'`)"
        raise unknown_column(filled[0], name, advice, fields)
    return []


def check_rules(spec: ReadSpec) -> list[str]:
    """Notes on which of several key columns a rule cuts. Raises OptionError if none can be."""
    if spec.files.unit and spec.wants_whole_records:
        _check_removable_units(spec)
    rule = spec.files.rules.cutting
    if not rule or len(spec.columns) == 1 or spec.agreement.by_line or spec.ruled_folders:
        return []
    if not spec.joins_columns:
        return []
    if spec.is_keyed_by_record:
        raise OptionError(f"`{rule}` applies to one column only: name it with `key`")
    return [f"`{rule}` applies to the last key column, {spec.columns[-1]!r}"]


def _check_removable_units(spec: ReadSpec) -> None:
    """A job that gives records back removes units from a field, so it must know which."""
    agreement = spec.agreement
    is_plain_text = agreement.by_line and not agreement.has_json
    if spec.is_keyed_by_record and agreement.record_columns and not is_plain_text:
        raise OptionError(
            "`unit` cuts one field of each record: name it with `key`, or in a reference with "
            "`against_key`"
        )


def check_definitions(spec: ReadSpec) -> list[str]:
    """A note on the defined columns that the job has no use for. A reference has the input's.

    Raises OptionError for one that the job would have to write.
    """
    files = spec.files
    if files.unit and spec.wants_whole_records and files.rules.derivation.of_key:
        raise OptionError("`unit` removes parts of a stored field, and the key is made by `define`")
    if spec.is_reference or spec.applied:
        return []
    expressions = files.expressions
    named = [*files.key, *spec.carried, files.weight or ""]
    used = expressions.definitions_behind(named)
    for condition in expressions.conditions:
        used |= condition.uses
    unused = [split_definition(one)[0] for one in files.definitions if one not in used]
    if not unused:
        return []
    return [f"nothing uses what `define` calls {', '.join(map(repr, unused))}; name it in `key`"]


def _check_excepted(spec: ReadSpec, sample: Sequence[Reader]) -> None:
    """A name that no file has is a typing mistake, which would leave every record distinct."""
    if any(reader.open_ended for reader in sample):
        return
    columns = united([*reader.record_columns, *constants(reader)] for reader in sample)
    for name in spec.files.except_columns:
        if not matching(name, columns):
            raise unknown_column(sample[0], name, "", columns)


def _neighbours(
    wanted: Sequence[str], sample: Sequence[Reader], others: Iterable[Reader]
) -> frozenset[str]:
    """The wanted columns that some file has, and the other columns of such files."""
    names: set[str] = set()
    unseen = set(wanted)

    def look_at(reader: Reader) -> None:
        held = [name for name in wanted if has_column(reader, name)]
        if held:
            unseen.difference_update(held)
            names.update(held, reader.columns)

    for reader in sample:
        look_at(reader)
    if unseen:
        for reader in others:
            look_at(reader)
            if not unseen:
                break
    return frozenset(names)
