"""The shape of the grid that an error bound asks for. It never depends on the input's size."""

import functools
import math
import numbers
from fractions import Fraction
from typing import NamedTuple

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.sketches import PROTOCOLS

# An F2 sketch keeps the keys that hold a null in a row of their own, since they join nothing.
PLAIN_ROW = 0
NULL_ROW = 1
LEVELS = 48
_COLUMN_BITS = 56
_FINE_BITS = 60
_NEGLIGIBLE = 1e-9  # the chance of failure that the exact count allows itself too


class Grid(NamedTuple):
    """Cells in rows and columns. A cell's position is `row * columns + column`.

    Attributes:
      rows: how many there are.
      columns: in each row.
      fine_bits: cut every column into 2^fine_bits cells, where one word cannot number them all.
      counts: whether a cell counts its records, or only notes that it has any.
      limit: keeps only this many of the first occupied cells; None keeps all.
    """

    rows: int
    columns: int
    fine_bits: int
    counts: bool
    limit: int | None

    @property
    def width(self) -> int:
        """The cells in a row: the paper's m."""
        return self.columns << self.fine_bits

    @property
    def positions(self) -> int:
        return self.rows * self.columns

    @property
    def shares(self) -> list[float]:
        """For a set, the part of its keys that each row gets: a half, a quarter, and so on."""
        return [0.5 ** min(row + 1, self.rows - 1) for row in range(self.rows)]

    def is_exact(self, occupied: int) -> bool:
        """Whether so few cells are in use that none of them will hold two keys."""
        return occupied * (occupied + 1) / 2 < _NEGLIGIBLE * self.width


@functools.lru_cache(maxsize=64)
def grid_for(epsilon: float, confidence: float, protocol: str | None) -> Grid:
    """The grid of an F2 sketch (`protocol` None), or of a set sketch.

    With m cells, the variance is at most 2 F2² / (m - 1) for F2, and n² / (m - 1) for the overlap
    of two sets of n keys. Chebyshev's inequality then gives m.
    """
    if protocol not in (None, *PROTOCOLS):
        raise OptionError(f"the protocol is one of {', '.join(PROTOCOLS)}, not {protocol!r}")
    precision = 1 / ((1 - Fraction(str(confidence))) * Fraction(str(epsilon)) ** 2)
    finest = 2 ** (_COLUMN_BITS + _FINE_BITS)
    width = min(finest, math.ceil(precision if protocol else 2 * precision) + 1)
    if protocol in ("1", "2"):
        return Grid(1, 2**_COLUMN_BITS, _FINE_BITS, counts=False, limit=width + 1)
    if protocol is None:
        rows = 2
    elif protocol == "low-error":
        rows = 1
    else:
        rows = LEVELS
    fine_bits = max(0, (width - 1).bit_length() - _COLUMN_BITS)
    columns = -(-width >> fine_bits)  # rounded up
    return Grid(rows, columns, fine_bits, counts=protocol is None, limit=None)


def check_accuracy(epsilon: float, confidence: float) -> None:
    if not isinstance(epsilon, numbers.Real) or not 0 < float(epsilon) <= 0.5:
        raise OptionError(f"epsilon must be above 0 and at most 0.5, not {epsilon!r}")
    if not isinstance(confidence, numbers.Real) or not 0.5 <= float(confidence) < 1:
        raise OptionError(f"the confidence must be at least 0.5 and below 1, not {confidence!r}")


def is_low_error(epsilon: float, keys: float) -> bool:
    """Which side of the paper's transition, at ε = 1/√n, a set lies on."""
    return epsilon * math.sqrt(keys) < 1
