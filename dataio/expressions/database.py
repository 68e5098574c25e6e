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

# By process id, since a fork must neither use nor close its parent's.
_databases: dict[int, "duckdb.DuckDBPyConnection"] = {}
_this_thread = threading.local()


class SqlError(Exception):
    """DuckDB refused an expression, or failed to evaluate it. The text is one line."""


def query(sql: str) -> list[tuple]:
    """The rows of one of our own queries."""
    return _connection().execute(sql).fetchall()


def evaluate(expression: str, rows: "pa.Table") -> "pa.Array":
    """The value of an expression for each row, in their order. Raises SqlError."""
    import duckdb

    try:
        result = _connection().from_arrow(rows).project(expression).to_arrow_table()
    except (duckdb.Error, OSError) as error:  # Arrow passes on some of DuckDB's as OSError
        raise SqlError(str(error).partition("\n")[0].split(" Error: ", 1)[-1]) from None
    column = result.column(0)
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def quoted(text: str) -> str:
    """Text as a literal. A bound parameter would make DuckDB import pandas."""
    return "'" + text.replace("'", "''") + "'"


def _connection() -> "duckdb.DuckDBPyConnection":
    """This thread's connection to this process's database."""
    process = os.getpid()
    if process not in _databases:
        import duckdb

        database = duckdb.connect(config=dict(_CONFIGURATION))
        database.execute(_SETTINGS)
        _databases.setdefault(process, database)
    connections = vars(_this_thread).setdefault("connections", {})
    if process not in connections:
        connections[process] = _databases[process].cursor()
    return connections[process]
