"""A file with its defined columns, and with its records judged by `where`."""

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from freqbeam.algorithms.arrays import Mask
from freqbeam.algorithms.errors import InputError, OptionError
from freqbeam.dataio.expressions.expressions import Expression, Expressions
from freqbeam.dataio.expressions.formula import formula_for
from freqbeam.dataio.expressions.readings import Column, InputType, Origin
from freqbeam.dataio.formats.common.columns import Constant, Place, place_of
from freqbeam.dataio.formats.common.reader import Extent, Reader, Records, SpelledColumn
from freqbeam.dataio.formats.derived import evaluation
from freqbeam.dataio.formats.derived.inputs import inputs_of
from freqbeam.dataio.keys.lists import ITEMS
from freqbeam.dataio.keys.nested import is_nested
from freqbeam.dataio.keys.spelling import invalid_text_rows, plain
from freqbeam.dataio.keys.value_types import ValueType, value_type
from freqbeam.dataio.model.whole_records import Shape

_DEFINED = " (defined)"  # after a name, since a stored column may have the same one


def with_expressions(reader: Reader) -> Reader:
    """The reader under the expressions that apply to its file, or as it is if none do."""
    if not reader.files.has_expressions or not (reader.columns or reader.open_ended):
        return reader
    return DerivedReader(reader, reader.spec.expressions_for(reader.listed.path))


class DerivedReader(Reader):
    """Reads through a format's own reader, and adds to the records what the expressions give."""

    def __init__(self, file: Reader, expressions: Expressions) -> None:
        super().__init__(file.spec, file.input_file)
        self._file = file
        self._expressions = expressions
        self._inputs = inputs_of(file)
        self._places: dict[str, Place] = {}
        self.defined_columns = [one.name for one in expressions.defined.values()]
        self.columns = file.columns
        self.item_columns = file.item_columns
        self.partition_columns = file.partition_columns
        self.open_ended = file.open_ended
        self.typed = file.typed
        self.has_schema = file.has_schema
        self.by_line = file.by_line
        self.column_advice = file.column_advice
        self.caution = file.caution

    @property
    def as_stored(self) -> Reader:
        return self._file

    @property
    def record_columns(self) -> Sequence[str]:
        return self._file.record_columns

    def _shape(self) -> Shape:
        return self._file.shape

    def defined_place(self, name: str) -> str | None:
        return name + _DEFINED if self._definition(name + _DEFINED) else None

    def extent(self, names: Sequence[str]) -> Extent:
        self.check_types(names)
        return self._inputs.extent(self._stored(names), self._stored_inputs(names))

    def read(
        self, names: Sequence[str], part: range | None, whole: bool = False
    ) -> Iterator[Records]:
        self.check_types(names)
        inputs = self._stored_inputs(names)
        for run, arrays in self._inputs.read_runs(self._stored(names), inputs, part, whole):
            all_of_run = _as_one(run)
            by_place = dict(zip(inputs, arrays, strict=True))
            columns = {
                name: self._column(name, by_place, all_of_run.count)
                for name in self._input_names(names)
            }
            try:
                defined = self._apply(all_of_run, columns, names)
            except InputError as error:
                path = self.listed.path
                raise InputError("{path}: {cause}", path=path, cause=error.message) from None
            yield from _share_out(all_of_run, defined, run, names)

    def value_type(self, name: str) -> ValueType | None:
        definition = self._definition(name)
        if definition is None:
            return self._file.value_type(name)
        type_ = self._result_type(definition)
        return value_type(type_.value_type if self.gives_items(name) else type_)

    def gives_items(self, name: str) -> bool:
        if self._definition(name) is None:
            return self._file.gives_items(name)
        return name.endswith(ITEMS + _DEFINED)

    def check_types(self, names: Sequence[str]) -> None:
        self._file.check_types(self._stored(names))
        for condition in self._expressions.conditions:
            self._result_type(condition)
        for name, definition in self._definitions(names).items():
            self._check_can_be_key(definition, as_items=self.gives_items(name))

    def can_be_key(self, name: str) -> bool:
        definition = self._definition(name)
        if definition is None:
            return self._file.can_be_key(name)
        return not is_nested(self._result_type(definition))

    def may_hold(self, name: str) -> bool:
        return self._file.may_hold(name)

    def elaborate(self, position: str) -> str:
        return self._file.elaborate(position)

    def decimal_mark(self, name: str) -> int:
        if self._definition(name):
            return super().decimal_mark(name)
        return self._file.decimal_mark(name)

    def _definition(self, place: str) -> Expression | None:
        if not place.endswith(_DEFINED):
            return None
        return self._expressions.definition(place.removesuffix(_DEFINED))

    def _definitions(self, names: Iterable[str]) -> dict[str, Expression]:
        found = {name: self._definition(name) for name in names}
        return {name: definition for name, definition in found.items() if definition}

    def _stored(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if not self._definition(name)]

    def _input_names(self, names: Iterable[str]) -> list[str]:
        """The columns that the conditions name, and the definitions among these names."""
        return self._expressions.inputs(one.name for one in self._definitions(names).values())

    def _stored_inputs(self, names: Iterable[str]) -> list[str]:
        places = map(self._place, self._input_names(names))
        return list(dict.fromkeys(place for place in places if isinstance(place, str)))

    def _place(self, name: str) -> Place:
        if name not in self._places:
            self._places[name] = self._inputs.nested_name(name) or place_of(self._file, name)
        return self._places[name]

    def _input_type(self, name: str) -> InputType:
        place = self._place(name)
        return self._inputs.type_of(place) if isinstance(place, str) else Origin.JSON

    def _result_type(self, expression: Expression) -> pa.DataType:
        """Raises OptionError if the expression makes no sense for this file's columns."""
        return formula_for(expression, tuple(map(self._input_type, expression.inputs))).type

    def _check_can_be_key(self, definition: Expression, *, as_items: bool) -> None:
        type_ = self._result_type(definition)
        name = definition.name
        if as_items and not pa.types.is_list(type_):
            raise OptionError("`define` {name!r} is no list, so it has no items", name=name)
        if is_nested(type_.value_type if as_items else type_) and not self.spec.spells_nested:
            raise OptionError(
                "`define` {name!r} is of type {type_}, which cannot be a key; "
                "cast it to text, or count the items of a list, as in {items!r}",
                name=name,
                type_=type_,
                items=name + ITEMS,
            )

    def _column(self, name: str, arrays: Mapping[str, pa.Array], count: int) -> Column:
        place = self._place(name)
        type_ = self._input_type(name)
        if isinstance(place, str):
            return Column(arrays[place], type_, functools.partial(self._file.decimal_mark, place))
        value = place.value if isinstance(place, Constant) else None
        only = pa.array([value], pa.binary()).view(pa.string())
        repeated = pa.DictionaryArray.from_arrays(np.zeros(count, np.int32), only)
        return Column(repeated, type_, functools.partial(super().decimal_mark, name))

    def _apply(
        self, records: Records, columns: Mapping[str, Column], names: Sequence[str]
    ) -> dict[str, SpelledColumn]:
        """The defined columns among these names. Marks the records that are rejected or faulty."""
        readable = _readable(records, columns)
        kept, faults = evaluation.judge(self._expressions.conditions, columns, readable)
        rejected = readable & ~kept
        if rejected.any():
            records.rejected = rejected
            # A record that is not in the input cannot have a bad key.
            records.faults = {
                row: cause for row, cause in records.faults.items() if not rejected[row]
            }
        defined = {}
        for name, definition in self._definitions(names).items():
            as_items = self.gives_items(name)
            defined[name], own = evaluation.define(definition, columns, kept, as_items=as_items)
            faults = own | faults
        records.faults = faults | records.faults
        return defined


def _as_one(run: Sequence[Records]) -> Records:
    """The rows of a run, with no columns. Only those of a run of one have any faults yet."""
    if len(run) == 1:
        return run[0]
    return Records(sum(records.count for records in run), [], run[0].locate)


def _share_out(
    judged: Records,
    defined: Mapping[str, SpelledColumn],
    run: Sequence[Records],
    names: Sequence[str],
) -> Iterator[Records]:
    """Each part of a run, with its share of what the expressions gave for all of it."""
    start = 0
    for records in run:
        rows = slice(start, start + records.count)
        records.faults = {
            row - start: cause for row, cause in judged.faults.items() if start <= row < rows.stop
        }
        if judged.rejected is not None:
            records.rejected = judged.rejected[rows]
        own = {name: (values[rows], kind) for name, (values, kind) in defined.items()}
        stored = iter(records.columns)
        records.columns = [own[name] if name in own else next(stored) for name in names]
        start = rows.stop
        yield records


def _readable(records: Records, columns: Mapping[str, Column]) -> Mask:
    """The records that expressions can be evaluated on. Text that is not UTF-8 becomes a fault."""
    readable = np.ones(records.count, np.bool_) if records.blank is None else ~records.blank
    readable[list(records.faults.keys() - records.unfit_keys)] = False
    for name, column in columns.items():
        for row in _invalid_text_rows(column):
            readable[row] = False
            records.faults.setdefault(row, f"the text in {name!r} is not valid UTF-8")
    return readable


def _invalid_text_rows(column: Column) -> list[int]:
    values = column.values
    if not column.origin:
        return []
    if pa.types.is_dictionary(values.type) and not invalid_text_rows(
        values.dictionary.view(pa.binary())
    ):
        return []
    return invalid_text_rows(plain(values).view(pa.binary()))
