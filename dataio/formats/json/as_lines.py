"""Rewrites an array, or objects in any layout, as JSON Lines for the scanner to check."""

from collections.abc import Iterator

import numpy as np

from freqbeam.algorithms.arrays import Bytes, Integers
from freqbeam.algorithms.errors import InputError
from freqbeam.algorithms.kernels.compilation import kernel
from freqbeam.dataio.formats.json.tokens import (
    BACKSLASH,
    CLOSE_ARRAY,
    CLOSE_OBJECT,
    COMMA,
    OPEN_ARRAY,
    OPEN_OBJECT,
)
from freqbeam.dataio.formats.text.spans import CR, LF, QUOTE, SPACE, TAB

# The modes of the rewriting. The last two are faults.
_BETWEEN, _AFTER_BREAK, _IN_STRING, _ESCAPED, _ENDED, _TRAILING_TEXT, _OPEN_STRING = range(7)
# The places in the array that carries the kernel's state from one chunk to the next.
_MODE, _DEPTH, _LAST_BYTE, _LINES = range(4)
_CAUSES = {
    _TRAILING_TEXT: "more follows the end of the JSON array; `jq -c '.[]'` converts several arrays",
    _OPEN_STRING: "not valid JSON, since a line ends inside a string",
}


def as_lines(path: str, skipped: int, is_array: bool, chunks: Iterator[bytes]) -> Iterator[bytes]:
    """A line for each record: as it was written, less its line ends and their indentation.

    The JSON begins `skipped` bytes in. Objects with no array round them begin at the depth of
    an array's elements.
    """
    state = np.array([_BETWEEN, not is_array, LF, 0], np.int64)
    for chunk in chunks:
        data = np.frombuffer(chunk, np.uint8)[skipped:]
        skipped = max(skipped - len(chunk), 0)
        lines = np.empty(2 * len(data) + 1, np.uint8)
        size = _rewrite(data, is_array, state, lines)
        if cause := _CAUSES.get(int(state[_MODE])):
            raise InputError(f"{path}, after {state[_LINES]:,} records: {cause}")
        yield lines[:size].tobytes()
    is_open = state[_MODE] != _ENDED if is_array else state[_DEPTH] > 1
    if is_open:
        what = "the JSON array" if is_array else f"JSON object {state[_LINES] + 1:,}"
        raise InputError(f"{path}: {what} is never closed, so the file is truncated or damaged")


@kernel
def _rewrite(data: Bytes, is_array: bool, state: Integers, lines: Bytes) -> int:
    """Rewrites a chunk into `lines`, and gives the number of bytes written."""
    mode = state[_MODE]
    depth = state[_DEPTH]
    last = state[_LAST_BYTE]
    count = state[_LINES]
    size = 0
    for byte in data:
        is_break = byte in (LF, CR)
        if mode in (_IN_STRING, _ESCAPED):
            if is_break:
                mode = _OPEN_STRING
                break
            if mode == _ESCAPED:
                mode = _IN_STRING
            elif byte in (QUOTE, BACKSLASH):
                mode = _BETWEEN if byte == QUOTE else _ESCAPED
        elif is_break or byte in (SPACE, TAB):
            if mode != _BETWEEN or is_break or depth <= 1:
                if mode != _ENDED:
                    mode = _AFTER_BREAK
                continue
        elif mode == _ENDED:
            mode = _TRAILING_TEXT
            break
        elif depth == 0:
            depth = 1
            continue
        elif is_array and depth == 1 and byte in (COMMA, CLOSE_ARRAY):
            mode = _BETWEEN if byte == COMMA else _ENDED
            if last == LF and mode == _ENDED:
                continue
            byte = LF
            count += 1
        else:
            closes = byte in (CLOSE_OBJECT, CLOSE_ARRAY)
            if mode == _AFTER_BREAK and not (closes or last in (LF, OPEN_OBJECT, OPEN_ARRAY)):
                lines[size] = SPACE
                size += 1
            mode = _IN_STRING if byte == QUOTE else _BETWEEN
            opens = byte in (OPEN_OBJECT, OPEN_ARRAY)
            depth = max(depth + opens - closes, 1)
            if closes and depth == 1 and not is_array:
                lines[size] = byte
                size += 1
                byte = LF
                count += 1
        lines[size] = byte
        last = byte
        size += 1
    state[_MODE] = mode
    state[_DEPTH] = depth
    state[_LAST_BYTE] = last
    state[_LINES] = count
    return size
