"""The transform that counts within groups."""

from collections.abc import Sequence
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.pvalue import PBegin, PCollection

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.exact.layout import Method
from freqbeam.algorithms.exact.ranking import GroupRanking
from freqbeam.dataio.model.files import Files, PathName, as_files
from freqbeam.dataio.source.opening import open_files
from freqbeam.transforms.elements import (
    ArrowRows,
    Elements,
    as_elements,
    checked_elements,
    sample_kinds,
    schema_of,
)
from freqbeam.transforms.engine.base import Transform, typed
from freqbeam.transforms.engine.checks import require_start
from freqbeam.transforms.engine.groups.steps import CountByGroup, GroupsJob
from freqbeam.transforms.engine.outputs.key_types import key_types
from freqbeam.transforms.options import Exchange, settings_of


class CountGroups(Transform):
    """Pipeline -> a row for each group, or for each of its most frequent keys.

    A group's row has the columns of `by`, and then `records`, `distinct`, `f2`, `entropy` and
    `nulls`. With `per_group`, a row has the columns of `by`, those of the key, and `count`. The
    output has no order.

    Args:
      files: what to read and which columns make the key.
      by: the column or columns whose values are the groups.
      per_group: how many keys of each group get a row: the most frequent, with ties by key bytes.
      min_count: the least count that gets a row. A group's count is that of its distinct keys.
      max_count: the greatest such count.
      limit: only this many rows remain: those with the largest counts.
      elements, typed_keys, passes, seed, fingerprint_bits, expected_keys, exchange: as for
        `ExactHistogram.FromFiles`.

    Example:
      >>> urls = Files("visits.csv", key="url")
      >>> with beam.Pipeline(LocalRunner()) as pipeline:
      ...     best = pipeline | CountGroups(urls, by="user", per_group=1, elements="rows")
      ...     _ = best | beam.Map(lambda row: print(row.user, row.url, row.count))
      ada /a 1
      bo /a 1
    """

    def __init__(
        self,
        files: Files | PathName,
        *,
        by: str | Sequence[str],
        per_group: int | None = None,
        min_count: int | None = None,
        max_count: int | None = None,
        limit: int | None = None,
        elements: Elements = "batches",
        typed_keys: bool = False,
        passes: int = 2,
        seed: int | None = None,
        fingerprint_bits: int | None = None,
        expected_keys: int | None = None,
        exchange: Exchange = "auto",
    ) -> None:
        super().__init__()
        self._files = as_files(files)
        self._method = settings_of(Method, locals())
        self._ranking = settings_of(
            GroupRanking,
            locals(),
            min_count=1 if min_count is None else min_count,
            has_min_count=min_count is not None,
        )
        if not self._ranking.by:
            raise OptionError("CountGroups needs at least one column as `by`")
        self._typed_keys = typed_keys
        self._elements = checked_elements(elements, typed_keys=typed_keys)

    def expand(self, begin: PBegin) -> PCollection[Any]:
        require_start(begin, self, "use beam.GroupBy, or write it to files first")
        source = open_files(self._files, carried=self._ranking.by)
        groups = GroupsJob.on(begin.pipeline, source, self._ranking, self._method)
        with_keys = bool(self._ranking.per_group)
        types = key_types([source], with_keys=with_keys) if self._typed_keys else {}
        outputs = begin | CountByGroup(groups, ArrowRows(types), groups.check)
        batches = typed(tuple(outputs["rows"]) | "Rows" >> beam.Flatten(), pa.RecordBatch)

        def sample() -> list[pa.Schema]:
            columns = groups.rows.columns(0, sample_kinds(source))
            return [schema_of(groups.rows.as_written(columns))]

        return as_elements(batches, self._elements, sample)
