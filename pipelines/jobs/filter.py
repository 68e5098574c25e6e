"""`filter`: every record whose key's count is within bounds, and which no reference has."""

import dataclasses

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.exact.selection import Selection
from freqbeam.algorithms.options import group
from freqbeam.pipelines.jobs.context import JobContext
from freqbeam.pipelines.jobs.outcomes import Published, Submitted
from freqbeam.pipelines.jobs.records import KEEPING, RecordOptions, select


@dataclasses.dataclass(frozen=True, kw_only=True)
class FilterOptions(RecordOptions):
    """The options of `filter`. Most are declared in `RecordOptions` and in `Selection`."""

    selection: Selection = group(Selection, KEEPING, without=["keep", "near"])

    def __post_init__(self) -> None:
        if not self.against and not self.selection.reads_counts:
            raise OptionError("give `min_count`, `max_count`, `count_column` or `against`")
        super().__post_init__()


def filter(options: FilterOptions, context: JobContext) -> Published | Submitted:
    return select(options, context)
