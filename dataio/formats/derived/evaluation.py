"""Applies expressions to the columns of a batch, and spells what they give."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.algorithms.arrays import Mask, Positions
from freqbeam.dataio.expressions.expressions import Expression
from freqbeam.dataio.expressions.formula import Evaluated, Formula, Part, formula_for
from freqbeam.dataio.expressions.readings import Column
from freqbeam.dataio.formats.common.reader import SpelledColumn
from freqbeam.dataio.keys.lists import as_lists, offsets_of
from freqbeam.dataio.keys.nested import canonicalise_any, without_trailing_zeros
from freqbeam.dataio.keys.spelling import canonicalise, plain
from freqbeam.dataio.model.batch import Kind, common_kind
from freqbeam.dataio.values.recognition import as_mask

Columns = Mapping[str, Column]


class Verdict(NamedTuple):
    """Which rows the conditions leave in, and for which of those one could not be evaluated."""

    kept: Mask
    faults: dict[int, str]


def judge(conditions: Sequence[Expression], columns: Columns, candidates: Mask) -> Verdict:
    """A row that one condition rejects is no fault of another's, whatever their order."""
    kept = candidates
    faults: dict[int, str] = {}
    for condition in conditions:
        if not kept.any():
            break
        run = _Run(condition, columns, kept)
        holds = np.zeros(run.count, np.bool_)
        for rows, values in run.evaluated.parts:
            holds[slice(None) if rows is None else rows] = as_mask(values.cast(pa.bool_()))
        holds[list(run.evaluated.faults)] = True
        kept = holds if run.places is None else kept & holds.take(run.places)
        faults = run.faults() | faults
    return Verdict(kept, {row: cause for row, cause in faults.items() if kept[row]})


def define(
    expression: Expression, columns: Columns, wanted: Mask, *, as_items: bool
) -> tuple[SpelledColumn, dict[int, str]]:
    """A defined column, which has values in the wanted rows, and why it lacks any of those.

    With `as_items`, its values are lists, and each of their items is spelled.
    """
    if not wanted.any():
        return (_nothing(len(wanted), as_items), Kind.NULL), {}
    run = _Run(expression, columns, wanted)
    parts = run.evaluated.parts
    spelled = [_spell(values, run.formula, as_items) for _, values in parts]
    kind = common_kind(kind for _, kind in spelled)
    if len(parts) == 1 and parts[0].rows is None:
        values = spelled[0][0]
    else:
        arrays = [_nothing(1, as_items), *(array for array, _ in spelled)]
        values = pa.concat_arrays(arrays).take(_places_in(parts, run.count))
    if run.places is not None:
        values = _spread(values, run.places)
    return (values, kind), run.faults()


def _places_in(parts: Sequence[Part], count: int) -> Positions:
    """Where each row's value is among those of all the parts, from 1. It is 0 if it has none."""
    places = np.zeros(count, np.int64)
    start = 1
    for rows, values in parts:
        places[slice(None) if rows is None else rows] = np.arange(start, start + len(values))
        start += len(values)
    return places


class _Run:
    """One expression, evaluated for the wanted rows of a batch.

    Attributes:
      count: how many values were computed. Those of one dictionary are computed once each.
      places: for each wanted row, which of those is its value. None if that is the row's number.
    """

    def __init__(self, expression: Expression, columns: Columns, wanted: Mask) -> None:
        inputs = {name: columns[name] for name in expression.inputs}
        self._wanted = wanted
        self.places: Positions | None = None
        self.count = int(np.count_nonzero(wanted))
        if len(inputs) == 1 and _has_few_values(columns[expression.inputs[0]], self.count):
            (name,) = inputs
            inputs[name], self.places = _distinct(inputs[name], wanted)
            self.count = len(inputs[name].values)
        else:
            inputs = {name: _rows_of(column, wanted) for name, column in inputs.items()}
            if self.count < len(wanted):
                self.places = np.maximum(np.cumsum(wanted) - 1, 0)
        self.formula = formula_for(expression, tuple(one.type for one in inputs.values()))
        self.evaluated: Evaluated = self.formula.evaluate(inputs, self.count)

    def faults(self) -> dict[int, str]:
        """By the row of the batch."""
        faults = self.evaluated.faults
        if not faults or self.places is None:
            return faults
        rows = np.flatnonzero(np.isin(self.places, list(faults)) & self._wanted)
        return {row: faults[self.places[row]] for row in rows.tolist()}


def _has_few_values(column: Column, count: int) -> bool:
    return pa.types.is_dictionary(column.values.type) and len(column.values.dictionary) < count


def _distinct(column: Column, wanted: Mask) -> tuple[Column, Positions]:
    """The values of a dictionary that the wanted rows use, and each row's place among them."""
    dictionary = column.values.dictionary
    values = pa.concat_arrays([dictionary, pa.nulls(1, dictionary.type)])
    indices = column.values.indices.cast(pa.int64()).fill_null(len(dictionary)).to_numpy()
    is_used = np.zeros(len(values), np.bool_)
    is_used[indices[wanted]] = True
    places = np.maximum(np.cumsum(is_used) - 1, 0).take(indices)
    return dataclasses.replace(column, values=values.filter(pa.array(is_used))), places


def _rows_of(column: Column, wanted: Mask) -> Column:
    values = column.values if wanted.all() else column.values.filter(pa.array(wanted))
    return dataclasses.replace(column, values=plain(values))


def _spread(values: pa.Array, places: Positions) -> pa.Array:
    """`values.take(places)`, as a dictionary where it can be, so that no bytes are copied."""
    if values.null_count or not pa.types.is_binary(values.type):
        return values.take(places)
    return pa.DictionaryArray.from_arrays(places.astype(np.int32), values)


def _nothing(count: int, as_items: bool) -> pa.Array:
    if as_items:
        return as_lists(np.zeros(count + 1), pa.array([], pa.binary()))
    return pa.nulls(count, pa.binary())


def _spell(values: pa.Array, formula: Formula, as_items: bool) -> SpelledColumn:
    if as_items:
        items, kind = _spell(values.flatten(), formula, as_items=False)
        return as_lists(offsets_of(values), items), kind
    is_fraction = pa.types.is_floating(values.type) or pa.types.is_decimal(values.type)
    if is_fraction and formula.follows_numbers:
        return _spell_shortest(values)
    spelled, kind = canonicalise_any(values)
    if spelled.null_count == len(spelled):
        kind = Kind.NULL
    return plain(spelled), kind


def _spell_shortest(numbers: pa.Array) -> SpelledColumn:
    """`2 * price` is the key 24, whether the file says 12 or 12.0."""
    floats = numbers.cast(pa.float64(), safe=False)
    is_whole = pc.and_(pc.equal(pc.floor(numbers), numbers), pc.less(pc.abs(floats), 2.0**63))
    integers, _ = canonicalise(pc.if_else(is_whole, numbers, None).cast(pa.int64(), safe=False))
    if not is_whole.false_count:
        return integers, Kind.INTEGER
    spelled, _ = canonicalise(numbers)
    return pc.coalesce(integers, without_trailing_zeros(spelled)), Kind.TEXT
