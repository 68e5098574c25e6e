"""Whole arrays and objects as keys, spelled as `keys.nested` spells Arrow's lists and structs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.algorithms.arrays import Bytes, Mask, Offsets, Positions
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.algorithms.kernels.memory import copy
from freqbeam.dataio.formats.json.containers import Members, members
from freqbeam.dataio.formats.json.tokens import (
    BACKSLASH,
    CLOSE_ARRAY,
    CLOSE_OBJECT,
    COLON,
    COMMA,
    OBJECT,
    OPEN_ARRAY,
    OPEN_OBJECT,
)
from freqbeam.dataio.formats.text.spans import QUOTE, find
from freqbeam.dataio.keys.gather import ABSENT, gather
from freqbeam.dataio.keys.lists import ITEMS
from freqbeam.dataio.keys.nested import joined, quoted, without_trailing_zeros
from freqbeam.dataio.keys.spelling import to_key_buffer

_Texts = tuple[Bytes, Offsets]
_NULL = np.frombuffer(b"null", np.uint8)
_MOST_PUNCTUATION = len(",:null")  # for one member


class _Level(NamedTuple):
    """The values at one depth, while the containers among them wait for their members.

    Attributes:
      scalars: the spellings of the values, with null for a container.
      is_object: of each container.
      inside: the containers' members, which are the values at the next depth.
    """

    scalars: pa.Array
    is_container: Mask
    is_object: Mask
    inside: Members


class Excepted(NamedTuple):
    """The nested fields to leave out of a spelling.

    Attributes:
      has: which of some dotted names, such as `meta.at` and `items[].at`, are among them.
      depth: how many containers lie around the deepest, not counting the record.
      names: the dotted name of each of the values that are being spelled.
    """

    has: Callable[[pa.Array], Mask]
    depth: int
    names: pa.Array

    def applied(
        self, data: Bytes, is_container: Mask, found: Members
    ) -> tuple[Members, "Excepted"]:
        """The members that stay, of the containers among the values, and the same for those."""
        own = gather(data, found.name_starts, found.name_ends)
        outer = self.names.view(pa.binary()).filter(is_container).take(found.parents)
        names = joined(outer, joined(b".", own).fill_null(ITEMS.encode())).view(pa.string())
        stays = ~self.has(names)
        return found.where(stays), Excepted(self.has, self.depth - 1, names.filter(stays))


def spell_values(
    data: Bytes,
    starts: Positions,
    ends: Positions,
    limits: Positions,
    excepted: Excepted | None = None,
) -> pa.Array:
    """The spellings of values that the scanner found, containers among them."""
    levels = []  # not by recursion, since JSON may nest more deeply than Python
    values = gather(data, starts, np.maximum(ends, ABSENT))
    while ends.min(initial=0) < ABSENT:
        is_container = ends < ABSENT
        found = members(data, starts[is_container], limits[is_container])
        if excepted and excepted.depth:
            found, excepted = excepted.applied(data, is_container, found)
        levels.append(_Level(values, is_container, ends[is_container] == OBJECT, found))
        starts = found.starts
        ends = found.ends
        limits = found.stops
        values = _scalars(data, found)
    for level in reversed(levels):
        containers = _enclose(data, level.is_object, level.inside, values)
        values = _with(level.scalars, level.is_container, containers)
    return values


def spell_records(
    data: Bytes,
    found: Members,
    count: int,
    respell: Callable[[pa.Array], pa.Array],
    excepted: Excepted | None = None,
) -> pa.Array:
    """`count` objects from their members, each of which is spelled as a key column would be."""
    values = respell(spell_values(data, found.starts, found.ends, found.stops, excepted))
    return _enclose(data, np.ones(count, np.bool_), found, values)


def _scalars(data: Bytes, found: Members) -> pa.Array:
    """The values of members, with null for a container. Numbers lose their trailing zeros."""
    values = gather(data, found.starts, np.maximum(found.ends, ABSENT))
    is_bare = found.ends == found.stops  # a string has a quote between the two
    if is_bare.any():
        values = _with(values, is_bare, without_trailing_zeros(values.filter(is_bare)))
    return values


def _with(values: pa.Array, chosen: Mask, others: pa.Array) -> pa.Array:
    return pc.replace_with_mask(values, pa.array(chosen), others)


def _enclose(data: Bytes, is_object: Mask, found: Members, values: pa.Array) -> pa.Array:
    """The spellings of containers, from their members and those members' spellings."""
    labels, label_of = _sorted_labels(gather(data, found.name_starts, found.name_ends))
    order = np.argsort(found.parents * len(labels) + label_of, stable=True)
    firsts = np.searchsorted(found.parents, np.arange(len(is_object) + 1))
    names = to_key_buffer([labels])
    texts = to_key_buffer([values])

    of_members = np.diff(names.offsets)[label_of].sum() + _MOST_PUNCTUATION * len(order)
    out = np.empty(2 * len(texts.data) + of_members + 2 * len(is_object), np.uint8)
    offsets = np.zeros(len(is_object) + 1, np.int64)
    _write_containers(
        is_object,
        firsts,
        order,
        label_of,
        (names.data, names.offsets),
        found.ends,
        (texts.data, texts.offsets),
        (out, offsets),
    )
    return gather(out, offsets[:-1], offsets[1:])


def _sorted_labels(names: pa.Array) -> tuple[pa.Array, Positions]:
    """The distinct names in quotes and in order, and which each member has. An item has any."""
    encoded = names.fill_null(b"").dictionary_encode()
    labels = quoted(encoded.dictionary)
    order = pc.sort_indices(labels).to_numpy()
    return labels.take(order), np.argsort(order)[encoded.indices.to_numpy()]


@kernel
def _write_containers(
    is_object: Mask,
    firsts: Offsets,
    order: Positions,
    label_of: Positions,
    labels: _Texts,
    ends: Positions,
    values: _Texts,
    spelled: _Texts,
) -> None:
    """Container i has the members `order[firsts[i]:firsts[i + 1]]`. `ends` tells their types."""
    out, offsets = spelled
    at = 0
    for container in range(len(is_object)):
        has_names = is_object[container]
        out[at] = OPEN_OBJECT if has_names else OPEN_ARRAY
        at += 1
        stop = firsts[container + 1]
        for place in range(firsts[container], stop):
            member = order[place]
            is_replaced = place + 1 < stop and label_of[order[place + 1]] == label_of[member]
            if has_names and (is_replaced or ends[member] == ABSENT):
                continue
            if at > offsets[container] + 1:
                out[at] = COMMA
                at += 1
            if has_names:
                at = _put(labels, label_of[member], out, at)
                out[at] = COLON
                at += 1
            if ends[member] == ABSENT:
                copy(out, at, _NULL, 0, len(_NULL))
                at += len(_NULL)
            elif ends[member] < ABSENT:
                at = _put(values, member, out, at)
            else:
                at = _put_quoted(values, member, out, at)
        out[at] = CLOSE_OBJECT if has_names else CLOSE_ARRAY
        at += 1
        offsets[container + 1] = at


@helper
def _put(texts: _Texts, index: int, out: Bytes, at: int) -> int:
    data, offsets = texts
    size = offsets[index + 1] - offsets[index]
    copy(out, at, data, offsets[index], size)
    return at + size


@helper
def _put_quoted(texts: _Texts, index: int, out: Bytes, at: int) -> int:
    """Writes what `quoted` makes of one text."""
    data, offsets = texts
    start = offsets[index]
    end = offsets[index + 1]
    out[at] = QUOTE
    at += 1
    while True:
        special = find(data, start, end, QUOTE, BACKSLASH, BACKSLASH)
        copy(out, at, data, start, special - start)
        at += special - start
        if special == end:
            out[at] = QUOTE
            return at + 1
        out[at] = BACKSLASH
        out[at + 1] = data[special]
        at += 2
        start = special + 1
