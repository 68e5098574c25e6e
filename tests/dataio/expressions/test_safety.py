"""An expression depends on its record alone."""

import subprocess
import sys

import pyarrow as pa
import pytest

from freqbeam.algorithms.errors import OptionError
from freqbeam.dataio.expressions import database
from freqbeam.dataio.expressions.functions import catalogue
from freqbeam.dataio.expressions.safety import check_safe
from freqbeam.dataio.expressions.syntax import parse
from freqbeam.dataio.model.files import Files


@pytest.mark.parametrize(
    ("expression", "cause"),
    [
        ("random() < 0.5", "random() can give another value"),
        ("x.lower() = uuid()", "uuid() can give"),
        ("main.NOW() > ts", "now() can give"),
        ("ts < current_date", "current_date reads the clock"),
        ("ts < CURRENT_TIMESTAMP", "reads the clock"),
        ("ts < today()", "today() can give"),
        ("ts > ago(interval 1 day)", "in ago(), current_timestamp reads the clock"),
        ("ts.age() > interval 1 day", "age() of one time"),
        ("list_filter(t, lambda x: x < random()) = []", "random()"),
        ("current_setting('threads') = 1", "current_setting()"),
        ("x in (select 1)", "subquery"),
        ("exists (from 'other.csv')", "subquery"),
        ("row_number() over () < 5", "window function"),
        ("sum(x) > 1", "many records"),
        ("geomean(x) > 1", "many records"),
        ("unnest(t) = 1", "many records"),
        ("read_text('other.txt') = ''", "or on a file"),
        ("true; select 1", "several statements"),
        ("true; copy (select 1) to 'x.csv'", "several statements"),
        ("x from 'other.csv'", "not a query"),
        ("x union select 1", "not a query"),
        ("x limit 1", "not a query"),
        ("distinct x", "not a query"),
        ("x, y", "one expression"),
        ("x y", "one expression"),
        ("columns('x') > 1", "name each column"),
        ("x = $1", "parameter"),
        ("lowr(x) = 'a'", "did you mean lower()?"),
        ("x >", "syntax error"),
        (" ", "empty"),
    ],
)
def test_refused_before_any_file_is_looked_at(expression, cause):
    with pytest.raises(OptionError) as caught:
        Files("absent.csv", where=expression)
    assert cause in str(caught.value)
    assert caught.value.option == "where"
    with pytest.raises(OptionError, match="`define`"):
        Files("absent.csv", define={"unused": expression})


@pytest.mark.parametrize(
    "define", ["day", "=ts", ["a=1", "A=2"], {"a=b": "1"}, {"a": 1}, {"a": ""}, 5]
)
def test_definitions_need_one_name_each(define):
    with pytest.raises(OptionError, match="`define`"):
        Files("absent.csv", define=define)


def test_only_constants_take_no_arguments():
    """A newer DuckDB may add another name for the clock or the session."""
    allowed = set()
    for name, overloads in catalogue().items():
        if any(not overload.parameters for overload in overloads):
            try:
                check_safe(parse(f'"{name}"()'))
            except database.SqlError:
                continue
            allowed.add(name)
    constants = {name for name in allowed if name.startswith(("inet_", "json_"))}
    builders = {"array_value", "list_pack", "list_value", "list_zip", "array_zip", "row", "map"}
    builders |= {"struct_pack", "struct_concat", "struct_insert", "struct_update", "map_concat"}
    builders |= {"list_cat", "list_concat", "array_cat", "array_concat", "unpivot_list"}
    builders |= {"+", "add", "array_to_json", "row_to_json", "to_json", "union_value"}
    assert allowed - constants - builders == {"pi"}


def test_the_database_reaches_no_file_and_stays_so(tmp_path):
    (tmp_path / "a.txt").write_text("a")
    rows = pa.table({"x": [1]})
    with pytest.raises(database.SqlError, match="disabled by configuration"):
        database.evaluate(f"(select content from read_text('{tmp_path}/a.txt'))", rows)
    with pytest.raises(Exception, match="locked"):
        database.query("SET TimeZone = 'Asia/Tokyo'")


def test_duckdb_is_loaded_only_for_an_expression_and_keeps_to_utc(tmp_path, monkeypatch):
    monkeypatch.setenv("TZ", "Asia/Tokyo")
    (tmp_path / "a.csv").write_text("n\n1767222000\n")
    script = """
import sys
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.source.file_source import FileSource
def first_key(**options):
    source = FileSource.open(Files("a.csv", **options))
    return next(source.read(source.plan()[0])).columns[0][0].as_py().decode()
print(first_key(), "duckdb" in sys.modules)
print(first_key(key="day", define="day=to_timestamp(n)::date"))
"""
    ran = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert ran.stdout.split() == ["1767222000", "False", "2025-12-31"], ran.stderr
