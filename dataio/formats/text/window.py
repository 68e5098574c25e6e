"""The stretch of a text file that a scanner works on."""

import dataclasses

import numpy as np

from freqbeam.algorithms.arrays import Bytes, Offsets, Positions
from freqbeam.dataio.formats.common.reader import Records
from freqbeam.dataio.model.batch import BATCH_ROWS


@dataclasses.dataclass
class Window:
    """A stretch of content in memory. Indices count from its first byte.

    Attributes:
      data: the content in its first half. The second half is where a scanner puts a value that it
        had to unescape, so that the record stays as it was written.
      offset: where in the content it begins.
      at: where the next record begins.
      stop: records that begin here or later belong to another part of the file.
      filled: where the content in `data` ends.
      final: whether the file ends there too.
    """

    data: Bytes
    offset: int
    at: int = 0
    stop: int = 0
    filled: int = 0
    final: bool = False

    def new_bounds(self) -> Positions:
        """Room for where each record of a batch begins, and where the last ends."""
        return np.empty(min(BATCH_ROWS, self.stop - self.at) + 1, np.int64)

    def slide(self, *, keep: bool, most: int) -> None:
        """Drops the records already read, and grows if one record fills it: to `most` at most.

        With `keep`, it moves to new memory and leaves the old to those who hold its records.
        """
        rest = self.data[self.at : self.filled]
        if 2 * len(rest) == len(self.data):
            # The last step is never a small one, since both copies are in memory for a moment.
            size = 4 * len(rest) if 8 * len(rest) <= most else most
            self.data = np.empty(2 * size, np.uint8)
        elif keep and self.at:
            self.data = np.empty_like(self.data)
        self.data[: len(rest)] = rest
        self.offset += self.at
        self.at = 0
        self.filled = len(rest)

    def records(self, bounds: Offsets) -> Records:
        """The records between these bounds, with no columns yet."""

        def locate(row: int) -> tuple[str, bytes]:
            raw = self.data[bounds[row] : bounds[row + 1]].tobytes()
            return f"byte {self.offset + bounds[row]}", raw.rstrip(b"\r\n")

        return Records(len(bounds) - 1, [], locate, size=int(bounds[-1] - bounds[0]))
