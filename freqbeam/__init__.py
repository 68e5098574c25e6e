"""Exact key counts and deduplication at a few bytes per distinct key, and mergeable sketches.

The names in `__all__` run whole jobs. `freqbeam.transforms` has the same for Beam pipelines.
"""

from typing import TYPE_CHECKING

from freqbeam.algorithms.lazy import exports

__all__ = ["Result", "compare", "count", "dedup", "filter", "open_result", "sketch"]
__version__: str

if TYPE_CHECKING:
    from freqbeam.pipelines.api.compare import compare
    from freqbeam.pipelines.api.count import count
    from freqbeam.pipelines.api.dedup import dedup
    from freqbeam.pipelines.api.filter import filter
    from freqbeam.pipelines.api.result import Result
    from freqbeam.pipelines.api.sketch import sketch
    from freqbeam.pipelines.api.stored import open_result
else:
    __getattr__ = exports(
        {
            "freqbeam.pipelines.api.compare": ["compare"],
            "freqbeam.pipelines.api.count": ["count"],
            "freqbeam.pipelines.api.dedup": ["dedup"],
            "freqbeam.pipelines.api.filter": ["filter"],
            "freqbeam.pipelines.api.result": ["Result"],
            "freqbeam.pipelines.api.sketch": ["sketch"],
            "freqbeam.pipelines.api.stored": ["open_result"],
            "freqbeam.pipelines.api.version": ["__version__"],
        }
    )


def __dir__() -> list[str]:
    """The names for a notebook to complete, although none is loaded yet."""
    return sorted({*globals(), *__all__, "__version__"})
