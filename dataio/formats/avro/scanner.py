"""Runs an Avro program over decompressed blocks. No damage can make it read out of bounds."""

from typing import NamedTuple

import numpy as np

from freqbeam.algorithms.arrays import Bytes, Integers, Offsets, Positions
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.algorithms.kernels.words import i64
from freqbeam.dataio.formats.avro.container import MOST_EMPTY_VALUES
from freqbeam.dataio.formats.avro.program import NO_SLOT, Op, Program
from freqbeam.dataio.keys.gather import ABSENT

MAX_DEPTH = 1000
_MANY = 1 << 60
READ, DAMAGED, TOO_DEEP, TOO_MANY_ITEMS = range(4)


class Scanned(NamedTuple):
    """What a scan found in some records, up to the first that failed.

    Attributes:
      outcome: READ, or why one failed.
      bounds: of the records.
      spans: for each leaf, the starts and ends of its values: one for each record, or for each
        item of the wanted list. A number is held in place of its start.
      item_offsets: how many such items come before each record, and before the end.
      passed_over: how many items that take no bytes were not walked, up to a limit far above
        `MOST_EMPTY_VALUES`.
    """

    outcome: int
    bounds: Offsets
    spans: list[tuple[Positions, Positions]]
    item_offsets: Offsets
    passed_over: int


def scan(program: Program, data: Bytes, at: int, count: int) -> Scanned:
    """`count` records from the index `at` on."""
    most_items = len(data) - at + MOST_EMPTY_VALUES
    bounds, offsets = np.zeros((2, count + 1), np.int64)
    stack = np.empty((MAX_DEPTH, 2), np.int64)
    room = count * (8 if program.has_list else 1)
    while True:
        starts = np.zeros((len(program.leaves), room), np.int64)
        ends = np.full((len(program.leaves), room), ABSENT, np.int64)
        found = bounds, offsets, starts, ends
        outcome, read, passed_over = _scan(program.code, data, at, stack, *found)
        if outcome != TOO_MANY_ITEMS or room >= most_items:
            break
        room = min(4 * room, most_items)
    sizes = (offsets[read] if leaf.is_listed else read for leaf in program.leaves)
    spans = [(starts[slot, :size], ends[slot, :size]) for slot, size in enumerate(sizes)]
    return Scanned(outcome, bounds[: read + 1], spans, offsets, passed_over)


@helper
def _number(data: Bytes, at: int) -> tuple[int, int]:
    """A zigzag varint and the index past it, which is -1 if there is none."""
    bits = 0
    shift = 0
    while 0 <= at < len(data) and shift < 64:
        byte = i64(data[at])
        bits |= (byte & 0x7F) << shift
        at += 1
        shift += 7
        if byte < 0x80:
            magnitude = (bits >> 1) & 0x7FFF_FFFF_FFFF_FFFF
            return magnitude ^ -(bits & 1), at
    return 0, -1


@helper
def _skip(data: Bytes, at: int, size: int) -> int:
    """The index past so many bytes, which is -1 if the data lacks them."""
    return at + size if at >= 0 and 0 <= size <= len(data) - at else -1


@kernel
def _scan(
    code: Integers,
    data: Bytes,
    at: int,
    stack: Integers,
    bounds: Offsets,
    item_offsets: Offsets,
    starts: Positions,
    ends: Positions,
) -> tuple[int, int, int]:
    """Runs the code once for each record. Gives the outcome, the records read and `passed_over`.

    `stack` holds where a CALL returns to, or a BLOCK's items left and where they began.
    """
    bounds[0] = at
    item = -1
    passed_over = 0
    for row in range(len(bounds) - 1):
        step = 0
        depth = 0
        while True:
            op = code[step, 0]
            argument = code[step, 1]
            slot = code[step, 2]
            listed = code[step, 3]
            step += 1
            value = at
            if op == Op.SIZED:
                size, first = _number(data, at)
                value = at if argument else first
                at = _skip(data, first, size)
            elif op == Op.NUMBER:
                value, at = _number(data, at)
            elif op == Op.RETURN:
                if depth == 0:
                    break
                depth -= 1
                step = stack[depth, 0]
            elif op == Op.UNION:
                branch, at = _number(data, at)
                if not 0 <= branch < argument:
                    return DAMAGED, row, passed_over
                step = code[step + branch, 1]
            elif op == Op.JUMP:
                step = argument
            elif op == Op.FIXED:
                at = _skip(data, at, argument)
            elif op == Op.ITEM:
                stack[depth - 1, 0] -= 1
                # Items that take no bytes need no walking, however many there are said to be.
                if stack[depth - 1, 0] == 0 or (stack[depth - 1, 1] == at and not listed):
                    passed_over = min(passed_over + min(stack[depth - 1, 0], _MANY), _MANY)
                    step = argument
                    depth -= 1
                else:
                    step = argument + 1
            elif op == Op.NEXT_ITEM:
                item += 1
                if item == starts.shape[1]:
                    return TOO_MANY_ITEMS, row, passed_over
            elif depth == len(stack):
                return TOO_DEEP, row, passed_over
            elif op == Op.CALL:
                stack[depth, 0] = step
                step = argument
                depth += 1
            else:  # Op.BLOCK
                items, at = _number(data, at)
                if items < 0:  # the block's size in bytes follows
                    items = -items
                    _, at = _number(data, at)
                if items < 0:
                    return DAMAGED, row, passed_over
                if items > 0:
                    stack[depth, 0] = items
                    stack[depth, 1] = at
                    depth += 1
                else:
                    step = argument
            if at < 0:
                return DAMAGED, row, passed_over
            if slot != NO_SLOT:
                index = item if listed else row
                starts[slot, index] = value
                ends[slot, index] = at
        bounds[row + 1] = at
        item_offsets[row + 1] = item + 1
    return READ, len(bounds) - 1, passed_over
