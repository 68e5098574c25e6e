"""The items of JSON arrays as a key column. The scanner goes down one level of arrays at a time."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from freqbeam.algorithms.arrays import Bytes, Integers, Mask, Offsets, Positions
from freqbeam.dataio.formats.json import scanner
from freqbeam.dataio.formats.json.containers import members
from freqbeam.dataio.formats.json.scanner import READ, Wanted
from freqbeam.dataio.formats.json.tokens import ARRAY, OBJECT
from freqbeam.dataio.keys.gather import ABSENT, gather
from freqbeam.dataio.keys.lists import ITEMS, as_lists
from freqbeam.dataio.model.batch import Kind


class Items(NamedTuple):
    """The items of each line, with the outcome of its scan and whether it lacks the field."""

    outcomes: Integers
    lists: pa.Array
    kind: Kind
    absent: Mask
    faults: dict[int, str]


class _Values(NamedTuple):
    """JSON values, each with its line, its span as the scanner gives it, and a limit to its end."""

    rows: Positions
    starts: Positions
    ends: Positions
    limits: Positions

    def where(self, chosen: Mask) -> "_Values":
        return _Values(*(array[chosen] for array in self))


def container_faults(name: str, rows: Positions, ends: Positions) -> dict[int, str]:
    """Why the rows in which a field's value is an array or an object cannot be counted."""
    causes = {
        ARRAY: f"{name!r} holds an array; count its items, as in `key={name + ITEMS!r}`",
        OBJECT: f"{name!r} holds an object; name a field of it, as in `key={name + '.NAME'!r}`",
    }
    return {row: cause for end, cause in causes.items() for row in rows[ends == end].tolist()}


def scan_items(data: Bytes, bounds: Offsets, line_ends: Positions, wanted: Wanted) -> Items:
    """Each line's items under a name such as `orders[].sku`, which has a step for each list."""
    path, *steps = wanted.name.split(ITEMS)
    spellings = wanted.spelling.split(ITEMS) if wanted.spelling else [None] * (len(steps) + 1)
    outer = Wanted(path, spellings[0])
    outcomes, (field,) = scanner.scan(data, bounds, line_ends, [outer])
    lines = np.arange(len(line_ends))
    values = _Values(lines, field.starts, field.ends, line_ends).where(outcomes == READ)
    absent = field.absent
    kind = field.kind
    faults: dict[int, str] = {}

    def refuse(wrong: Mask, cause: str) -> None:
        faults.update(dict.fromkeys(values.rows[wrong & (values.ends != ABSENT)].tolist(), cause))

    for step, spelling in zip(steps, spellings[1:], strict=True):
        refuse(values.ends != ARRAY, f"{path!r} is not an array")
        arrays = values.where(values.ends == ARRAY)
        found = members(data, arrays.starts, arrays.limits)
        values = _Values(arrays.rows[found.parents], found.starts, found.ends, found.stops)
        path += ITEMS
        kind = found.kind
        if step:
            is_object = values.ends == OBJECT
            refuse(~is_object, f"{path!r} is not an object")
            objects = values.where(is_object)
            inner = Wanted(step[1:], spelling[1:] if spelling else spelling)  # less their dots
            _, (field,) = scanner.scan(data, objects.starts, objects.limits, [inner])
            values.ends[:] = ABSENT
            values.starts[is_object] = field.starts
            values.ends[is_object] = field.ends
            absent = np.ones_like(absent)
            absent[objects.rows[~field.absent]] = False
            path += step
            kind = field.kind
    faults |= container_faults(path, values.rows, values.ends)
    items = gather(data, values.starts, np.maximum(values.ends, ABSENT))
    offsets = np.searchsorted(values.rows, np.arange(len(lines) + 1))
    return Items(outcomes, as_lists(offsets, items), kind, absent, faults)
