"""The transform that compares two inputs key by key."""

from collections.abc import Sequence
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.pvalue import PBegin, PCollection

from freqbeam.algorithms.exact.layout import Method
from freqbeam.algorithms.exact.ranking import Differences
from freqbeam.dataio.model.files import Files, PathName, as_files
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
from freqbeam.transforms.engine.comparison.differences import DifferencesJob, WriteDifferences
from freqbeam.transforms.engine.comparison.inputs import open_sides
from freqbeam.transforms.engine.comparison.sides import comparison_job
from freqbeam.transforms.engine.outputs.key_types import key_types
from freqbeam.transforms.options import Exchange, settings_of


class CompareKeys(Transform):
    """Pipeline -> a row for each key of either input, with no key shuffled.

    A row has the key's columns as `a` names them, and then `before` and `after`: the key's counts
    in `a` and in `b`. Null is a key like any other. The output has no order.

    Args:
      a, b: what to read and which columns make the key. A result of `count` stands for its counts.
      only: "added", "removed" or "changed", or a list of those, for the rows of just such keys.
        A changed key is in both inputs, with different counts. "different" means all three.
      elements, typed_keys, passes, seed, fingerprint_bits, expected_keys, exchange: as for
        `ExactHistogram.FromFiles`.

    Example:
      >>> users = Files("visits.csv", key="user")
      >>> with beam.Pipeline(LocalRunner()) as pipeline:
      ...     keys = pipeline | CompareKeys(users, users, elements="rows")
      ...     _ = keys | beam.Map(lambda row: print(row.user, row.before, row.after))
      ada 2 2
      bo 1 1
    """

    def __init__(
        self,
        a: Files | PathName,
        b: Files | PathName,
        *,
        only: str | Sequence[str] = (),
        elements: Elements = "batches",
        typed_keys: bool = False,
        passes: int = 2,
        seed: int | None = None,
        fingerprint_bits: int | None = None,
        expected_keys: int | None = None,
        exchange: Exchange = "auto",
    ) -> None:
        super().__init__()
        self._inputs = [as_files(a), as_files(b)]
        self._wanted = Differences(only=only)
        self._method = settings_of(Method, locals())
        self._typed_keys = typed_keys
        self._elements = checked_elements(elements, typed_keys=typed_keys)

    def expand(self, begin: PBegin) -> PCollection[Any]:
        require_start(begin, self, "use beam.CoGroupByKey, or write it to files first")
        sources = open_sides(*self._inputs)
        job = comparison_job(begin.pipeline, sources, self._method, names_keys=True, drafts=False)
        comparing = DifferencesJob(job, self._wanted)
        types = key_types(sources) if self._typed_keys else {}
        outputs = begin | WriteDifferences(comparing, ArrowRows(types), comparing.check)
        batches = typed(tuple(outputs["rows"]) | "Rows" >> beam.Flatten(), pa.RecordBatch)

        def sample() -> list[pa.Schema]:
            return [schema_of(comparing.columns([sample_kinds(source) for source in sources]))]

        return as_elements(batches, self._elements, sample)
