"""Evaluates one expression on a batch."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from freqbeam.algorithms.arrays import Mask, Positions
from freqbeam.algorithms.errors import InputError, OptionError
from freqbeam.dataio.expressions import database
from freqbeam.dataio.expressions.comparison import Comparison, as_comparison
from freqbeam.dataio.expressions.database import SqlError
from freqbeam.dataio.expressions.expressions import Expression, refusal
from freqbeam.dataio.expressions.functions import Family
from freqbeam.dataio.expressions.inference import Operand, infer, operand_name
from freqbeam.dataio.expressions.readings import (
    ACCEPTED_FORMS,
    Column,
    InputType,
    Origin,
    Read,
    Reading,
    read,
)
from freqbeam.dataio.values import forms
from freqbeam.dataio.values.recognition import TYPES, as_mask, mark_advice, shown

_MOST_TRIALS = 200  # of types for missing values
_MOST_EXPLAINED = 8  # failures of a batch that get DuckDB's own words, at a query each

_Forms = tuple[int, ...]  # one for each operand
_Group = tuple[_Forms, Positions | None]


class Part(NamedTuple):
    """The values of the rows whose operands have the same forms. `rows` is None for all."""

    rows: Positions | None
    values: pa.Array


class Evaluated(NamedTuple):
    """An expression's values, and why some rows have none."""

    parts: list[Part]
    faults: dict[int, str]


class _Binding(NamedTuple):
    """The types that DuckDB accepted for the operands, and the type of the result."""

    operands: list[pa.DataType]
    result: pa.DataType


@functools.lru_cache(256)
def formula_for(expression: Expression, types: tuple[InputType, ...]) -> "Formula":
    """`types` are those of the expression's inputs. Raises OptionError if they make no sense."""
    return Formula(expression, types)


class Formula:
    """An expression, made ready for columns of certain types.

    Text takes its type value by value, so that 12 is an integer beside 12.5. The rows of a batch
    are grouped by the forms of their operands, and each group is one query. Most batches have one.

    Attributes:
      type: of its values, where the numbers in text are integers.
      follows_numbers: whether that type is another one where they are floats.
    """

    def __init__(self, expression: Expression, types: Sequence[InputType]) -> None:
        self._expression = expression
        self._types = dict(zip(expression.inputs, types, strict=True))
        column_types = {name: _column_type(type_) for name, type_ in self._types.items()}
        try:
            typed = infer(expression.tree, column_types, is_condition=expression.is_condition)
        except SqlError as error:
            raise self._refusal(str(error)) from None
        self._sql = typed.sql
        self._operands = typed.operands
        self._bindings: dict[_Forms, _Binding | SqlError] = {}
        self._comparisons: dict[str, Comparison | None] = {}
        binding = self._bind((forms.MISSING,) * len(self._operands))
        if isinstance(binding, SqlError):
            raise self._refusal(self._in_users_words(binding))
        self.type = binding.result
        if expression.is_condition and self.type not in (pa.bool_(), pa.null()):
            raise self._refusal(f"it must be true or false, and not of type {self.type}")
        self.follows_numbers = self._type_with_floats(binding) != binding.result

    def evaluate(self, columns: Mapping[str, Column], count: int) -> Evaluated:
        """Raises InputError for a number that could have either decimal mark."""
        reads = [read(columns[operand.name], operand.reading) for operand in self._operands]
        faults: dict[int, str] = {}
        for operand, found in zip(self._operands, reads, strict=True):
            if found.misfits is not None:
                faults = self._misfits(operand, columns[operand.name], found.misfits) | faults
        parts = []
        for operand_forms, rows in _groups(reads):
            values, failures = self._evaluate_group(operand_forms, reads, rows, count)
            if values is not None:
                parts.append(Part(rows, values))
            for index, cause in failures.items():
                row = index if rows is None else int(rows[index])
                if row not in faults:
                    faults[row] = self._failure(columns, row, cause)
        return Evaluated(parts, faults)

    def _evaluate_group(
        self, operand_forms: _Forms, reads: Sequence[Read], rows: Positions | None, count: int
    ) -> tuple[pa.Array | None, dict[int, str]]:
        """The values of some rows, and by index among those why any could not be had."""
        count = count if rows is None else len(rows)
        binding = self._bind(operand_forms)
        if isinstance(binding, SqlError):
            return None, dict.fromkeys(range(count), self._in_users_words(binding))
        sql = self._sql
        if pa.types.is_interval(binding.result):  # whose bytes would make no readable key
            sql = f"CAST({sql} AS VARCHAR)"
        arrays = []
        for form, found, type_ in zip(operand_forms, reads, binding.operands, strict=True):
            if form == forms.MISSING:
                arrays.append(pa.nulls(count, type_))
            else:
                values = found.arrays[form] if rows is None else found.arrays[form].take(rows)
                arrays.append(values if values.type == type_ else values.cast(type_, safe=False))
        if len(arrays) == 1 and (comparison := self._comparison(arrays[0].type)):
            return comparison.of(arrays[0]), {}
        operands = _as_rows(arrays, count)
        try:
            return database.evaluate(sql, operands), {}
        except SqlError:
            return self._evaluate_with_failures(sql, operands)

    def _comparison(self, type_: pa.DataType) -> Comparison | None:
        name = str(type_)  # since a type itself may have no hash
        if name not in self._comparisons:
            self._comparisons[name] = as_comparison(self._sql, type_)
        return self._comparisons[name]

    def _evaluate_with_failures(
        self, sql: str, operands: pa.Table
    ) -> tuple[pa.Array, dict[int, str]]:
        try:
            # Inside a struct, a null value can be told from a failure.
            tried = database.evaluate(f"TRY({{'value': {sql}}})", operands)
        except SqlError as error:  # then no record is to blame
            raise InputError(self._refusal(self._in_users_words(error)).message) from None
        failed = np.flatnonzero(as_mask(tried.is_null())).tolist()
        failures = dict.fromkeys(failed, "it cannot be evaluated")
        for index in failed[:_MOST_EXPLAINED]:
            try:
                database.evaluate(sql, operands.slice(index, 1))
            except SqlError as error:
                failures[index] = self._in_users_words(error)
        return tried.flatten()[0], failures

    def _bind(self, operand_forms: _Forms) -> _Binding | SqlError:
        """Types for operands of these forms. A missing value can have any that DuckDB accepts."""
        if operand_forms not in self._bindings:
            self._bindings[operand_forms] = self._try_types(operand_forms)
        return self._bindings[operand_forms]

    def _try_types(self, operand_forms: _Forms) -> _Binding | SqlError:
        choices = list(map(self._possible_types, self._operands, operand_forms))
        # Operands that meet mostly have one type, so those trials come first.
        alike = ([types[min(at, len(types) - 1)] for types in choices] for at in range(5))
        trials = itertools.islice(itertools.chain(alike, itertools.product(*choices)), _MOST_TRIALS)
        errors = []
        for types in dict.fromkeys(map(tuple, trials)):
            try:
                return _Binding(list(types), self._result_type(types))
            except SqlError as error:
                errors.append(error)
        return errors[0]

    def _result_type(self, types: Sequence[pa.DataType]) -> pa.DataType:
        no_rows = _as_rows([pa.nulls(0, type_) for type_ in types], 0)
        return database.evaluate(self._sql, no_rows).type

    def _possible_types(self, operand: Operand, form: int) -> list[pa.DataType]:
        own = self._types[operand.name]
        if own == pa.timestamp("ns"):  # which DuckDB will not compare with a time that has a zone
            return [own, pa.timestamp("us")]
        if not isinstance(own, Origin):
            return [own]
        if operand.reading not in ACCEPTED_FORMS:
            return [pa.bool_() if operand.reading is Reading.BOOLEAN else pa.string()]
        if form != forms.MISSING:
            return [TYPES[form]]
        accepted = ACCEPTED_FORMS[operand.reading]
        return [TYPES[one] for one in accepted if one not in (forms.LONG_INTEGER, forms.FLOAT)]

    def _type_with_floats(self, binding: _Binding) -> pa.DataType:
        types = [
            pa.float64() if operand.reading in ACCEPTED_FORMS and type_ == pa.int64() else type_
            for operand, type_ in zip(self._operands, binding.operands, strict=True)
        ]
        if types == binding.operands or self._expression.is_condition:
            return binding.result
        try:
            return self._result_type(types)
        except SqlError:
            return binding.result

    def _misfits(self, operand: Operand, column: Column, misfits: Mask) -> dict[int, str]:
        """Why each of the rows that an operand's reading cannot take is malformed."""
        if operand.reading not in (Reading.TIME, Reading.BOOLEAN):
            _refuse_ambiguous(operand.name, column)
        if operand.is_tried:
            return {}
        causes: dict[str, str] = {}
        faults = {}
        for row in np.flatnonzero(misfits).tolist():
            value = shown(column.values, row)
            if value not in causes:
                why = _why_misfit(operand.reading, value)
                subject = f"{value!r} in the column {operand.name!r}"
                causes[value] = f"{self._expression.label}: {subject} {why}"
            faults[row] = causes[value]
        return faults

    def _failure(self, columns: Mapping[str, Column], row: int, cause: str) -> str:
        values = [
            f"{name} = {_shown_value(columns[name], row)}" for name in self._expression.inputs[:4]
        ]
        record = f" for {', '.join(values)}" if values else ""
        return (
            f"{self._expression.label} fails{record}: {cause.rstrip('.')}; "
            "cast the columns to one type, or put try() around what may fail to make it null"
        )

    def _refusal(self, cause: str) -> OptionError:
        return refusal(self._expression.name, self._expression.text, cause)

    def _in_users_words(self, error: SqlError) -> str:
        text = str(error)
        for index in reversed(range(len(self._operands))):
            text = text.replace(operand_name(index), self._operands[index].name)
        return text


def _column_type(type_: InputType) -> Origin | Family:
    if isinstance(type_, Origin):
        return type_
    if pa.types.is_integer(type_) or pa.types.is_floating(type_) or pa.types.is_decimal(type_):
        return Family.NUMBER
    if pa.types.is_timestamp(type_) or pa.types.is_date(type_) or pa.types.is_time(type_):
        return Family.TIME
    return Family.BOOLEAN if pa.types.is_boolean(type_) else Family.OTHER


def _groups(reads: Sequence[Read]) -> list[_Group]:
    """Each combination of the operands' forms that occurs, with its rows. None is all of them."""
    groups: list[_Group] = [((), None)]
    for found in reads:
        if found.forms is None:
            groups = [((*earlier, *found.arrays), rows) for earlier, rows in groups]
            continue
        finer: list[_Group] = []
        for earlier, rows in groups:
            of_rows = found.forms if rows is None else found.forms[rows]
            for form in (forms.MISSING, *found.arrays):
                chosen = np.flatnonzero(of_rows == form)
                if len(chosen):
                    finer.append(((*earlier, form), chosen if rows is None else rows[chosen]))
        groups = finer
    return groups


def _as_rows(arrays: Sequence[pa.Array], count: int) -> pa.Table:
    arrays = arrays or [pa.nulls(count, pa.bool_())]  # else there would be no rows
    return pa.Table.from_arrays(arrays, [operand_name(index) for index in range(len(arrays))])


def _refuse_ambiguous(name: str, column: Column) -> None:
    """Such a value is no fault of its record, which must not be set aside for it."""
    rows = np.flatnonzero(column.recognised.forms == forms.AMBIGUOUS)
    if len(rows):
        value = shown(column.values, int(rows[0]))
        raise InputError(f"{value!r} in the column {name!r} {mark_advice(value)}")


def _why_misfit(reading: Reading, value: str) -> str:
    cause = f"is not {reading.value}; try() around its use makes such a value null"
    if reading is Reading.TIME:
        return f"{cause}, and strptime() or to_timestamp() reads other layouts"
    if reading is Reading.BOOLEAN:
        return cause
    return mark_advice(value) or f"{cause}, and ::varchar keeps the column as text"


def _shown_value(column: Column, row: int) -> str:
    value = column.values[row : row + 1]
    if value.null_count:
        return "NULL"
    if column.origin:
        return repr(shown(value, 0))
    in_brackets = value.to_string(top_level_indent=0, skip_new_lines=True)
    return in_brackets[1:-1][:80]
