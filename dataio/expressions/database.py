"""A connection to DuckDB that can reach nothing but the batch that it is given."""

import os
import threading
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import duckdb
    import pyarrow as pa

_CONFIGURATION = {
    "threads": "1",  # the runner has a worker for each core
    "enable_external_access": "false",
    "autoinstall_known_extensions": "false",
    "autoload_known_extensions": "false",
    "python_enable_replacements": "false",
    "temp_directory": "",
}
# DuckDB would take the first two from the machine.
_SETTINGS = """
    SET GLOBAL TimeZone = 'UTC';
    SET GLOBAL Calendar = 'gregorian';
    SET GLOBAL lock_configuration = true;
"""

_MOST_PROJECTIONS = 256

# By process id, since a fork must neither use nor close its parent's.
_databases: dict[int, "duckdb.DuckDBPyConnection"] = {}
_this_thread = threading.local()


class SqlError(Exception):
    """DuckDB refused an expression, or failed to evaluate it. The text is one line."""


def query(sql: str) -> list[tuple]:
    """The rows of one of our own queries."""
    return _session().connection.execute(sql).fetchall()


def evaluate(expression: str, rows: "pa.Table") -> "pa.Array":
    """The value of an expression for each row, in their order. Raises SqlError."""
    import duckdb

    try:
        result = _session().projection(expression, rows).of(rows)
    except (duckdb.Error, OSError) as error:  # Arrow passes on some of DuckDB's as OSError
        first_line = str(error).partition("\n")[0]
        raise SqlError(first_line.split(" Error: ", 1)[-1]) from None
    column = result.column(0)
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def quoted(text: str) -> str:
    """Text as a literal. A bound parameter would make DuckDB import pandas."""
    return "'" + text.replace("'", "''") + "'"


class _Projection:
    """An expression over one batch after another. Building it costs as much as running it.

    To DuckDB it is an Arrow stream, which it opens anew for each run.
    """

    def __init__(
        self, connection: "duckdb.DuckDBPyConnection", sql: str, schema: "pa.Schema"
    ) -> None:
        import pyarrow as pa

        self._no_rows = pa.Table.from_batches([], schema)
        self._rows = self._no_rows
        self._relation = connection.from_arrow(self).project(sql)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._rows.__arrow_c_stream__(requested_schema)

    def of(self, rows: "pa.Table") -> "pa.Table":
        self._rows = rows
        try:
            return self._relation.to_arrow_table()
        finally:
            self._rows = self._no_rows


class _Session:
    """One thread's connection, and the projections that it has built."""

    def __init__(self, database: "duckdb.DuckDBPyConnection") -> None:
        self.connection = database.cursor()
        self._projections: dict[tuple[str, str], _Projection] = {}

    def projection(self, sql: str, rows: "pa.Table") -> _Projection:
        key = sql, str(rows.schema.types)
        if key not in self._projections:
            if len(self._projections) >= _MOST_PROJECTIONS:
                self._projections.clear()
            self._projections[key] = _Projection(self.connection, sql, rows.schema)
        return self._projections[key]


def _session() -> _Session:
    """This thread's session with this process's database."""
    process = os.getpid()
    if process not in _databases:
        import duckdb

        database = duckdb.connect(config=dict(_CONFIGURATION))
        database.execute(_SETTINGS)
        _databases.setdefault(process, database)
    sessions = vars(_this_thread).setdefault("sessions", {})
    if process not in sessions:
        sessions[process] = _Session(_databases[process])
    return sessions[process]
