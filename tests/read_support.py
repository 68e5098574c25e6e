"""Reads an input the way the counting passes do, into plain Python values."""

import collections
import dataclasses

import fastavro
import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet as pq

from freqbeam.algorithms.errors import FormatError
from freqbeam.dataio.formats.columnar import parquet, parquet_strings
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.read_spec import ReadSpec
from freqbeam.dataio.model.read_statistics import ReadStatistics
from freqbeam.dataio.source.file_source import FileSource


@dataclasses.dataclass
class Read:
    batches: list
    source: FileSource

    @property
    def keys(self):
        """In file order: bytes or None for one key column, tuples of them for several."""
        return [
            row if len(row) > 1 else row[0]
            for batch in self.batches
            for row in zip(*(column.to_pylist() for column in batch.columns), strict=True)
        ]

    @property
    def weights(self):
        return [weight for batch in self.batches for weight in batch.weights.tolist()]

    @property
    def dropped(self):
        counters = (collections.Counter(batch.dropped) for batch in self.batches)
        return dict(sum(counters, collections.Counter()))

    @property
    def malformed(self):
        return [record for batch in self.batches for record in batch.malformed]

    @property
    def notes(self):
        total = ReadStatistics.total(map(ReadStatistics.of, self.batches))
        return [*self.source.survey.notes, *total.review(self.source.columns)]


def read(paths, **options):
    return read_spec(ReadSpec(Files(paths, **options)))


def read_spec(spec, whole=False):
    source = FileSource.open(spec.files, spec.purpose, spec.carried)
    batches = [batch for split in source.plan() for batch in source.read(split, whole=whole)]
    return Read(batches, source)


def decode_all_strings(monkeypatch):
    """Sends Parquet columns of any size to our decoder, and counts its rows and its hand-overs."""
    counts, take = collections.Counter(), parquet_strings._Column.take

    def counting(column, rows):
        try:
            values = take(column, rows)
        except FormatError:
            counts["handed over"] += 1
            raise
        counts["rows"] += rows
        return values

    monkeypatch.setattr(parquet_strings._Column, "take", counting)
    monkeypatch.setattr(parquet_strings, "_LEAST_MEAN_PAGE", 0)
    monkeypatch.setattr(parquet, "_WORTH_A_KERNEL", 0)
    return counts


def write_table(path, columns, rows=None, **options):
    """In the typed format that the extension names, so many rows to a group."""
    path.parent.mkdir(parents=True, exist_ok=True)
    table = pa.table(columns)
    if path.suffix == ".parquet":
        pq.write_table(table, path, row_group_size=rows, **options)
    elif path.suffix == ".orc":
        pa.orc.write_table(table, path, batch_size=rows or 1024, stripe_size=1, **options)
    elif path.suffix == ".avro":
        fields = [{"name": one.name, "type": ["null", avro_type(one.type)]} for one in table.schema]
        with open(path, "wb") as file:
            schema = {"type": "record", "name": "Row", "fields": fields}
            fastavro.writer(file, schema, table.to_pylist(), **options)
    else:
        new = pa.ipc.new_stream if path.suffix == ".arrows" else pa.ipc.new_file
        with new(path, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
            writer.write_table(table, rows)
    return path


def new_iceberg(folder, schema, *partitions, **options):
    from pyiceberg.catalog.sql import SqlCatalog

    catalog = SqlCatalog("test", uri="sqlite:///:memory:")
    catalog.create_namespace("db")
    table = catalog.create_table("db.t", schema, location=f"file://{folder}", **options)
    with table.update_spec() as spec:
        for name in partitions:
            spec.add_identity(name)
    return table


def avro_type(type_):
    if pa.types.is_decimal(type_):
        digits = {"precision": type_.precision, "scale": type_.scale}
        return {"type": "bytes", "logicalType": "decimal"} | digits
    if pa.types.is_timestamp(type_):
        return {"type": "long", "logicalType": f"{'' if type_.tz else 'local-'}timestamp-micros"}
    if pa.types.is_date(type_):
        return {"type": "int", "logicalType": "date"}
    return {"int64": "long", "bool": "boolean"}.get(str(type_), str(type_))


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def write_rows_in_a_field(path):
    """Writes CSV with a quoted field of 400 kB whose lines look like rows, and returns its keys."""
    keys = [str(row % 500) for row in range(4000)]
    rows = "".join(f"{key},{'x' * 40}\n" for key in keys)
    field = f"no key,{'y' * 42}\n" * 8000
    write(path, f'k,v\n{rows}long,"{field}"\n{rows}')
    return [*keys, "long", *keys]
