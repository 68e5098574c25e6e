"""The matches as users get them: one row for each dropped record, and for each removed unit."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from freqbeam.algorithms.arrays import Positions
from freqbeam.algorithms.exact.selection import Fate
from freqbeam.dataio.formats.common.rows import ARROW_TYPES, Rows
from freqbeam.dataio.model.batch import Kind, common_kind
from freqbeam.dataio.model.read_statistics import ReadStatistics
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.matches.collecting import Matching
from freqbeam.transforms.engine.matches.places import INPUT, REFERENCE, RowNumbers

_BATCH_ROWS = 2**16
_REASONS = {
    Fate.TOO_RARE: "count",
    Fate.TOO_FREQUENT: "count",
    Fate.DUPLICATE: "duplicate",
    Fate.NEAR: "near",
    Fate.IN_REFERENCE: "reference",
    Fate.NO_MATCH: "no_key",
    Fate.NO_UNIT_LEFT: "no_unit_left",
}


class MatchColumns(NamedTuple):
    """What varies in the columns: the types of the two ids, and whether units are named."""

    id: Kind
    match_id: Kind
    has_units: bool

    @classmethod
    def of(cls, matching: Matching, totals: Tally) -> Self:
        own = _id_kind(matching, totals, INPUT)
        of_matches = [own] if matching.first_only else []
        if matching.job.has_reference:
            of_matches.append(_id_kind(matching, totals, REFERENCE))
        return cls(own, common_kind(of_matches), bool(matching.rules.unit))

    @property
    def schema(self) -> pa.Schema:
        unit = {"unit": pa.int64()} if self.has_units else {}
        place = {"file": pa.string(), "row": pa.int64(), **unit}
        return pa.schema(
            {
                **place,
                "id": ARROW_TYPES[self.id],
                "reason": pa.string(),
                **{f"match_{name}": type_ for name, type_ in place.items()},
                "match_id": ARROW_TYPES[self.match_id],
                "similarity": pa.float64(),
            }
        )


def match_batches(
    dropped: pa.Table,
    answers: pa.Table,
    answer_of: Positions,
    columns: MatchColumns,
    row_numbers: RowNumbers,
) -> Iterator[pa.RecordBatch]:
    """The rows of these dropped records. `answer_of` has each one's row in `answers`, or -1."""
    dropped = _in_whole_files(dropped, row_numbers)
    answers = _in_whole_files(answers, row_numbers)
    reasons = pa.array([_REASONS.get(fate) for fate in Fate])
    schema = columns.schema
    for start in range(0, len(dropped), _BATCH_ROWS):
        own = dropped.slice(start, _BATCH_ROWS)
        at = answer_of[start : start + _BATCH_ROWS]
        matches = answers.take(pa.array(at, mask=at < 0))
        values = {
            **_place_columns(own, "", columns.id),
            **_place_columns(matches, "match_", columns.match_id),
            "reason": reasons.take(own["fate"].combine_chunks()),
            "similarity": pa.array(own["similarity"].to_numpy(), from_pandas=True),
        }
        yield pa.record_batch([values[name] for name in schema.names], schema=schema)


def _id_kind(matching: Matching, totals: Tally, source: int) -> Kind:
    kinds = totals.get(ReadStatistics, source).kinds
    carries_id = matching.has_id and matching.job.scan.sources[source].carried
    return kinds[-1] if carries_id and kinds else Kind.NULL


def _in_whole_files(places: pa.Table, row_numbers: RowNumbers) -> pa.Table:
    rows = pa.array(row_numbers.of(places))
    return places.set_column(places.column_names.index("row"), "row", rows).combine_chunks()


def _place_columns(places: pa.Table, prefix: str, id_kind: Kind) -> dict[str, pa.Array]:
    ids = places["id"].combine_chunks().cast(pa.binary())
    (typed_ids,) = Rows(["id"], [id_kind], [ids], np.zeros(len(ids), np.int64)).typed_columns()
    return {
        f"{prefix}file": places["file"].combine_chunks().dictionary_decode(),
        f"{prefix}row": places["row"].combine_chunks(),
        f"{prefix}unit": places["unit"].combine_chunks(),
        f"{prefix}id": typed_ids,
    }
