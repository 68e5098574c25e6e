"""Matches the column names that a user typed with those of one file."""

import difflib
import functools
import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from freqbeam.algorithms.errors import InputError, OptionError
from freqbeam.dataio.formats.common.reader import Reader
from freqbeam.dataio.formats.common.rows import stored_count_column
from freqbeam.dataio.keys.lists import innermost_list, names_items, outermost_list
from freqbeam.dataio.keys.spelling import is_utf8
from freqbeam.dataio.model.files import LINE_COLUMN, LINE_IN_EXPRESSIONS
from freqbeam.dataio.model.listed_file import ListedFile, folder_columns

_MOST_NAMES_LISTED = 40
_OWN_RECORDS = re.compile(r"/records-\w+-\d{7}-\d{5}-\d{5}[^/]*$")  # a file that `dedup` wrote


class Constant(NamedTuple):
    """A column that a Hive-style folder, `name=value`, gives to all the files below it."""

    value: bytes | None


class Lacking(NamedTuple):
    """A key column that other files have and this one does not. It is null here."""

    name: str
    is_list: bool = False


Place = str | Constant | Lacking


class ColumnPlaces(NamedTuple):
    """Where one file keeps the key columns, then the carried ones, and then any weight."""

    columns: list[Place]

    @property
    def stored(self) -> list[str]:
        """The columns to read from the file itself, each once."""
        return list(dict.fromkeys(name for name in self.columns if isinstance(name, str)))


def select_columns(reader: Reader) -> ColumnPlaces:
    """The places of a file's key columns and weight. A file that is empty has none."""
    if not reader.columns and not reader.open_ended:
        return ColumnPlaces([])
    weight = _weight_places(reader)
    carried = [place_of(reader, name) for name in reader.spec.carried]
    keys = _key_places(reader)
    _check_lists(reader, keys, [*carried, *weight])
    return ColumnPlaces([*keys, *carried, *weight])


def _key_places(reader: Reader) -> list[Place]:
    if reader.files.key:
        places = [place_of(reader, name) for name in reader.files.key]
        if reader.spec.is_reference:
            _require_a_key_column(reader)
        return places
    if reader.spec.is_keyed_by_record:
        return _whole_record(reader)
    return [_only_column(reader)]


def _require_a_key_column(reader: Reader) -> None:
    """Refuses a file of a reference that has none of the key columns, and so gives no keys."""
    names = reader.files.key
    # What is left of a block after a dedup may well be only the record that has no key.
    is_remainder = not reader.files.tokens and _OWN_RECORDS.search(reader.listed.path)
    if is_remainder or not reader.columns or any(has_column(reader, name) for name in names):
        return
    if not any(reader.may_hold(name) for name in names):
        advice = "; this file of the reference would protect nothing"
        raise unknown_column(reader, names[0], advice)


def _only_column(reader: Reader) -> str:
    """The column that is the key when none is named."""
    weight = reader.files.weight
    weights = [] if weight is None else matching(weight, reader.columns)
    others = [name for name in reader.columns if name not in weights]
    if len(others) > 1:  # as with the columns of folders, these do not count
        others = [name for name in others if name not in reader.partition_columns]
    if len(others) != 1:
        raise InputError(
            f"{reader.listed.path}: say which column to count with `key`, or count whole lines of "
            f"text with `format='lines'`; the columns are {_listed(reader.columns)}"
        )
    return others[0]


def _weight_places(reader: Reader) -> list[Place]:
    name = reader.files.weight
    if name is None:
        return []
    return [_locate(reader, name)]


def has_lists(reader: Reader, selection: ColumnPlaces) -> bool:
    return any(_is_list(reader, place) for place in selection.columns)


def _is_list(reader: Reader, place: Place) -> bool:
    if isinstance(place, str):
        return reader.gives_items(place)
    return isinstance(place, Lacking) and place.is_list


def _check_lists(reader: Reader, keys: Sequence[Place], others: Sequence[Place]) -> None:
    """Refuses the items of lists where they have no meaning. `others` are read beside the key."""
    spec = reader.spec
    in_key = _list_names(reader, keys)
    beside = _list_names(reader, others)
    if in_key and spec.wants_whole_records and not reader.files.tokens:
        raise OptionError(
            f"{in_key[0]!r} gives a record several keys, and a record is kept or dropped by one; "
            f"{outermost_list(in_key[0])!r} compares whole lists"
        )
    if in_key and spec.wants_whole_records and reader.files.unit:
        raise OptionError(
            f"`unit` removes parts of one text, and {in_key[0]!r} is a list's items; "
            "without `unit`, the records that overlap are dropped whole"
        )
    if beside and (spec.wants_whole_records or spec.is_reference):
        raise OptionError(
            f"{beside[0]!r} is a list's items, where one value for each record is needed"
        )
    _require_one_list([*in_key, *beside] if spec.joins_columns else beside)
    for name in in_key:
        _require_one_list([name, *beside])


def _list_names(reader: Reader, places: Sequence[Place]) -> list[str]:
    lists = (place for place in places if _is_list(reader, place))
    return [place.name if isinstance(place, Lacking) else str(place) for place in lists]


def _require_one_list(names: Sequence[str]) -> None:
    if len(set(map(innermost_list, names))) > 1:
        raise OptionError(
            "a key, with its groups and weight, can take the items of one list only, "
            f"not {_listed(names)}"
        )


def record_columns(reader: Reader) -> dict[str, str | Constant]:
    """Where a file keeps each column of a whole record, but for those excepted.

    A count also leaves out the weight. Where records are given back, a weight changes no key.
    """
    files = reader.files
    own = reader.record_columns
    if len(set(own)) < len(own):
        raise InputError(f"{reader.listed.path}: two columns have one name, in {_listed(own)}")
    columns: dict[str, str | Constant] = {name: name for name in own}
    columns |= _distinguishing_folders(reader)
    weight = []
    if files.weight is not None and not reader.spec.wants_whole_records:
        weight = matching(files.weight, list(columns))
    # The reader of a line leaves those fields out of it.
    others = [name for name in columns if not (reader.by_line and name in own)]
    excepted = [found for name in files.except_columns for found in matching(name, others)]
    kept = {name: place for name, place in columns.items() if name not in weight + excepted}
    if excepted and not kept:
        raise OptionError(f"{reader.listed.path}: `except_columns` leaves no column to compare")
    return kept


def _distinguishing_folders(reader: Reader) -> dict[str, Constant]:
    """The columns of those folders that can set a file's records apart from others.

    A folder above the whole input cannot, and would keep any record from matching another input's.
    """
    above = [_folders(f"{path}/") for path in reader.files.paths]
    columns = {
        name: Constant(value)
        for name, value in constants(reader).items()
        if any(folders.get(name) != Constant(value) for folders in above)
    }
    if reader.by_line:  # whose one column is not the file's own, and so hides no folder
        for name in reader.record_columns:
            if name in columns:
                columns[f"{name}_2"] = columns.pop(name)
    return columns


def constants(reader: Reader) -> dict[str, bytes | None]:
    """The columns that a file's folders give, unless it has them itself."""
    own = () if _is_lines(reader) else reader.columns
    given = _partitions(reader.listed).items()
    return {name: constant.value for name, constant in given if not matching(name, own)}


def distinct_names(names: Sequence[str]) -> list[str]:
    """The names of a header, with a number after each that repeats an earlier one."""
    distinct: dict[str, None] = {}
    for name in names:
        if name in distinct:
            numbered = (f"{name}_{number}" for number in itertools.count(2))
            name = next(one for one in numbered if one not in distinct and one not in names)
        distinct[name] = None
    return list(distinct)


def check_comparable(reader: Reader, by_line: bool) -> None:
    """Refuses a file of lines among files of columns, and the reverse."""
    if reader.by_line != by_line:
        this = "lines" if reader.by_line else "columns"
        others = "lines" if by_line else "columns"
        raise InputError(
            f"{reader.listed.path}: this holds {this} and other files hold {others}, so whole "
            "records cannot be compared; name the columns to compare with `key`"
        )


def _whole_record(reader: Reader) -> list[Place]:
    own = record_columns(reader)
    agreement = reader.spec.agreement
    if not agreement.record_columns:
        return list(own.values())
    check_comparable(reader, agreement.by_line)
    places: dict[str, Place] = {name: Lacking(name) for name in agreement.record_columns}
    for name, place in own.items():
        found = matching(name, agreement.record_columns)
        if len(found) != 1 or not isinstance(places[found[0]], Lacking):
            raise InputError(
                f"{reader.listed.path}: the column {name!r} is in none of the files that were "
                f"sampled, which have {_listed(agreement.record_columns)}; name the columns to "
                "compare with `key`, or give this file first"
            )
        places[found[0]] = place
    return list(places.values())


def matching(name: str, columns: Sequence[str]) -> list[str]:
    """The columns of exactly this name or, failing that, of this name in any case or spacing."""
    if name in columns:
        return [column for column in columns if column == name]
    loose = _loose(name)
    return [column for column in columns if _loose(column) == loose]


def has_column(reader: Reader, name: str) -> bool:
    if reader.defined_place(name):
        return True
    name = _stored_name(reader, name)
    places = reader.columns, reader.item_columns, list(_partitions(reader.listed))
    return any(matching(name, names) for names in places)


def nearest(name: str, fields: Sequence[str]) -> str | None:
    """The field of this name at another depth or, failing that, one spelled much like it."""
    last = _loose(name.rpartition(".")[2])
    same = [field for field in fields if _loose(field.rpartition(".")[2]) == last]
    found = difflib.get_close_matches(name, same or fields, n=1, cutoff=0 if same else 0.6)
    return found[0] if found else None


def unknown_column(
    reader: Reader, name: str, advice: str, columns: Sequence[str] = ()
) -> InputError:
    offered = [*(columns or reader.columns), *reader.item_columns, *_partitions(reader.listed)]
    if reader.files.has_expressions:
        return _unknown_among_defined(reader, name, offered, advice)
    if reader.open_ended:
        near = nearest(name, offered)
        closest = f"the nearest is {near!r}, and " if near else ""
        cause = f"no such field {name!r}; {closest}the fields are"
    else:
        cause = f"no column {name!r}; the columns are"
    return InputError(f"{reader.listed.path}: {cause} {_listed(offered)}{advice}")


def _unknown_among_defined(reader: Reader, name: str, stored: list[str], advice: str) -> InputError:
    if _is_lines(reader):
        stored = [LINE_IN_EXPRESSIONS if one == LINE_COLUMN else one for one in stored]
    defined = [one.name for one in reader.files.expressions.defined.values()]
    offered = list(dict.fromkeys([*stored, *defined]))
    near = nearest(name, [one for one in offered if one != name])
    if name in defined:
        hint = "; `define` gives it only to later expressions"
    elif near:
        hint = f" (did you mean {near!r}?)"
    elif f'"{name}"' in " ".join([reader.files.predicate or "", *reader.files.definitions]):
        hint = f" (SQL puts text in single quotes, as in '{name}')"
    else:
        hint = ""
    cause = f"no column {name!r}{hint}; the columns are {_listed(offered)}"
    return InputError(f"{reader.listed.path}: {cause}{advice}")


def _is_lines(reader: Reader) -> bool:
    return reader.by_line and not reader.open_ended


def place_of(reader: Reader, name: str) -> Place:
    """Where a file keeps one column. Raises InputError if it has none and may not lack it."""
    if reader.open_ended or has_column(reader, name) or not _may_lack(reader, name):
        return _locate(reader, name)
    outer = outermost_list(name)
    if not names_items(name) or not matching(outer, list(reader.spec.agreement.neighbours)):
        return Lacking(name)
    if has_column(reader, outer):  # but not as the same kind of list
        raise unknown_column(reader, name, reader.column_advice)
    return Lacking(name, is_list=True)


def _may_lack(reader: Reader, name: str) -> bool:
    """Whether the file can be an older form of those that have the column."""
    neighbours = reader.spec.agreement.neighbours
    own = reader.columns
    is_struct_here = any(_loose(column).startswith(f"{_loose(name)}.") for column in own)
    if name not in neighbours or is_struct_here:
        return False
    if reader.has_schema:
        return True
    # A CSV file that shares no name with the others was misread, or is no part of the data.
    is_sound = reader.files.header and is_utf8(reader.shape.header)
    return is_sound and any(matching(column, list(neighbours)) for column in own)


def _stored_name(reader: Reader, name: str) -> str:
    if name.lower() == LINE_IN_EXPRESSIONS and _is_lines(reader) and reader.files.has_expressions:
        return LINE_COLUMN
    return stored_count_column(name, reader.columns) if reader.listed.is_result else name


def _locate(reader: Reader, name: str) -> str | Constant:
    if defined := reader.defined_place(name):
        return defined
    name = _stored_name(reader, name)
    found = matching(name, reader.columns) or matching(name, reader.item_columns)
    if len(found) > 1:
        renumber = "" if reader.typed else ", or give its number with `header=False` `skip_rows=1`"
        remedy = "spell one exactly" if len(set(found)) > 1 else f"rename one{renumber}"
        raise InputError(f"{reader.listed.path}: {name!r} could be {_listed(found)}; {remedy}")
    if found:  # an open-ended reader matches the name again in each record
        return name if reader.open_ended else found[0]
    partitions = _partitions(reader.listed)
    if found := matching(name, list(partitions)):
        return partitions[found[-1]]
    if reader.open_ended:
        return name
    raise unknown_column(reader, name, reader.column_advice)


@functools.lru_cache(4096)
def _loose(name: str) -> str:
    # A quote that follows a space is not CSV quoting, so `a, "b"` leaves quotes in the name.
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).strip('"')


def _partitions(listed: ListedFile) -> dict[str, Constant]:
    """The columns that folders give. Inside a lakehouse table, its schema has them all."""
    return _folders(f"{listed.table.root}/" if listed.table else listed.path)


def _folders(path: str) -> dict[str, Constant]:
    if "=" not in path:
        return {}
    return {name: Constant(value) for name, value in folder_columns(path).items()}


def _listed(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:80]) for name in names[:_MOST_NAMES_LISTED])
    more = len(names) - _MOST_NAMES_LISTED
    if more > 0:
        return f"{shown} and {more} more"
    return shown or "none"
