"""Which keys or groups get a row, and in what order."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.options import NAMES, TEXTS, check_options, integer, one_of, option

if TYPE_CHECKING:
    from freqbeam.algorithms.arrays import Integers, Mask

NO_CEILING = 2**63 - 1
_DIFFERENT = ("added", "removed", "changed")
_UNCHANGED = "unchanged"
_ANY_DIFFERENCE = "different"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Ranking:
    """Which keys get a row, and in what order. The table and the statistics keep every key."""

    min_count: int = option(1, integer(1), "leave out keys that occur less often than this")
    max_count: int | None = option(None, integer(1), "leave out keys that occur more often")
    limit: int | None = option(None, integer(1), "keep only the N most frequent of the rest")
    sort: str | None = option(
        None, one_of("count", "key"), "most frequent first, or by key bytes (default: no order)"
    )

    def __post_init__(self) -> None:
        check_options(self)
        if self.ceiling < self.min_count:
            raise OptionError("`max_count` is below `min_count`, so no key could have a row")

    @property
    def floor(self) -> int:
        return self.min_count

    @property
    def ceiling(self) -> int:
        return min(self.max_count or NO_CEILING, NO_CEILING)

    @property
    def orders(self) -> list[str]:
        """The sorts that rows go through. A limit is a cut through the order by count."""
        orders = ["count"] if self.limit else []
        if self.sort and self.sort not in orders:
            orders.append(self.sort)
        return orders

    def admits(self, counts: "Integers") -> "Mask":
        """Which counts are within the bounds."""
        return (self.floor <= counts) & (counts <= self.ceiling)

    def chosen(self, count_of_counts: Mapping[int, int]) -> dict[int, int]:
        """How many keys of each count get a row, which is known before any key is."""
        chosen = {}
        room = self.limit
        for count in sorted(count_of_counts, reverse=True):
            if self.floor <= count <= self.ceiling and room != 0:
                keys = count_of_counts[count]
                if room is not None:
                    keys = min(keys, room)
                    room -= keys
                chosen[count] = keys
        return chosen


@dataclasses.dataclass(frozen=True, kw_only=True)
class GroupRanking(Ranking):
    """Which groups get a row, or with `per_group` which keys of each, and in what order.

    A group's count is the number of its distinct keys.

    Attributes:
      has_min_count: whether `min_count` was chosen. Its default of 1 must not leave out a group
        whose keys are all null.
    """

    by: Sequence[str] = option(
        (), NAMES, "count the distinct keys of each value of COL; repeat for more", metavar="COL"
    )
    per_group: int | None = option(
        None, integer(1), "with --by, write the N most frequent keys of each group"
    )
    has_min_count: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        by = (self.by,) if isinstance(self.by, str) else tuple(self.by)
        object.__setattr__(self, "by", by)
        if self.per_group and not self.by:
            raise OptionError("`per_group` needs `by`; for the top keys of all, give `limit`")

    @property
    def floor(self) -> int:
        is_chosen = self.has_min_count or self.min_count > 1
        return 0 if self.by and not is_chosen else self.min_count


def _are_choices(value: object) -> bool:
    words = [value] if isinstance(value, str) else value
    choices = (*_DIFFERENT, _ANY_DIFFERENCE)
    return isinstance(words, list | tuple) and all(word in choices for word in words)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Differences:
    """Which keys of a comparison get a row. By default all do, also those with equal counts."""

    only: Sequence[str] = option(
        (),
        TEXTS._replace(expected="added, removed, changed or different", accepts=_are_choices),
        "write only the keys that were added, removed or changed; different is all three",
        metavar="WHICH",
    )

    def __post_init__(self) -> None:
        check_options(self)
        only = (self.only,) if isinstance(self.only, str) else tuple(self.only)
        object.__setattr__(self, "only", only)

    @property
    def chosen(self) -> list[str]:
        """The wanted ones among the names that `by_difference` gives."""
        if not self.only:
            return [*_DIFFERENT, _UNCHANGED]
        return [one for one in _DIFFERENT if one in self.only or _ANY_DIFFERENCE in self.only]


def by_difference(before: "Integers", after: "Integers") -> "dict[str, Mask]":
    """Sorts keys into four sets. A changed key is on both sides, with different counts."""
    added = before == 0
    removed = ~added & (after == 0)
    on_both_sides = ~added & ~removed
    return {
        "added": added,
        "removed": removed,
        "changed": on_both_sides & (before != after),
        _UNCHANGED: on_both_sides & (before == after),
    }
