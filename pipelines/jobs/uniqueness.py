"""Whether a count's keys are unique, as its summary tells. Null is a key like any other."""

from typing import Any, NamedTuple, Self

from freqbeam.pipelines.jobs.outcomes import Summary


class Repeats(NamedTuple):
    """The keys of one histogram that occur more than once.

    Attributes:
      keys: how many there are.
      records: how many records have one of them.
      worst: those among the summary's top keys, each as `{key, count}`. Within groups, a key
        begins with its group.
    """

    keys: int
    records: int
    worst: list[dict[str, Any]]

    @classmethod
    def of(cls, summary: Summary) -> Self:
        keys = summary.get("repeated")
        if keys is None:
            keys = sum(keys for count, keys in summary["count_of_counts"] if count > 1)
        lone_keys = summary["distinct"] - keys
        named = summary.get("top_repeats") or summary["top_keys"]
        worst = [top for top in named if top["count"] > 1]
        return cls(keys, summary["records"] - lone_keys, worst)

    @property
    def has_null(self) -> bool:
        """Whether one of the worst keys is null, in any of its columns."""
        keys = (top["key"] for top in self.worst)
        return any(None in key if isinstance(key, list) else key is None for key in keys)


def is_unique(summary: Summary) -> bool:
    """Whether no key occurs more than once, in any column of a profile."""
    histograms = summary["columns"].values() if "columns" in summary else [summary]
    return all(one["records"] == one["distinct"] for one in histograms)


def fails_expectation(summary: Summary) -> bool:
    """Whether a count was asked to `expect_unique`, and found a key that repeats."""
    return bool(summary.get("expect_unique")) and not is_unique(summary)
