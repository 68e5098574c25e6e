"""JSON objects, one a line, end to end or in one array, with every value kept as it was written."""

import collections
import functools
import json
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.algorithms.arrays import Bytes, Mask, Offsets, Positions
from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.keys.rules import KeyRules
from freqbeam.dataio.formats.common.columns import matching
from freqbeam.dataio.formats.common.reader import Records
from freqbeam.dataio.formats.text.content import HEAD_BYTES, Content
from freqbeam.dataio.formats.text.lines import TextReader
from freqbeam.dataio.formats.text.window import Window
from freqbeam.dataio.keys.lists import ITEMS, names_items
from freqbeam.dataio.model.batch import Gap, Kind
from freqbeam.dataio.model.files import LINE_COLUMN
from freqbeam.dataio.model.read_spec import ReadSpec
from freqbeam.dataio.model.whole_records import Shape
from freqbeam.dataio.values.forms import LIKELY_POINT

SEARCHED_BYTES = 32 << 20
_SAMPLE_RECORDS = 100
_LISTED_DEPTH = 16
_ARRAY = re.compile(rb"\s*\[\s*[{\]]")
_INDENTED_OBJECT = re.compile(r'\{ *[\r\n]\s*"')
_LAYOUT_RECORDS = 8


class JsonLinesReader(TextReader):
    """The reader of JSON. A file that is not laid out in lines is rewritten so as it is read.

    Attributes:
      as_written: the fields that only expressions read. Their arrays and objects stay JSON text.
    """

    as_written: frozenset[str] = frozenset()
    by_line = True
    oversize_advice = ", or if it wraps the records, take them out with `jq -c '.NAME[]'`"

    def __init__(self, spec: ReadSpec, content: Content) -> None:
        super().__init__(spec, content)
        self._is_array = bool(_ARRAY.match(content.read(0, HEAD_BYTES)[self.origin :]))
        if self._is_array or not self._is_in_lines():
            self._rewrite_as_lines()
        head = self.head(1)
        self.open_ended = bool(head)
        records = list(filter(None, map(_parse, head[:_SAMPLE_RECORDS])))
        fields = [field for record in records for field in _fields(record)]
        self.columns = list(dict.fromkeys(name for name, _ in fields))
        self._containers = {name for name, value in fields if isinstance(value, list | dict)}
        self._arrays = [name for name, value in fields if isinstance(value, list)]
        self._texts = [name for name, value in fields if _is_text(value)]
        self._top_names = list(dict.fromkeys(name for record in records for name in record))
        self._nested_exceptions = self._find_nested_exceptions()
        if any(ITEMS in name for name in [*self.files.key, *self._nested_exceptions]):
            items = (name for field in fields for name, _ in _item_fields(*field))
            self.item_columns = list(dict.fromkeys(items))

    def _find_nested_exceptions(self) -> list[str]:
        """The excepted names that lead into a field. A field with such a name of its own wins."""
        rules = self.files.rules
        dotted = [name for name in rules.except_columns if "." in name]
        nested = [name for name in dotted if not matching(name, self._top_names)]
        if nested and self._top_names and rules.has_old_spelling:
            raise OptionError(
                "in version 1 of the spelling, `except_columns` leaves out only the top-level "
                "fields of JSON, not {name!r}; make the stored keys again",
                name=nested[0],
            )
        return nested

    def _rewrite_as_lines(self) -> None:
        from freqbeam.dataio.formats.json.as_lines import as_lines

        rewrite = functools.partial(as_lines, self.listed.path, self.origin, self._is_array)
        self.content.rewrite(rewrite)
        self.origin = 0
        self.line_name = "element" if self._is_array else "object"

    @property
    def record_columns(self) -> Sequence[str]:
        return (LINE_COLUMN,)

    def _shape(self) -> Shape:
        return Shape("jsonl", self.content.compression)

    def has_cr_lines(self) -> bool:
        return False  # CR is white space, so objects with only that between them are end to end

    def gives_items(self, name: str) -> bool:
        return names_items(name) and not matching(name, self.columns)

    def can_be_key(self, name: str) -> bool:
        return name not in self._containers

    def holds_arrays(self, name: str) -> bool:
        """Whether one of the first records has an array in this field."""
        return bool(matching(name, self._arrays))

    def decimal_mark(self, name: str) -> int:
        """JSON's own numbers have a point. The user's mark is for numbers in strings."""
        return super().decimal_mark(name) if matching(name, self._texts) else LIKELY_POINT

    def may_hold(self, name: str) -> bool:
        names = [LINE_COLUMN, name] if self.spec.is_keyed_by_record else [name]
        searched = 0
        for records in self.read(names, None):
            absent = records.gaps.get((Gap.NO_FIELD, name))
            if absent is None or not absent.all():
                return True
            searched += records.size
            if searched >= SEARCHED_BYTES and not self.files.format:
                break
        return False

    def scan(self, window: Window, names: Sequence[str]) -> tuple[Offsets, Records]:
        from freqbeam.dataio.formats.json import containers, scanner
        from freqbeam.dataio.formats.text import spans

        bounds, ends = spans.find_lines(window)
        if not len(ends):
            return bounds, window.records(bounds)
        records, outcomes = self._scan_records(window, bounds, ends, names)
        if not outcomes.any():
            return bounds, records
        is_followed = outcomes == scanner.FOLLOWED
        if is_followed.any() and not self._is_array:
            cuts = containers.cut_objects(window.data, bounds[:-1][is_followed], ends[is_followed])
            bounds = np.union1d(bounds, cuts)
            ends = np.sort(np.append(ends, cuts))
            records, outcomes = self._scan_records(window, bounds, ends, names)
        records.blank = outcomes == scanner.BLANK
        for row in np.flatnonzero(outcomes > scanner.BLANK).tolist():
            records.faults[row] = scanner.FAULTS[outcomes[row]]
        return bounds, records

    def _scan_records(
        self,
        window: Window,
        bounds: Offsets,
        ends: Positions,
        names: Sequence[str],
    ) -> tuple[Records, Positions]:
        """The records whose text lies between these bounds and ends, and the scanner's outcomes."""
        from freqbeam.dataio.formats.json import scanner
        from freqbeam.dataio.formats.json.containers import as_written
        from freqbeam.dataio.formats.json.items import container_faults, scan_items
        from freqbeam.dataio.formats.json.nested_keys import spell_values
        from freqbeam.dataio.keys.gather import ABSENT, gather

        data = window.data
        records = window.records(bounds)
        if self.spec.is_keyed_by_record:
            names = names[1:]  # the first stands for the line itself
        wanted = {name: scanner.Wanted(name, self._spelling(name)) for name in names}
        singles = [name for name in names if not self.gives_items(name)]
        columns = {}
        if singles or not names:
            outcomes, found = scanner.scan(data, bounds, ends, [wanted[name] for name in singles])
            for name, field in zip(singles, found, strict=True):
                if field.ends.min(initial=0) >= ABSENT:
                    columns[name] = gather(data, field.starts, field.ends), field.kind
                elif name in self.as_written:
                    columns[name] = as_written(data, field.starts, field.ends, ends), Kind.TEXT
                elif self.spec.spells_nested:
                    columns[name] = spell_values(data, field.starts, field.ends, ends), Kind.TEXT
                else:
                    records.faults |= container_faults(name, np.arange(len(ends)), field.ends)
                    columns[name] = gather(data, field.starts, field.ends.clip(ABSENT)), field.kind
                records.gaps[Gap.NO_FIELD, name] = field.absent
                records.gaps[Gap.OTHER_CASE, name] = field.other_case
        for name in filter(self.gives_items, names):
            items = scan_items(data, bounds, ends, wanted[name])
            outcomes = items.outcomes
            columns[name] = items.lists, items.kind
            records.gaps[Gap.NO_FIELD, name] = items.absent
            records.faults |= items.faults
        records.unfit_keys = set(records.faults)
        if self.spec.is_keyed_by_record:
            lines = self._as_keys(data, bounds[:-1], ends, outcomes == scanner.READ)
            records.columns.append((lines, Kind.TEXT))
        records.columns += [columns[name] for name in names]
        records.gaps = {gap: rows for gap, rows in records.gaps.items() if rows.any()}
        return records, outcomes

    def _as_keys(
        self,
        data: Bytes,
        starts: Positions,
        ends: Positions,
        is_sound: Mask,
    ) -> pa.Array:
        """Whole lines as they were written or, under `except_columns`, their other fields."""
        from freqbeam.dataio.formats.json.containers import members, without_members
        from freqbeam.dataio.formats.json.nested_keys import Excepted, spell_records
        from freqbeam.dataio.keys.extraction import respelled
        from freqbeam.dataio.keys.gather import gather

        rules = self.files.rules
        if not rules.except_columns:
            return gather(data, starts, ends)
        found = members(data, starts[is_sound], ends[is_sound])
        found = found._replace(parents=np.flatnonzero(is_sound)[found.parents])
        names = gather(data, found.name_starts, found.name_ends).view(pa.string())
        are_excepted = _are_among(names, rules.except_columns, self._top_names)
        if rules.has_old_spelling:
            return without_members(data, starts, ends, found, are_excepted)
        kept = found.where(~are_excepted)
        # A rule that cuts takes the record for one text, and respells only what it has cut.
        for_fields = KeyRules() if rules.cutting else rules
        respell = functools.partial(respelled, rules=for_fields)
        nested = self._nested_exceptions
        if not nested:
            return spell_records(data, kept, len(starts), respell)
        has = functools.partial(_are_among, wanted=nested, known=self._dotted_names)
        depth = max(name.count(".") + name.count(ITEMS) for name in nested)
        excepted = Excepted(has, depth, names.filter(~are_excepted))
        return spell_records(data, kept, len(starts), respell, excepted)

    @functools.cached_property
    def _dotted_names(self) -> list[str]:
        """Those of the first records' fields at every depth, objects among them."""
        names: dict[str, None] = {}
        for name in [*self.columns, *self.item_columns]:
            while name:
                names[name] = None
                name, _, _ = name.rpartition(".")
        return list(names)

    def _is_in_lines(self) -> bool:
        """Whether the first objects, as far as they are sound, each have a line to themselves."""
        size = HEAD_BYTES
        while True:
            head = self.content.read(0, size)
            verdict = _is_in_lines(head[self.origin :])
            if verdict is not None or len(head) < size or size > self.files.max_record_size:
                return verdict is not False
            size = min(4 * size, self.files.max_record_size + 1)

    def _spelling(self, name: str) -> str | None:
        """The name as the first records spell it, if they have it."""
        names = self.item_columns if self.gives_items(name) else self.columns
        return next(iter(matching(name, names)), None)


def _are_among(names: pa.Array, wanted: Sequence[str], known: Sequence[str]) -> Mask:
    """Which names the user means. One that is `known` exactly as given matches in no other case."""
    are_wanted = np.zeros(len(names), np.bool_)
    for name in wanted:
        spellings = matching(name, known)
        is_named = pc.is_in(names, pa.array(spellings, pa.string()))
        if spellings != [name]:
            is_named = pc.or_(is_named, pc.equal(pc.ascii_lower(names), pc.ascii_lower(name)))
        are_wanted |= is_named.to_numpy(zero_copy_only=False)
    return are_wanted


def _is_in_lines(head: bytes) -> bool | None:
    """Whether each first object has a line to itself. None if the head is too short to tell."""
    text = head.replace(b"\t", b" ").decode("latin-1")  # the scanner allows raw tabs
    end = 0
    for number in range(_LAYOUT_RECORDS):
        start = text.find("{", end)
        if start < 0 or text[end:start].strip():
            return True if number or text.strip() else None
        if _INDENTED_OBJECT.match(text, start) or (number and "\n" not in text[end:start]):
            return False
        try:
            end = json.JSONDecoder(parse_int=str).raw_decode(text, start)[1]
        except RecursionError:
            return True
        except json.JSONDecodeError as error:
            return True if number or "\n" in text[error.pos :] else None
        if "\n" in text[start:end]:
            return False
    return True


def field_names(line: bytes) -> list[str]:
    """The dotted names of a record's fields; none if it is no JSON object."""
    return [name for name, _ in _fields(_parse(line) or {})]


def text_fields(lines: Sequence[bytes]) -> list[str] | None:
    """The names that give text in some lines, most text first. None if the first is no object."""
    records = [_parse(line) for line in lines[:_SAMPLE_RECORDS] if line.strip()]
    if not records or records[0] is None:
        return None
    sizes: collections.Counter[str] = collections.Counter()
    for record in filter(None, records):
        for field in _fields(record):
            for name, value in [field, *_item_fields(*field)]:
                if _is_text(value):
                    sizes[name] += len(str(value))
    return [name for name, _ in sizes.most_common()]


def _parse(line: bytes) -> dict[str, object] | None:
    try:
        record = json.loads(line.decode(errors="replace"), parse_int=str, strict=False)
    except (ValueError, RecursionError):  # the scanner reports it, with its position
        return None
    return record if isinstance(record, dict) else None


def _is_text(value: object) -> bool:
    """Whether a value of `_parse` is a string, and not an integer that it left as one."""
    return isinstance(value, str) and not value.lstrip("-").isdigit()


def _fields(record: Mapping[str, object], depth: int = 0) -> Iterator[tuple[str, object]]:
    """The dotted name and the value of each field that is not an object with fields itself."""
    for name, value in record.items():
        if isinstance(value, dict) and value and depth < _LISTED_DEPTH:
            yield from ((f"{name}.{inner}", one) for inner, one in _fields(value, depth + 1))
        else:
            yield name, value


def _item_fields(name: str, value: object) -> Iterator[tuple[str, object]]:
    """What lies in a field's arrays, under names such as `orders[].sku`."""
    if isinstance(value, list) and name.count(ITEMS) < _LISTED_DEPTH:
        for item in value[:_SAMPLE_RECORDS]:
            for field in _fields({name + ITEMS: item}):
                yield field
                yield from _item_fields(*field)
