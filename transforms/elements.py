"""The `elements=` option: Arrow batches as they are, or as tables, dicts or rows for a sink."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ClassVar, Literal, TypeAlias

import apache_beam as beam
import pyarrow as pa
from apache_beam.pipeline import AppliedPTransform, PipelineVisitor
from apache_beam.pvalue import PCollection

from freqbeam.algorithms.errors import OptionError
from freqbeam.dataio.formats.common.rows import Rows
from freqbeam.dataio.model.batch import Batch, Kind, common_kind
from freqbeam.dataio.model.block_source import BlockSource
from freqbeam.transforms.engine.base import OutputTypes, tagged, typed
from freqbeam.transforms.engine.outputs.row_sinks import RowSet, RowTarget
from freqbeam.transforms.schema_rows import RowMaker, common_schema, row_type

Elements: TypeAlias = Literal["batches", "tables", "dicts", "rows"] | pa.Schema
Arrow: TypeAlias = pa.RecordBatch | pa.Table

_BATCH_BYTES = 2**23
_SAMPLED_SPLITS = 4
# By name, since importing some of them would import pandas or a cloud's client.
_ROW_SINKS = {"WriteToParquet", "WriteToAvro", "WriteViaPandas", "WriteToBigQuery"}


def checked_elements(elements: Elements, *, typed_keys: bool = False) -> Elements:
    has_beam_schema = isinstance(elements, pa.Schema) or elements == "rows"
    if has_beam_schema and typed_keys:
        raise OptionError(
            "rows with a Beam schema hold times and decimals as text: with `typed_keys`, "
            "`elements` must be batches, tables or dicts"
        )
    if has_beam_schema or elements in ("batches", "tables", "dicts"):
        return elements
    raise OptionError(
        f"`elements` must be batches, tables, dicts, rows or a pyarrow.Schema, not {elements!r}"
    )


def as_elements(
    batches: PCollection[Arrow], elements: Elements, sample: Callable[[], Iterable[pa.Schema]]
) -> PCollection[Any]:
    """The batches in the form that is asked for. `sample` gives the schemas of a few of them."""
    if elements == "batches":
        return typed(batches | "Batches" >> _GiveArrow(_Same()), batches.element_type or Any)
    if elements == "tables":
        return typed(batches | "Tables" >> _GiveArrow(_Tables()), pa.Table)
    if elements == "dicts":
        return typed(batches | "Dicts" >> beam.FlatMap(_dicts), dict[str, Any])
    is_given = isinstance(elements, pa.Schema)
    schema = common_schema([elements] if is_given else sample())
    make = _Rows(RowMaker(schema, converts=is_given))
    return typed(batches | "Schema rows" >> beam.ParDo(make), row_type(schema))


def sample_batches(source: BlockSource, *, whole: bool) -> Iterator[Batch]:
    """The first batch of a few splits, from all over the input. Empty splits are passed over."""
    splits = source.plan()
    stretch = max(1, math.ceil(len(splits) / _SAMPLED_SPLITS))
    for start in range(0, len(splits), stretch):
        reads = (source.read(split, whole=whole) for split in splits[start : start + stretch])
        first = next((batch for read in reads for batch in read if len(batch)), None)
        if first is not None:
            yield first


def sample_kinds(source: BlockSource) -> list[Kind]:
    """The kinds of the key columns and any carried ones, as far as a sample can tell."""
    by_batch = [batch.kinds for batch in sample_batches(source, whole=False)]
    return [common_kind(of_column) for of_column in zip(*by_batch, strict=False)]


def schema_of(columns: Rows) -> pa.Schema:
    """The schema of the batches that ArrowRows makes of such rows."""
    return _as_batch(columns).schema


@dataclasses.dataclass(frozen=True)
class ArrowRows:
    """The RowSink that gives rows as record batches. `types` are those of `typed_keys`."""

    types: Mapping[str, pa.DataType] = dataclasses.field(default_factory=dict)
    outputs: ClassVar[OutputTypes] = {"rows": pa.RecordBatch}

    def open(self, rows: RowSet) -> contextlib.AbstractContextManager[RowTarget]:
        return contextlib.nullcontext(RowTarget(lambda rows: tagged("rows", self._batches(rows))))

    def _batches(self, rows: Rows) -> Iterator[pa.RecordBatch]:
        return map(_as_batch, dataclasses.replace(rows, types=self.types).slices(_BATCH_BYTES))


def _as_batch(rows: Rows) -> pa.RecordBatch:
    return pa.record_batch([*rows.typed_columns(), rows.counts], [*rows.names, rows.count_name])


class _Same(beam.DoFn):
    def process(self, batch: Any) -> Iterator[Any]:
        yield batch


class _Tables(beam.DoFn):
    def process(self, batch: Any) -> Iterator[Any]:
        yield pa.table(batch)


class _Rows(beam.DoFn):
    def __init__(self, make: RowMaker) -> None:
        self._make = make

    def process(self, batch: Any) -> Iterable[Any]:
        return self._make(batch)


def _dicts(batch: Any) -> list[dict[str, Any]]:
    return batch.to_pylist()


class _GiveArrow(beam.ParDo):
    """A step whose output is an _ArrowCollection."""

    def expand(self, batches: PCollection[Arrow]) -> PCollection[Arrow]:
        return _ArrowCollection(batches.pipeline, is_bounded=super().expand(batches).is_bounded)


class _ArrowCollection(PCollection):
    """Arrow elements that refuse a sink of rows. Beam's would write each as one row of nulls."""

    def __or__(self, transform: beam.PTransform) -> Any:
        try:
            return super().__or__(transform)
        finally:  # only the graph shows what a label or a chain stood for
            self.pipeline.visit(_RefuseRowSinks(self))


class _RefuseRowSinks(PipelineVisitor):
    def __init__(self, arrow: _ArrowCollection) -> None:
        self._arrow = arrow

    def visit_transform(self, node: AppliedPTransform) -> None:
        is_sink = _ROW_SINKS & {kind.__name__ for kind in type(node.transform).__mro__}
        if is_sink and any(source is self._arrow for source in node.inputs):
            raise OptionError(
                f"{node.full_label!r} writes one row for each element, and these elements are "
                "Arrow batches: ask for `elements='rows'`, or `elements='dicts'` if the sink is "
                "given a schema"
            )

    enter_composite_transform = visit_transform
