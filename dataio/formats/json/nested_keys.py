"""Whole arrays and objects as keys, spelled as `keys.nested` spells Arrow's lists and structs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.algorithms.arrays import Bytes, Mask, Positions
from freqbeam.dataio.formats.json.containers import Members, members
from freqbeam.dataio.formats.json.tokens import OBJECT
from freqbeam.dataio.keys.gather import ABSENT, gather
from freqbeam.dataio.keys.lists import as_lists
from freqbeam.dataio.keys.nested import joined, quoted, without_trailing_zeros


class _Level(NamedTuple):
    """The values at one depth, while the containers among them wait for their members.

    Attributes:
      scalars: the spellings of the values, with null for a container.
      is_object: of each container.
      parents: for each member at the next depth, its container.
      names: those members' quoted names, which are null in an array.
    """

    scalars: pa.Array
    is_container: Mask
    is_object: Mask
    parents: Positions
    names: pa.Array


def spell_values(data: Bytes, starts: Positions, ends: Positions, limits: Positions) -> pa.Array:
    """The spellings of values that the scanner found, containers among them."""
    levels = []  # not by recursion, since JSON may nest more deeply than Python
    values = gather(data, starts, np.maximum(ends, ABSENT))
    while ends.min(initial=0) < ABSENT:
        is_container = ends < ABSENT
        is_object = ends[is_container] == OBJECT
        found = members(data, starts[is_container], limits[is_container])
        names = quoted(gather(data, found.name_starts, found.name_ends))
        levels.append(_Level(values, is_container, is_object, found.parents.copy(), names))
        starts = found.starts
        ends = found.ends
        limits = found.stops
        values = _scalars(data, found)
    for level in reversed(levels):
        containers = _enclose(level.is_object, level.parents, level.names, values)
        values = _with(level.scalars, level.is_container, containers)
    return values


def spell_records(
    data: Bytes, found: Members, count: int, respell: Callable[[pa.Array], pa.Array]
) -> pa.Array:
    """`count` objects from their members, each of which is spelled as a key column would be."""
    values = respell(spell_values(data, found.starts, found.ends, found.stops))
    values = pc.if_else(found.ends < ABSENT, values, quoted(values))
    names = quoted(gather(data, found.name_starts, found.name_ends))
    return _enclose(np.ones(count, np.bool_), found.parents, names, values)


def _scalars(data: Bytes, found: Members) -> pa.Array:
    """The values as they stand inside another, with null for a container."""
    values = gather(data, found.starts, np.maximum(found.ends, ABSENT))
    is_bare = found.ends == found.stops  # a string has a quote between the two
    if is_bare.any():
        values = _with(values, is_bare, without_trailing_zeros(values.filter(is_bare)))
    return quoted(values)


def _enclose(is_object: Mask, parents: Positions, names: pa.Array, values: pa.Array) -> pa.Array:
    """The spellings of containers, from those of their members."""
    if names.null_count < len(names):
        by = [("parent", "ascending"), ("name", "ascending")]
        order = pc.sort_indices(pa.record_batch({"parent": parents, "name": names}), by)  # stable
        names = names.take(order)
        values = values.take(order)
        is_same_name = pc.equal(names[:-1], names[1:]).fill_null(False).to_numpy(False)
        is_replaced = np.append(is_same_name & (parents[:-1] == parents[1:]), False)
        values = pc.if_else(names.is_null(), values.fill_null(b"null"), joined(names, b":", values))
        kept = ~is_replaced & values.is_valid().to_numpy(False)
        parents = parents[kept]
        values = values.filter(kept)
    offsets = np.searchsorted(parents, np.arange(len(is_object) + 1))
    inside = pc.binary_join(as_lists(offsets, values.fill_null(b"null")), b",")
    return joined(pc.if_else(is_object, b"{", b"["), inside, pc.if_else(is_object, b"}", b"]"))


def _with(values: pa.Array, chosen: Mask, others: pa.Array) -> pa.Array:
    return pc.replace_with_mask(values, pa.array(chosen), others)
