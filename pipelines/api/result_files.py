"""Reads a result's files back as one Arrow table."""

import base64
from collections.abc import Iterator, Sequence

import pyarrow as pa

from freqbeam.algorithms.errors import FormatError, InputError, OptionError
from freqbeam.dataio import storage
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.read_spec import Purpose
from freqbeam.pipelines.jobs.outcomes import Summary

_ROW_ROLES = ("rows", "groups", "differences")
_ARROW_FILE_MAGIC = b"ARROW1"


def read_table(folder: str, summary: Summary, role: str, schema: pa.Schema | None) -> pa.Table:
    """The files that a summary lists under `role`. `schema` is theirs, should they be empty."""
    names = summary["files"].get(role)
    if not names:
        listed = ", ".join(summary["files"]) or "none"
        advice = ': give its name, as in to_arrow("matches")' if "matches" in listed else ""
        raise OptionError(f"this result has no files of {role}; it has {listed}{advice}")
    paths = [storage.join(folder, name) for name in names]
    tables = _tables(paths, summary, role, schema)
    try:
        table = pa.concat_tables(tables, promote_options="permissive")
    except (pa.ArrowTypeError, pa.ArrowInvalid) as error:
        raise InputError(f"the files in {folder} do not make one table: {error}") from None
    expected = _expected_rows(summary, role)
    if expected not in (None, len(table)):
        raise FormatError(
            f"{folder} should hold {expected:,} {role}, and {len(table):,} were read. If they "
            "are CSV with no header, write them with `format='parquet'`"
        )
    for at in range(table.num_columns - _count_columns(summary, role), table.num_columns):
        counts = table[at].cast(pa.int64())  # CSV gives text
        table = table.set_column(at, table.column_names[at], counts)
    return table


def read_arrow(path: str) -> pa.Table:
    with storage.open_read(path) as file:
        is_stream = file.read(len(_ARROW_FILE_MAGIC)) != _ARROW_FILE_MAGIC
        file.seek(0)
        reader = pa.ipc.open_stream(file) if is_stream else pa.ipc.open_file(file)
        return reader.read_all()


def _expected_rows(summary: Summary, role: str) -> int | None:
    if role == "dropped" and "units" not in summary:
        return sum(summary["removed"].values())
    if role in _ROW_ROLES:
        return summary.get("rows", summary.get("groups"))
    return summary["kept"] if role == "records" else None


def _count_columns(summary: Summary, role: str) -> int:
    """How many of the last columns are counts."""
    if role == "differences":
        return 2
    return 1 if role == "rows" or (role == "groups" and summary.get("per_group")) else 0


def _tables(
    paths: Sequence[str], summary: Summary, role: str, schema: pa.Schema | None
) -> Iterator[pa.Table]:
    from freqbeam.dataio.formats.to_arrow import to_arrow
    from freqbeam.dataio.source.file_source import FileSource

    if all(path.endswith((".parquet", ".arrow")) for path in paths):
        # Arrow's own readers keep a frame's metadata, and so its dtypes.
        for path in paths:
            yield read_arrow(path) if path.endswith(".arrow") else _read_parquet(path, role)
        return
    dialect = summary.get("dialect", {}) if role in ("records", "dropped", "removed") else {}
    source = FileSource.open(Files(paths, skip_rows=0, **dialect), Purpose.RECORDS)
    batches = (batch for split in source.plan() for batch in source.read(split, whole=True))
    tables = [pa.table(to_arrow(batch.records)) for batch in batches if batch.records]
    yield from tables or [(schema or _empty_schema(source.columns, summary)).empty_table()]


def _read_parquet(path: str, role: str) -> pa.Table:
    import pyarrow.parquet as pq

    with storage.open_read(path) as file:
        stored = pq.ParquetFile(file)
        table = stored.read()
    written_as = (stored.metadata.metadata or {}).get(b"ARROW:schema")
    if written_as is None or role not in _ROW_ROLES:
        return table
    # Parquet has no unit of whole seconds, so typed keys would otherwise be in milliseconds.
    return table.cast(pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written_as))))


def _empty_schema(names: Sequence[str], summary: Summary) -> pa.Schema:
    from freqbeam.dataio.formats.common.rows import count_column

    if "kind" not in summary:
        names = [*summary["key_columns"], count_column(summary["key_columns"])]
    return pa.schema(dict.fromkeys(names, pa.null()))
