"""What a Tally holds: small values that add up, in any order."""

from collections.abc import Sequence
from typing import Protocol, Self


class Figure(Protocol):
    """A dataclass that `structs.pack` can pack. Made with no arguments, it stands for nothing."""

    @classmethod
    def total(cls, parts: Sequence[Self]) -> Self:
        """The one figure that stands for all of these."""


class Sums:
    """The base of a figure whose fields are each a number that is summed."""

    @classmethod
    def total(cls, parts: Sequence[Self]) -> Self:
        names = vars(parts[0])
        return cls(**{name: sum(getattr(part, name) for part in parts) for name in names})
