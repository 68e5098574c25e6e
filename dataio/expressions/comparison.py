"""Lets Arrow evaluate the usual condition, such as `status >= 500` or `ts < '2026-03-01'`.

A call of DuckDB costs a millisecond, which is over ten times what Arrow needs for a whole batch.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.dataio.expressions import database, syntax
from freqbeam.dataio.expressions.database import SqlError

_ARROW_FUNCTIONS = {
    "COMPARE_EQUAL": "equal",
    "COMPARE_NOTEQUAL": "not_equal",
    "COMPARE_LESSTHAN": "less",
    "COMPARE_LESSTHANOREQUALTO": "less_equal",
    "COMPARE_GREATERTHAN": "greater",
    "COMPARE_GREATERTHANOREQUALTO": "greater_equal",
}


class Comparison(NamedTuple):
    """One of Arrow's functions, and the constant that it compares values with."""

    function: str
    constant: pa.Scalar

    def of(self, values: pa.Array) -> pa.Array:
        return pc.call_function(self.function, [values, self.constant])


def as_comparison(sql: str, type_: pa.DataType) -> Comparison | None:
    """What an expression of one operand of this type comes to, if it is such a condition.

    DuckDB still says what the constant means. Its answer changes only at the constant, so Arrow
    gives the same for all values if it does for that one and for those on either side.
    """
    if not (pa.types.is_integer(type_) or pa.types.is_timestamp(type_) or type_ == pa.date32()):
        return None
    tree = syntax.parse(sql)
    if tree["type"] not in _ARROW_FUNCTIONS or tree["left"]["class"] != "COLUMN_REF":
        return None
    if any(node["class"] == "COLUMN_REF" for node in syntax.walk(tree["right"])):
        return None
    name = tree["left"]["column_names"][0]
    in_own_type = f'cast_to_type({syntax.to_sql(tree["right"])}, "{name}")'
    try:
        constant = database.evaluate(in_own_type, pa.table({name: pa.nulls(1, type_)})).cast(type_)
        if constant.null_count:
            return None
        trials = _with_neighbours(constant)
        expected = database.evaluate(sql, pa.table({name: trials}))
    except (SqlError, pa.ArrowException):
        return None
    comparison = Comparison(_ARROW_FUNCTIONS[tree["type"]], constant[0])
    return comparison if comparison.of(trials).equals(expected) else None


def _with_neighbours(value: pa.Array) -> pa.Array:
    integer = np.dtype(f"int{value.type.bit_width}")
    stored = value.view(pa.from_numpy_dtype(integer)).to_numpy()
    return pa.array(stored + np.array([-1, 0, 1], integer)).view(value.type)
