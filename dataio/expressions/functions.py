"""What DuckDB's catalogue says of its functions."""

import collections
import enum
import functools
import re
from typing import NamedTuple

from freqbeam.dataio.expressions.database import query


class Family(enum.Enum):
    """Types of SQL that can be compared with each other."""

    TEXT = enum.auto()
    NUMBER = enum.auto()
    TIME = enum.auto()
    BOOLEAN = enum.auto()
    LIST = enum.auto()
    OTHER = enum.auto()


_FAMILIES = {
    Family.LIST: re.compile(r"LIST|ARRAY|.*\]"),
    Family.TEXT: re.compile(r"VARCHAR|TEXT|STRING|B?P?CHAR"),
    Family.NUMBER: re.compile(
        r"U?(TINY|SMALL|BIG|HUGE)?INT(EGER|\d*)|FLOAT\d*|REAL|DOUBLE|DEC(IMAL)?|NUMERIC|BIGNUM|LONG"
    ),
    Family.TIME: re.compile(r"DATE(TIME)?|TIME.*"),
    Family.BOOLEAN: re.compile(r"BOOL(EAN)?"),
}


class Overload(NamedTuple):
    """One signature of a function. A macro's has no types, and has its definition."""

    kind: str
    parameters: list[str | None]
    result: str | None
    is_volatile: bool
    definition: str | None


def family_of(type_name: str | None) -> Family:
    for family, names in _FAMILIES.items():
        if names.fullmatch((type_name or "").upper()):
            return family
    return Family.OTHER


@functools.cache
def catalogue() -> dict[str, list[Overload]]:
    """The overloads of each function, by its name in lower case."""
    rows = query(
        "SELECT lower(function_name), function_type, parameter_types, return_type, "
        "stability IS NOT DISTINCT FROM 'VOLATILE', macro_definition FROM duckdb_functions()"
    )
    overloads = collections.defaultdict(list)
    for name, *facts in rows:
        overloads[name].append(Overload(*facts))
    return dict(overloads)


def parameter_families(name: str, count: int, position: int) -> set[Family]:
    """What a function takes at one position, when it is given `count` arguments."""
    return {
        family_of(overload.parameters[position])
        for overload in catalogue()[name]
        if len(overload.parameters) == count
    }


def result_family(name: str) -> Family:
    """OTHER if it depends on the arguments."""
    families = {family_of(overload.result) for overload in catalogue()[name]}
    return families.pop() if len(families) == 1 else Family.OTHER
