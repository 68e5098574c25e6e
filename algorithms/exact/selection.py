"""Which records a job keeps, from their annotations."""

import dataclasses
import enum
import re
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from freqbeam.algorithms.arrays import Bytes, Integers, Mask
from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.keys.rules import DefaultInteger, KeyRules
from freqbeam.algorithms.options import (
    SWITCH,
    TEXTS,
    Values,
    check_options,
    integer,
    number,
    option,
)


class Fate(enum.IntEnum):
    """Kept, or why not. Of several reasons, the last one here is given."""

    KEPT = 0
    TOO_RARE = 1
    TOO_FREQUENT = 2
    DUPLICATE = 3
    IN_REFERENCE = 4
    NO_MATCH = 5  # it has no key, and so no annotation
    NO_UNIT_LEFT = 6
    SPARED = 7  # kept all the same, since its key is missing
    NEAR = 8  # its key is like an earlier one


class Criterion(NamedTuple):
    """A column that orders the records of a key. With `as_text`, even numbers go by their bytes."""

    column: str
    descending: bool
    as_text: bool = False

    @classmethod
    def parse(cls, word: str) -> Self:
        how, _, column = word.partition(":")
        return cls(column, descending=how.startswith("max"), as_text=how.endswith("-text"))


class Keep(NamedTuple):
    """Which record of a key stays: the best by each criterion in turn, then the first or last."""

    criteria: tuple[Criterion, ...] = ()
    prefers_last: bool = False

    @property
    def is_ranked(self) -> bool:
        """Whether it is any but the first."""
        return bool(self.criteria) or self.prefers_last


def _as_words(keep: str | Sequence[str]) -> Sequence[str]:
    return [keep] if isinstance(keep, str) else keep


def _is_keep(keep: str | Sequence[str]) -> bool:
    words = _as_words(keep) if TEXTS.accepts(keep) else ()
    return bool(words) and all(re.fullmatch("first|last|(max|min)(-text)?:.+", w) for w in words)


FIRST = Keep()
_BY_POSITION = ("first", "last")
_NAME = Values("a name", lambda name: isinstance(name, str) and name != "")
_KEEP = Values("first, last, max:COL or min:COL", _is_keep, "texts")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Selection:
    """What `dedup` or `filter` keeps. With `first_only`, a key keeps just one record."""

    first_only: bool = False
    keep: str | Sequence[str] = option(
        "first",
        _KEEP,
        "first (the default), last, max:COL or min:COL; repeat to break ties",
        metavar="WHICH",
    )
    near: float | None = option(
        None,
        number("from 0.5 to 1", lambda index: 0.5 <= index <= 1),
        "also drop a record whose n-grams have this Jaccard index with an earlier one's; "
        "not exact, and the seed is then 0 by default",
        metavar="T",
    )
    keep_missing: bool = option(False, SWITCH, "keep every record whose key is null or empty")
    min_count: int | None = option(None, integer(0), "keep keys that occur at least N times")
    max_count: int | None = option(None, integer(0), "keep keys that occur at most N times")
    count_column: str | None = option(
        None, _NAME, "add each record's count, under this name", metavar="NAME"
    )
    max_overlap: float = option(
        0.0,
        number("a share from 0 to 1", lambda share: 0 <= share <= 1),
        "the share of a record's n-grams that the reference may have (default: 0)",
        metavar="SHARE",
    )
    overlap_column: str | None = option(
        None, _NAME, "add that share to each record, under this name", metavar="NAME"
    )

    def __post_init__(self) -> None:
        check_options(self)
        words = tuple(_as_words(self.keep))
        vars(self).update(keep=words[0] if len(words) == 1 else words)
        for word in words[:-1]:
            if word in _BY_POSITION:
                raise OptionError(f"`keep={word!r}` leaves no tie, so nothing can come after it")
        if self.max_count is not None and self.max_count < (self.min_count or 0):
            raise OptionError("`max_count` is below `min_count`, so nothing could be kept")
        if self.near is not None and (self.min_count or self.max_count is not None):
            raise OptionError(
                "`min_count` and `max_count` count a key's exact copies, and so would miss those "
                "that `near` finds; filter by count first"
            )

    @property
    def which(self) -> Keep:
        words = _as_words(self.keep)
        criteria = tuple(Criterion.parse(word) for word in words if word not in _BY_POSITION)
        return Keep(criteria, prefers_last=words[-1] == "last")

    @property
    def carried(self) -> tuple[str, ...]:
        """The columns that must be read beside the key."""
        return tuple(criterion.column for criterion in self.which.criteria)

    @property
    def added_column(self) -> str | None:
        return self.count_column or self.overlap_column

    @property
    def reads_counts(self) -> bool:
        """Whether any option looks at a key's count."""
        return (self.min_count, self.max_count, self.count_column) != (None, None, None)

    def check_weight_is_read(self, rules: KeyRules, top: int) -> None:
        """Raises OptionError if a weight would change nothing that was asked for."""
        if rules.tokens and not self.near:
            raise OptionError(
                "`weight` adds to a key's count, and with `tokens` a record is kept or dropped by "
                "its overlap alone"
            )
        lists_top_keys = top > 0 and not isinstance(top, DefaultInteger)
        if not self.reads_counts and not lists_top_keys:
            raise OptionError(
                "`weight` adds to a key's count, and nothing here reads that: give `min_count`, "
                "`max_count` or `count_column`"
            )

    def check_fits(self, rules: KeyRules, *, has_reference: bool) -> None:
        """Raises OptionError where the key rules leave one of these options with no meaning."""
        is_overlap = has_reference and not self.first_only and not self.reads_counts
        if rules.tokens and not is_overlap:
            raise OptionError(
                "`tokens` gives a record several keys, and a record is kept or dropped by one; "
                "only a filter by `against` alone takes tokens, to drop the records that overlap"
            )
        if (self.max_overlap or self.overlap_column) and not rules.tokens:
            raise OptionError("`max_overlap` and `overlap_column` need `tokens` and `against`")
        if rules.unit and self.count_column:
            raise OptionError("`count_column` is one count a record, and `unit` gives it several")

    def admits(self, count: int) -> bool:
        """Whether a key with this count keeps any record. The job's proof holds `fates` to this."""
        is_too_frequent = self.max_count is not None and count > self.max_count
        return count >= (self.min_count or 0) and not is_too_frequent

    def fates(
        self,
        is_first: Mask,
        counts: Integers,
        in_reference: Mask | None,
    ) -> Bytes:
        """The Fate of each record, from what the passes say of its key."""
        fates = np.zeros(len(counts), np.uint8)
        if self.min_count is not None:
            fates[counts < self.min_count] = Fate.TOO_RARE
        if self.max_count is not None:
            fates[counts > self.max_count] = Fate.TOO_FREQUENT
        if self.first_only:
            fates = np.where(is_first, fates, np.uint8(Fate.DUPLICATE))
        if in_reference is not None:
            fates[in_reference] = Fate.IN_REFERENCE
        return fates
