"""A grid's occupied cells as a sequence of packed runs, worked on one run at a time.

Where runs are cut depends on the cells alone, so equal sketches have equal bytes.
"""

import collections
import dataclasses
from collections.abc import Generator, Iterable, Iterator, Sequence

import numpy as np

from freqbeam.algorithms.arrays import Positions
from freqbeam.algorithms.encoding import wire
from freqbeam.algorithms.errors import FormatError
from freqbeam.algorithms.kernels.words import u64
from freqbeam.algorithms.sketches.grid import Grid
from freqbeam.algorithms.sketches.runs import RUN_CELLS, pack_run, unpack_run
from freqbeam.algorithms.table.sorted_counts import SortedCounts

Runs = tuple[bytes, ...]


def pack_shards(grid: Grid, parts: Iterable[SortedCounts], shards: int) -> dict[int, Runs]:
    """Packs ascending parts apart for each of `shards` ranges of columns that has any cells."""
    columns = -(-grid.columns // shards)
    packed = collections.defaultdict(list)
    for run in _cut(grid, _kept(grid, parts), columns):
        packed[int(run.high[0]) % grid.columns // columns].append(pack_run(run))
    return {shard: tuple(runs) for shard, runs in packed.items()}


def pack(grid: Grid, parts: Iterable[SortedCounts]) -> Runs:
    return pack_shards(grid, parts, 1).get(0, ())


def merge(grid: Grid, operands: Sequence[Runs]) -> Runs:
    operands = [runs for runs in operands if runs]
    if len(operands) == 1:
        return operands[0]
    return pack(grid, map(union, aligned(operands)))


def aligned(operands: Sequence[Runs]) -> Iterator[list[SortedCounts]]:
    """Steps through the grid, with each operand's cells in one stretch of one row at a time."""
    nothing = SortedCounts(np.empty(0, np.uint64), None, np.empty(0, np.uint64))
    streams = [map(unpack_run, runs) for runs in operands]
    ahead = [next(stream, nothing) for stream in streams]
    while any(map(len, ahead)):
        last = min(cells.high[-1] for cells in ahead if len(cells))
        ends = [int(cells.high.searchsorted(last, "right")) for cells in ahead]
        yield [cells[:end] if end else nothing for cells, end in zip(ahead, ends, strict=True)]
        for at, end in enumerate(ends):
            if end:
                ahead[at] = ahead[at][end:] or next(streams[at], nothing)


def row_of(grid: Grid, parts: Iterable[SortedCounts]) -> int:
    """The row that one step of `aligned` lies in."""
    return int(next(filter(len, parts)).high[0]) // grid.columns


def union(parts: Iterable[SortedCounts]) -> SortedCounts:
    """The sum of one step of `aligned`."""
    return SortedCounts.merge([part for part in parts if len(part)])


def common(a: SortedCounts, b: SortedCounts) -> tuple[Positions, Positions]:
    """Where the cells that both have lie in each."""
    both = concatenate([a, b])
    order = np.lexsort([both.high] if both.low is None else [both.low, both.high])
    both = both[order]
    equal = both.high[1:] == both.high[:-1]
    if both.low is not None:
        equal &= both.low[1:] == both.low[:-1]
    return order[:-1][equal], order[1:][equal] - len(a)


def to_bytes(runs: Runs) -> bytes:
    return wire.sequence(map(wire.blob, runs))


def from_bytes(data: bytes) -> Runs:
    cursor = wire.Cursor(data)
    runs = tuple(cursor.blob() for _ in cursor.items())
    cursor.finish()
    return runs


def check(grid: Grid, runs: Runs) -> None:
    """Raises FormatError unless these are cells of this grid, in ascending order."""
    last = -1
    occupied = 0
    for cells in map(unpack_run, runs):
        if not len(cells) or not _are_valid(grid, cells) or int(cells.high[0]) <= last:
            raise FormatError("its cells are damaged")
        last = int(cells.high[-1])
        occupied += len(cells)
    if grid.limit is not None and occupied > grid.limit:
        raise FormatError("its sample is larger than its settings allow")


def _are_valid(grid: Grid, cells: SortedCounts) -> bool:
    high = cells.high
    low = cells.low
    ascending = high[1:] > high[:-1]
    if low is not None:
        ascending |= (high[1:] == high[:-1]) & (low[1:] > low[:-1])
    if low is None:
        fine_bits_fit = grid.fine_bits == 0
    else:
        fine_bits_fit = grid.fine_bits > 0 and int(low.max()) >> grid.fine_bits == 0
    row = int(high[0]) // grid.columns
    is_one_row = row < grid.rows and row == int(high[-1]) // grid.columns
    most = 2**63 - 1 if grid.counts else 1
    counts_fit = int(cells.count.min()) >= 1 and int(cells.count.max()) <= most
    return bool(ascending.all()) and fine_bits_fit and is_one_row and counts_fit


def _kept(grid: Grid, parts: Iterable[SortedCounts]) -> Iterator[SortedCounts]:
    """As much of the cells as the grid keeps."""
    room = grid.limit
    for part in parts:
        if room is not None:
            part = part[: min(room, len(part))]
            room -= len(part)
        yield part if grid.counts else dataclasses.replace(part, count=np.ones_like(part.count))
        if room == 0:
            return


def _cut(grid: Grid, parts: Iterable[SortedCounts], shard_columns: int) -> Iterator[SortedCounts]:
    """Runs that end after RUN_CELLS cells or with their shard, and never inside a position."""
    held: list[SortedCounts] = []
    for part in filter(len, parts):
        held.append(part)
        if sum(map(len, held)) > RUN_CELLS:
            last = yield from _whole_runs(grid, concatenate(held), shard_columns)
            held = [last]
    if held:
        last = yield from _whole_runs(grid, concatenate(held), shard_columns)
        yield last


def _whole_runs(
    grid: Grid, cells: SortedCounts, shard_columns: int
) -> Generator[SortedCounts, None, SortedCounts]:
    """Yields the runs that later cells cannot lengthen, and returns the last one."""
    while True:
        row, column = divmod(int(cells.high[0]), grid.columns)
        shard_end = min(grid.columns, column - column % shard_columns + shard_columns)
        last = min(row * grid.columns + shard_end - 1, int(cells.high[:RUN_CELLS][-1]))
        end = int(cells.high.searchsorted(u64(last), "right"))
        if end == len(cells):
            return cells
        yield cells[:end]
        cells = cells[end:]


def concatenate(parts: Sequence[SortedCounts]) -> SortedCounts:
    fine = [part.low for part in parts if part.low is not None]
    return SortedCounts(
        np.concatenate([part.high for part in parts]),
        np.concatenate(fine) if fine else None,
        np.concatenate([part.count for part in parts]),
    )
