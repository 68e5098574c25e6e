"""Which keys get a row, and in what order."""

import dataclasses
from collections.abc import Mapping

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.options import check_options, integer, one_of, option

NO_CEILING = 2**63 - 1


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
    def ceiling(self) -> int:
        return min(self.max_count or NO_CEILING, NO_CEILING)

    @property
    def orders(self) -> list[str]:
        """The sorts that rows go through. A limit is a cut through the order by count."""
        orders = ["count"] if self.limit else []
        if self.sort and self.sort not in orders:
            orders.append(self.sort)
        return orders

    def chosen(self, count_of_counts: Mapping[int, int]) -> dict[int, int]:
        """How many keys of each count get a row, which is known before any key is."""
        chosen = {}
        room = self.limit
        for count in sorted(count_of_counts, reverse=True):
            if self.min_count <= count <= self.ceiling and room != 0:
                keys = count_of_counts[count]
                if room is not None:
                    keys = min(keys, room)
                    room -= keys
                chosen[count] = keys
        return chosen
