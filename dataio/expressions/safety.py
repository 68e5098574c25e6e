"""Refuses an expression whose value could depend on anything but its record.

A job reads its input more than once, on any worker, and must see the same records each time.
"""

import difflib
import re

from freqbeam.dataio.expressions.database import SqlError
from freqbeam.dataio.expressions.functions import catalogue
from freqbeam.dataio.expressions.syntax import Node, arguments, function_name, parse, walk

_RULE = "an expression may depend only on its own record"
_REFUSED_CLASSES = {
    "SUBQUERY": f"it has a subquery, and {_RULE}",
    "WINDOW": f"it has a window function, and {_RULE}",
    "STAR": "name each column, in place of * or COLUMNS",
    "POSITIONAL_REFERENCE": 'name each column; one that is called 1 is written "1"',
    "PARAMETER": "it has a parameter, for which there is no value",
    "DEFAULT": "DEFAULT has no meaning here",
}
# DuckDB's own marks do not tell these from harmless functions such as `date_trunc`.
_CLOCK_OR_SESSION = re.compile(
    r"(get_)?current_\w+|now|today|transaction_timestamp|txid_current|getvariable|in_search_path"
    r"|version|(session_)?user|pg_\w+|json_serialize_plan"
)
# SQL lets these go without parentheses, so they are parsed as columns.
_CLOCK_WORDS = ("current_date", "current_time", "current_timestamp", "localtime", "localtimestamp")
_OF_ONE_RECORD = ("scalar", "macro")


def check_safe(tree: Node) -> None:
    """Raises SqlError with the reason."""
    for node in walk(tree):
        if node["class"] in _REFUSED_CLASSES:
            raise SqlError(_REFUSED_CLASSES[node["class"]])
        if node["class"] == "COLUMN_REF" and ".".join(node["column_names"]).lower() in _CLOCK_WORDS:
            raise SqlError(f"{node['column_names'][0]} reads the clock, and {_RULE}")
        name = function_name(node)
        if name == "age" and len(arguments(node)) < 2:
            raise SqlError(f"age() of one time reads the clock, and {_RULE}")
        if name is not None:
            _check_function(name)


def _check_function(name: str) -> None:
    if name not in catalogue():
        near = difflib.get_close_matches(name, list(catalogue()), 1)
        advice = f"; did you mean {near[0]}()?" if near else ""
        raise SqlError(f"there is no function {name}(){advice}")
    overloads = [one for one in catalogue()[name] if one.kind in _OF_ONE_RECORD]
    if not overloads:
        raise SqlError(f"{name}() works on many records or on a file, and {_RULE}")
    if _CLOCK_OR_SESSION.fullmatch(name) or any(one.is_volatile for one in overloads):
        raise SqlError(f"{name}() can give another value each time, and {_RULE}")
    for overload in overloads:
        if overload.definition:
            try:
                check_safe(parse(overload.definition))
            except SqlError as error:
                raise SqlError(f"in {name}(), {error}") from None
