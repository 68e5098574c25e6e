"""Adds up *families*: a record, its *head*, with all the records that went for being near it.

Only the head's own block knows whether the head went too, so the sums are made by that block.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from freqbeam.algorithms.arrays import Integers, Positions
from freqbeam.algorithms.encoding import structs
from freqbeam.algorithms.encoding.packing import PackedSmall, PackedSorted
from freqbeam.algorithms.errors import AccountingError
from freqbeam.transforms.engine.audit.near_figures import Family, LargestFamilies, NearChecks
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import Emitted, Step, output_types
from freqbeam.transforms.engine.matches.places import INPUT, decode_places, encode_places
from freqbeam.transforms.engine.near.search import received

_HEADS, _MEMBERS, _GONE = range(3)


class _Message(NamedTuple):
    """Some rows of one block, with their encoded places, or the packed numbers of their members."""

    kind: int
    rows: PackedSorted
    about: bytes = b""


def heads_message(rows: Positions, places: pa.Table) -> bytes:
    """A block's own records that may be heads, since their sketches were asked for."""
    return _message(_HEADS, rows, encode_places(places))


def members_message(heads: Positions, members: Integers) -> bytes:
    """How many records of one block went for each of these rows of another."""
    return _message(_MEMBERS, heads, structs.pack(PackedSmall.of(members.view(np.uint64))))


def gone_message(rows: Positions) -> bytes:
    """A block's own records that went for being near."""
    return _message(_GONE, rows)


def _message(kind: int, rows: Positions, about: bytes = b"") -> bytes:
    return structs.pack(_Message(kind, PackedSorted.of(rows.view(np.uint64)), about))


class SumFamilies(Step):
    """Finds the largest families whose heads are in one block."""

    outputs = output_types(tally=Tally)

    def __init__(self, limit: int) -> None:
        self._limit = limit

    def process(self, group: tuple[int, Iterable[bytes]]) -> Emitted:
        block, bodies = group
        tally = Tally()
        by_kind: dict[int, list[_Message]] = {_HEADS: [], _MEMBERS: [], _GONE: []}
        for body in received(bodies, tally):
            message = structs.unpack(_Message, body)
            by_kind[message.kind].append(message)
        if by_kind[_MEMBERS]:
            if len(by_kind[_HEADS]) != 1:
                raise AccountingError.because("the records that a block sketched were not listed")
            self._add_up(block, by_kind, tally)
        yield tally.tagged()

    def _add_up(self, block: int, by_kind: dict[int, list[_Message]], tally: Tally) -> None:
        (heads,) = by_kind[_HEADS]
        rows = heads.rows.unpack()
        sizes = np.zeros(len(rows), np.uint64)
        for members in by_kind[_MEMBERS]:
            counts = structs.unpack(PackedSmall, members.about).unpack()
            sizes[rows.searchsorted(members.rows.unpack())] += counts
        tally.add(NearChecks(in_families=int(sizes.sum())), INPUT)
        for gone in by_kind[_GONE]:
            went = sizes[np.isin(rows, gone.rows.unpack())]
            tally.add(NearChecks(match_went=int(went.sum())), INPUT)

        places = decode_places(heads.about)
        largest = np.argsort(~sizes, stable=True)[: self._limit]
        families = [
            Family(int(sizes[at]), block, int(rows[at]), encode_places(places.take([at])))
            for at in largest
            if sizes[at]
        ]
        tally.add(LargestFamilies(self._limit, families))
