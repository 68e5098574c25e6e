"""Arrow takes a comparison only where it gives DuckDB's answers."""

import numpy as np
import pyarrow as pa
import pytest

from freqbeam.dataio.expressions import database
from freqbeam.dataio.expressions.comparison import as_comparison

MOMENT = pa.timestamp("us")
DAY = 86_400


@pytest.mark.parametrize("operator", ["=", "!=", "<", "<=", ">", ">="])
@pytest.mark.parametrize(
    ("type_", "constant", "stored", "is_taken"),
    [
        (pa.int64(), "500", 500, True),
        (pa.int64(), "-2 * 3", -6, True),
        (pa.int8(), "127", 127, True),
        (pa.uint32(), "0", 0, True),
        (pa.date32(), "'1970-01-11'", 10, True),
        (MOMENT, "DATE '1970-01-02'", DAY * 10**6, True),
        (pa.timestamp("ms"), "'1970-01-02'", DAY * 10**3, True),
        (pa.timestamp("ms", "Asia/Tokyo"), "'1970-01-02 01:00:00+01'", DAY * 10**3, True),
        (pa.int8(), "300", 44, False),
        (pa.int64(), "NULL", 0, False),
        (pa.int64(), "2.5", 2, None),
        (pa.int64(), "1e17", 10**17, None),
        (pa.date32(), "TIMESTAMP '1970-01-11 12:00:00'", 10, None),
        (pa.timestamp("s"), "TIMESTAMP '1970-01-02 00:00:00.5'", DAY, None),
        (pa.timestamp("ns"), "TIMESTAMP '1970-01-02'", DAY * 10**9, None),
    ],
)
def test_answers_around_the_constant(operator, type_, constant, stored, is_taken):
    sql = f'"#0" {operator} {constant}'
    comparison = as_comparison(sql, type_)
    assert is_taken in (None, comparison is not None)
    if comparison:
        numbers = (stored + np.arange(-1500, 1500)).astype(f"int{type_.bit_width}")
        values = pa.array(numbers, mask=numbers % 97 == 5).view(type_)
        assert comparison.of(values).equals(database.evaluate(sql, pa.table({"#0": values})))


@pytest.mark.parametrize(
    ("sql", "type_"),
    [
        ('"#0" % 1000 = 5', pa.int64()),
        ('"#0" < "#0" * "#0"', pa.int64()),
        ('"#0" > 5', pa.float64()),  # DuckDB puts NaN above every number
    ],
)
def test_anything_else_is_left_to_duckdb(sql, type_):
    assert as_comparison(sql, type_) is None
