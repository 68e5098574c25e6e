"""Which unit each key came from, where a unit can give several keys or none."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from freqbeam.algorithms.arrays import Integers, Positions
from freqbeam.algorithms.keys.rules import KeyRules
from freqbeam.dataio.keys.lists import is_lists, rows_of_items
from freqbeam.dataio.model.batch import Batch


class UnitPlaces(NamedTuple):
    """The units of a batch of records, in order.

    Attributes:
      records: per unit, the position of its record.
      of_keys: per key, the position of its unit.
    """

    records: Positions
    of_keys: Positions

    def numbers(self, units: Positions) -> Integers:
        """How many units of its own record come before each of these."""
        return units - self.records.searchsorted(self.records[units])


def unit_places(last: Batch, origins: Positions, rules: KeyRules) -> UnitPlaces:
    """The units behind a run of batches, from its last batch and the record of each of its keys.

    Batches do not say which unit gave a key, since few jobs ask. So the values are cut again.
    """
    if rules.cutting == "unit" or last.cut is None:  # each key is one unit
        return UnitPlaces(origins, np.arange(len(origins)))
    from freqbeam.dataio.keys.extraction import keys_of_units  # it loads LLVM

    values: pa.Array = last.cut.values
    units, batches = keys_of_units(values.flatten() if is_lists(values) else values, rules)
    records = rows_of_items(values)[units.rows] if is_lists(values) else units.rows
    return UnitPlaces(records, np.concatenate([found.rows for found in batches]))


def unit_numbers(
    last: Batch, origins: Positions, keys: Positions, rules: KeyRules
) -> Integers | None:
    """For some keys of such a run, the number of their unit in its record, if there are units."""
    if not rules.unit:
        return None
    places = unit_places(last, origins, rules)
    return places.numbers(places.of_keys[keys])
