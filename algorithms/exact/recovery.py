"""Sparse recovery of Δ with an invertible Bloom lookup table, where the paper enumerates.

"Table" in this file means that *recovery table*, and never the stored histogram.
Each id is added to one slot in each of five sections. A slot holds Σw, Σw·high, Σw·low and
Σw·check(id). A slot with one id left gives that id away, and removing it frees others.
"""

from collections.abc import Sequence

import numpy as np

from freqbeam.algorithms.arrays import Integers, Mask, Word, Words
from freqbeam.algorithms.cost.sizing import RECOVERY_SECTIONS as _SECTIONS
from freqbeam.algorithms.encoding import wire
from freqbeam.algorithms.exact.discrepancy import Discrepancy, read_signed, signed_bytes
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.algorithms.kernels.field import (
    LARGE_PRIME,
    add_four,
    check_hash,
    invert,
    multiply,
    residue,
)
from freqbeam.algorithms.kernels.memory import address
from freqbeam.algorithms.kernels.words import ZERO, i64, scale, u64

_BYTES_PER_SLOT = 26
_BYTES_PER_ID = 17  # as they are sent
_SLOT_BYTES = 32
_P = u64(LARGE_PRIME)
_WRAP = u64(2**64 - LARGE_PRIME)


def encode(delta: Discrepancy, slots: int) -> bytes:
    """A block's share of a table: the slots or, if that is smaller, the weighted ids themselves."""
    if len(delta) * _BYTES_PER_ID < slots * _BYTES_PER_SLOT:
        return wire.numbers(slots, True) + delta.to_bytes()
    table = np.zeros((slots, 4), np.uint64)
    _insert_all(table, *delta.columns)
    return _dense(table)


def merge(shares: Sequence[bytes]) -> bytes:
    """Several shares of one table as one."""
    cursors = [wire.Cursor(share) for share in shares]
    slots = [cursor.number() for cursor in cursors]
    are_sparse = [cursor.number() for cursor in cursors]
    if all(are_sparse):
        return encode(Discrepancy.total(map(Discrepancy.read, cursors)), slots[0])
    return _dense(_table(shares))


def decode(shares: Sequence[bytes]) -> Discrepancy | None:
    """The non-zeros behind a table, or None unless peeling them leaves every slot at zero."""
    slots = _table(shares)
    high = np.empty(len(slots), np.uint64)
    low = np.empty(len(slots), np.uint64)
    weight = np.empty(len(slots), np.int64)
    found = _peel(slots, np.ones(len(slots), np.bool_), high, low, weight)
    if slots.any():
        return None
    return Discrepancy.total([Discrepancy(high, low, weight)[:found]])


def _dense(table: Words) -> bytes:
    """A share that holds every slot."""
    weights = table[:, 0] + _WRAP * (table[:, 0] > _P >> u64(1))  # small, once they are signed
    header = wire.numbers(len(table), False)
    return header + signed_bytes(weights.view(np.int64)) + table[:, 1:].tobytes()


def _table(shares: Sequence[bytes]) -> Words:
    """The slots of the sum of some shares."""
    table = np.zeros((wire.Cursor(shares[0]).number(), 4), np.uint64)
    for cursor in map(wire.Cursor, shares):
        slots = cursor.number()
        is_sparse = cursor.number()
        if is_sparse:
            _insert_all(table, *Discrepancy.read(cursor).columns)
        else:
            weights = read_signed(cursor, slots)
            sums = np.frombuffer(cursor.take(24 * slots), np.uint64).reshape(slots, 3)
            _add_slots(table, weights, sums)
    return table


@kernel
def _add_slots(slots: Words, weights: Integers, sums: Words) -> None:
    for slot in range(len(slots)):
        terms = residue(weights[slot]), sums[slot, 0], sums[slot, 1], sums[slot, 2]
        add_four(address(slots, _SLOT_BYTES * slot), terms)


@helper
def _slot(check: Word, section: int, size: int) -> int:
    spread = check * (u64(0x9E3779B97F4A7C15) + u64(section) * u64(0xD1B54A32D192ED02))
    return section * size + scale((spread ^ (spread >> 32)) * u64(0xBF58476D1CE4E5B9), size)


@helper
def _insert(slots: Words, high: Word, low: Word, weight: Word) -> None:
    check = check_hash(high, low, ZERO)
    size = len(slots) // _SECTIONS
    terms = (weight, multiply(weight, high), multiply(weight, low), multiply(weight, check))
    for section in range(_SECTIONS):
        add_four(address(slots, _SLOT_BYTES * _slot(check, section, size)), terms)


@kernel
def _insert_all(slots: Words, high: Words, low: Words, weight: Integers) -> None:
    for index in range(len(weight)):
        _insert(slots, high[index], low[index], residue(weight[index]))


@kernel
def _peel(slots: Words, changed: Mask, high: Words, low: Words, weight: Integers) -> int:
    """Takes out each id that is alone in a slot, until there is none. Returns their number."""
    found = 0
    found_before = -1
    while found > found_before:
        found_before = found
        for slot in range(len(slots)):
            total = slots[slot, 0]
            if not changed[slot] or total == ZERO or found == len(weight):
                continue
            changed[slot] = False
            inverse = invert(total)
            high[found] = multiply(slots[slot, 1], inverse)
            low[found] = multiply(slots[slot, 2], inverse)
            check = check_hash(high[found], low[found], ZERO)
            if multiply(total, check) == slots[slot, 3]:
                weight[found] = i64(total) if total <= _P >> 1 else -i64(_P - total)
                _insert(slots, high[found], low[found], _P - total)
                for section in range(_SECTIONS):
                    changed[_slot(check, section, len(slots) // _SECTIONS)] = True
                found += 1
    return found
