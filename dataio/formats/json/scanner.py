"""The compiled JSON scanner: checks each line in full, and notes where the wanted fields lie.

Arrow's parser is not used because it retypes numbers and refuses a field of mixed types.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from freqbeam.algorithms.arrays import Bytes, Integers, Mask, Offsets, Positions
from freqbeam.algorithms.kernels.compilation import helper, kernel
from freqbeam.algorithms.kernels.memory import copy
from freqbeam.algorithms.kernels.words import u64
from freqbeam.dataio.formats.json.template import MOST_SCALARS, new_template, note, read_by_template
from freqbeam.dataio.formats.json.tokens import (
    ARRAY,
    CLOSE_ARRAY,
    CLOSE_OBJECT,
    COLON,
    COMMA,
    DOT,
    LOWER_CASE,
    OBJECT,
    OPEN_ARRAY,
    OPEN_OBJECT,
    kind_of,
    scalar,
    skip_space,
    string,
)
from freqbeam.dataio.formats.text.spans import QUOTE
from freqbeam.dataio.keys.gather import ABSENT
from freqbeam.dataio.model.batch import Kind

MAX_DEPTH = 1000

# How the scan of a line ends. FOLLOWED is a sound object with the start of another after it.
READ, BLANK, INVALID, NOT_OBJECT, TOO_DEEP, FOLLOWED = range(6)
FAULTS = {
    INVALID: "not valid JSON",
    FOLLOWED: "not valid JSON, since a comma is missing",
    NOT_OBJECT: "not a JSON object",
    TOO_DEEP: f"nested more than {MAX_DEPTH} levels deep",
}

_NOT_SEEN = -1  # in place of the start of a value
_UNWANTED = -1  # in place of the length of a path that no wanted name begins with
_FIRST_CREDIT = 8  # how many more lines may fail to fit a template than do fit one
_A = ord("A")
_Z = ord("Z")


class Wanted(NamedTuple):
    """A field by the name that the user gave, and as the first records spell it, if they have it.

    If they spell it as the user did, only that spelling is the field. If not, the user's is
    preferred in each record, then theirs, then any other letter case.
    """

    name: str
    spelling: str | None


class Field(NamedTuple):
    """Where each line has a field's value. The end of a container is OBJECT or ARRAY."""

    starts: Positions
    ends: Positions
    kind: Kind
    absent: Mask
    other_case: Mask


def scan(
    data: Bytes, bounds: Offsets, line_ends: Positions, fields: Sequence[Wanted]
) -> tuple[Positions, list[Field]]:
    """Each line's outcome, and the fields. They are null in a line that was not READ."""
    count = len(fields)
    wanted, lengths = _spellings(fields)
    outcomes = np.empty_like(line_ends)
    starts = np.full((len(wanted), len(line_ends)), _NOT_SEEN, np.int64)
    ends = np.full_like(starts, ABSENT)
    types = np.zeros(starts.shape, np.uint8)
    path = np.empty(wanted.shape[1], np.uint8)
    stack = np.empty((MAX_DEPTH, 3), np.int64)
    scratch = path, stack, np.zeros_like(lengths), new_template()
    _scan(data, bounds, line_ends, wanted, lengths, *scratch, outcomes, starts, ends, types)
    if outcomes.any():
        ends[:, outcomes != READ] = ABSENT
    return outcomes, [
        _choose(field, starts[at::count], ends[at::count], types[at::count])
        for at, field in enumerate(fields)
    ]


def _spellings(fields: Sequence[Wanted]) -> tuple[Bytes, Positions]:
    """A row for each name to look for, and the names' lengths.

    First come all the user's spellings, then the file's, and then the file's in lower case.
    """
    given = [field.name.encode(errors="surrogatepass") for field in fields]
    seen = [(field.spelling or field.name).encode(errors="surrogatepass") for field in fields]
    names = given + seen + [name.lower() for name in seen]
    lengths = np.array([len(name) for name in names], np.int64)
    rows = np.zeros((len(names), lengths.max(initial=0) + 1), np.uint8)
    for row, name in zip(rows, names, strict=True):
        row[: len(name)] = list(name)
    return rows, lengths


def _choose(field: Wanted, starts: Positions, ends: Positions, types: Bytes) -> Field:
    """The field in the best of three spellings that a line has. The arrays have a row for each."""
    absent = starts[0] == _NOT_SEEN
    if field.spelling != field.name:
        for other in (1, 2):
            for found in (starts, ends, types):
                found[0, absent] = found[other, absent]
            absent = starts[0] == _NOT_SEEN
    other_case = absent & (starts[2] != _NOT_SEEN)
    return Field(starts[0], ends[0], kind_of(np.bitwise_or.reduce(types[0])), absent, other_case)


@helper
def _begins_with(path: Bytes, length: int, wanted: Bytes, slot: int) -> bool:
    """Whether a wanted name begins with the path. The last third match in any ASCII case."""
    lower = LOWER_CASE if 3 * slot >= 2 * len(wanted) else 0
    for at in range(length):
        letter = path[at]
        case_bit = lower if _A <= letter <= _Z else 0
        if letter | case_bit != wanted[slot, at]:
            return False
    return True


@helper
def _slot(path: Bytes, length: int, wanted: Bytes, lengths: Integers) -> int:
    """Which wanted name the path is, or -1."""
    for slot in range(len(lengths)):
        if lengths[slot] == length and _begins_with(path, length, wanted, slot):
            return slot
    return -1


@kernel
def _scan(
    data: Bytes,
    bounds: Offsets,
    line_ends: Positions,
    wanted: Bytes,
    lengths: Integers,
    path: Bytes,
    stack: Integers,
    routes: Integers,
    template: Integers,
    outcomes: Integers,
    starts: Positions,
    ends: Positions,
    types: Bytes,
) -> None:
    """Checks each line, and notes the last value of each wanted name.

    `path` spells the current member's dotted name, so `{"a": {"b": 1}}` is `{"a.b": 1}`. A route
    has a bit for the length of the path to each enclosing object. It tells those two apart when a
    second `a` replaces the first, and all that was in it. `routes` has that of each value found,
    and `stack` has each enclosing container's closing bracket, length of path and route.

    Each line that is scanned in full becomes the template for those after it. Templates are given
    up once they have failed more often than they have fitted.
    """
    has_template = False
    origin = 0  # where the template's line begins
    scalars = 0
    credit = _FIRST_CREDIT
    for row in range(len(line_ends)):
        end = line_ends[row]
        if has_template and credit > 0:
            if read_by_template(
                data, bounds[row], end, template, origin, scalars, starts, ends, types, row
            ):
                outcomes[row] = READ
                credit += 1
                continue
            credit -= 1
        at = skip_space(data, bounds[row], end)
        if at == end or data[u64(at)] != OPEN_OBJECT:
            outcomes[row] = BLANK if at == end else NOT_OBJECT
            continue
        has_template = True
        origin = bounds[row]
        scalars = 0
        outcome = INVALID
        depth = 1
        closer = CLOSE_OBJECT
        prefix = 0  # the length of the path to the current object, with its dot
        opened = True  # whether a bracket came last, so that no comma is due
        route = 0
        all_routes = 0
        at += 1
        while True:  # once for each member, element or closing bracket
            at = skip_space(data, at, end)
            if at == end:
                break
            if data[u64(at)] == closer:
                at += 1
                depth -= 1
                opened = False
                if depth == 0:
                    at = skip_space(data, at, end)
                    if at == end:
                        outcome = READ
                    elif data[u64(at)] == OPEN_OBJECT:
                        outcome = FOLLOWED
                    break
                closer = stack[depth, 0]
                prefix = stack[depth, 1]
                route = stack[depth, 2]
                continue
            if not opened:
                if data[u64(at)] != COMMA:
                    break
                at = skip_space(data, at + 1, end)

            length = _UNWANTED
            slot = -1
            if closer == CLOSE_OBJECT:
                if at == end or data[u64(at)] != QUOTE:
                    break
                at, start, stop = string(data, at + 1, end)
                at = end if at < 0 else skip_space(data, at, end)
                if at == end or data[u64(at)] != COLON:
                    break
                at = skip_space(data, at + 1, end)
                if prefix != _UNWANTED and prefix + stop - start < len(path):
                    length = prefix + stop - start
                    copy(path, prefix, data, start, stop - start)
                    slot = _slot(path, length, wanted, lengths)
                    bit = 1 << (length & 63)
                    if all_routes & bit:  # this member may replace an object that held values
                        has_template = False
                        for inner in range(len(lengths)):
                            is_inside = routes[inner] & bit and wanted[inner, length] == DOT
                            if is_inside and _begins_with(path, length, wanted, inner):
                                starts[inner, row] = _NOT_SEEN
                                ends[inner, row] = ABSENT
                                types[inner, row] = 0
            if at == end:
                break

            opened = data[u64(at)] == OPEN_OBJECT or data[u64(at)] == OPEN_ARRAY
            if opened:
                start = at
                stop = OBJECT if data[u64(at)] == OPEN_OBJECT else ARRAY
                value_type = 0
                has_template &= slot < 0
            else:
                past, start, stop, value_type = scalar(data, at, end)
                if past < 0:
                    break
                note(template, scalars, at, past, slot)
                scalars += 1
                at = past
            if slot >= 0:
                starts[slot, row] = start
                ends[slot, row] = stop
                types[slot, row] = value_type
                routes[slot] = route
                all_routes |= route
            if opened:
                if depth == MAX_DEPTH:
                    outcome = TOO_DEEP
                    break
                stack[depth, 0] = closer
                stack[depth, 1] = prefix
                stack[depth, 2] = route
                closer = CLOSE_OBJECT if stop == OBJECT else CLOSE_ARRAY
                at += 1
                depth += 1
                prefix = _UNWANTED
                if length != _UNWANTED:
                    path[length] = DOT
                    prefix = length + 1
                    route |= 1 << (length & 63)
        outcomes[row] = outcome
        note(template, scalars, end, end, -1)
        has_template &= outcome == READ and scalars <= MOST_SCALARS
