"""`freqbeam.count` and the other calls, against Counter, pandas and their own commands."""

import argparse
import collections
import gc
import importlib
import inspect
import json
import os
import pathlib
import re
import subprocess
import sys
import typing
from importlib.metadata import version

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from harness import result_of, write_lines

import freqbeam
from freqbeam.algorithms import FormatError, InputError, OptionError
from freqbeam.algorithms.exact.selection import Selection
from freqbeam.algorithms.options import options_of
from freqbeam.pipelines import load_sketch
from freqbeam.pipelines.api.calls import placement_of
from freqbeam.pipelines.jobs.dedup import DedupOptions
from freqbeam.pipelines.jobs.filter import FilterOptions
from freqbeam.transforms import Deduplicate, FilterRecords

URLS = ["/a", "/b", "/a", "/c", "/a", "/b"]
FUNCTIONS = ["count", "dedup", "filter", "sketch", "compare"]


@pytest.fixture
def visits(tmp_path):
    return write_lines(tmp_path / "visits.csv", ["n,url", *map("{},{}".format, range(6), URLS)])


@pytest.fixture(autouse=True)
def temporary(tmp_path, monkeypatch):
    folder = tmp_path / "temporary"
    folder.mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    return folder


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_has_a_typed_keyword_for_every_flag_of_its_command_and_no_other(name):
    parser = argparse.ArgumentParser(add_help=False)
    importlib.import_module(f"freqbeam.pipelines.cli.commands.{name}").add_arguments(parser)
    flags = set(parser._option_string_actions) - {"--json"}
    words = {flag[2:].removeprefix("no-").replace("-", "_") for flag in flags}
    function = getattr(freqbeam, name)
    parameters = inspect.signature(function).parameters.values()
    keywords = {one.name for one in parameters if one.kind == one.KEYWORD_ONLY}
    assert keywords == words - {"except"} | {"except_columns"}
    (typed,) = typing.get_args(function.__annotations__["keywords"])
    assert set(typed.__annotations__) == keywords


@pytest.mark.parametrize(
    ("job", "transform"),
    [
        (DedupOptions, Deduplicate),
        (DedupOptions, Deduplicate.FromBlocks),
        (FilterOptions, FilterRecords),
    ],
)
def test_a_transform_takes_every_option_by_which_its_job_selects(job, transform):
    selecting = {option.name for option in options_of(Selection)}
    offered = {option.name for option in job.offered()} & selecting
    assert offered
    assert offered <= set(inspect.signature(transform).parameters)


def test_the_functions_and_the_jobs_know_nothing_of_the_command_line():
    pipelines = pathlib.Path(__file__).parents[3] / "pipelines"
    for path in (pipelines / "api").rglob("*.py"):
        assert not re.search(r"argparse|pipelines\.cli|pipelines import cli", path.read_text()), (
            path
        )
    for path in (pipelines / "jobs").rglob("*.py"):
        assert not re.search(r"\bprint\(|sys\.std(out|err)", path.read_text()), path
    script = (
        "import sys, freqbeam; [getattr(freqbeam, name) for name in freqbeam.__all__];"
        "print([name for name in sys.modules if name.startswith('freqbeam.pipelines.cli')])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


def test_an_unknown_keyword_is_a_type_error_and_an_error_has_its_keyword(visits):
    with pytest.raises(TypeError, match=r"dedup\(\) got an unexpected keyword argument 'limit'"):
        freqbeam.dedup(visits, limit=2)
    with pytest.raises(OptionError) as raised:
        freqbeam.count(visits, input_format="pdf")
    assert raised.value.option == "input_format"


def test_a_count_is_its_command_s_and_its_folder_goes_with_it(visits, tmp_path, temporary, capsys):
    result = freqbeam.count([visits], key="url", seed=1)
    assert capsys.readouterr().out == ""
    flags = "--key", "url", "--seed", 1, "--format", "parquet", "--output", tmp_path / "out"
    printed = result_of("count", visits, *flags)
    varying = {name: None for name in printed if name.endswith("_bytes")}  # with paths' lengths
    varying |= dict.fromkeys(["files", "run", "per_pass", "output_stage"])
    assert result.summary | varying == printed | varying
    assert freqbeam.open_result(tmp_path / "out").summary == printed
    assert dict(result.to_pandas().to_numpy().tolist()) == collections.Counter(URLS)
    assert (result.lookup("/a"), result.lookup(pd.Series(["/c", "/b"])).tolist()) == (3, [1, 2])
    assert repr(result) == "<Result: records 6, distinct 3, f2 14>"

    assert len(os.listdir(temporary)) == 1
    table = result.to_arrow()
    gc.disable()  # nothing else may hold it
    try:
        del result
        assert os.listdir(temporary) == []
    finally:
        gc.enable()
    assert table.num_rows == 3


@pytest.mark.parametrize("format", ["avro", "csv", "jsonl"])
def test_stored_rows_come_back_from_every_format(visits, tmp_path, format):
    options = {"key": "url", "format": format, "passes": 1, "lower": True, "sort": "count"}
    freqbeam.count(visits, output=tmp_path / "out", **options)
    result = freqbeam.open_result(tmp_path / "out")
    assert result.to_arrow().to_pydict() == {"url": ["/a", "/b", "/c"], "count": [3, 2, 1]}
    assert result.lookup("/A") == 3


def test_a_pandas_frame_comes_back_in_order_and_with_its_types():
    frame = pd.DataFrame(
        {
            "user": pd.Categorical(["b", "a", "b", None, "c", None] * 50),
            "n": pd.array([1, None, 3, 4, 5, 6] * 50, "Int8"),
            "at": pd.date_range("2026-01-01", periods=300, tz="Europe/Paris"),
        },
        index=pd.RangeIndex(300, name="line"),
    )
    result = freqbeam.dedup([frame[:3], frame[3:]], key="user", write_dropped=True, passes=1)
    columns, repeats = frame.reset_index(), frame.duplicated("user").to_numpy()
    for files, expected in {None: columns[~repeats], "dropped": columns[repeats]}.items():
        pd.testing.assert_frame_equal(result.to_pandas(files), expected.reset_index(drop=True))


def test_polars_and_arrow_are_inputs_and_references(temporary):
    frame, banned = pl.DataFrame({"url": URLS, "n": range(6)}), pa.table({"url": ["/b"]})
    result = freqbeam.filter(frame, key="url", min_count=2, against=banned, passes=1)
    assert pl.from_arrow(result.to_arrow()).equals(frame.filter(pl.col("url") == "/a"))
    assert [name for _, _, names in os.walk(temporary) for name in names if "000001" in name] == []


def test_a_result_remembers_its_dialect(tmp_path):
    source = write_lines(tmp_path / "in.csv", ["a;1", "b;2", "a;3"])
    options = {"key": 1, "header": False, "write_dropped": True, "passes": 1}
    freqbeam.dedup(source, output=tmp_path / "out", **options)
    result = freqbeam.open_result(tmp_path / "out")
    assert result.to_arrow().to_pydict() == {"1": ["a", "b"], "2": ["1", "2"]}
    assert result.to_arrow("dropped").to_pydict() == {"1": ["a"], "2": ["3"]}
    assert freqbeam.count(result, key=1).summary["records"] == 2
    del result.summary["dialect"]  # as in a result of the first release
    (tmp_path / "out/summary.json").write_text(json.dumps(result.summary))
    for files in ("records", "dropped"):
        with pytest.raises(FormatError, match=f"should hold . {files}"):
            result.to_arrow(files)
    with pytest.raises(FormatError, match="holds records and no table"):
        result.lookup("a")


def test_groups_come_back_and_stored_ids_serve_a_later_call():
    frame = pa.table({"site": list("xxxy"), "user": list("abaa")})
    groups = freqbeam.count(frame, key="user", by="site").to_pandas()
    assert dict(zip(groups["site"], groups["distinct"], strict=True)) == {"x": 2, "y": 1}
    first = freqbeam.dedup(frame[:1], key="user", keep_ids=True, passes=1)
    later = freqbeam.dedup(frame, key="user", against=first, passes=1)
    assert later.to_arrow().to_pylist() == [{"site": "x", "user": "b"}]


@pytest.mark.parametrize("format", [None, "csv"])
def test_an_empty_result_keeps_its_columns(visits, format):
    nothing = freqbeam.filter(visits, key="url", min_count=9, format=format, passes=1)
    assert nothing.to_arrow().to_pydict() == {"n": [], "url": []}


def test_an_empty_frame_keeps_its_columns():
    frame = pd.DataFrame({"a": [1], "b": ["x"]})[:0]
    pd.testing.assert_frame_equal(freqbeam.dedup(frame, key="a", passes=1).to_pandas(), frame)


def test_sketches_and_inputs_are_compared(visits):
    sketch = freqbeam.sketch(visits, key="url")
    assert load_sketch(sketch).f2().estimate == sketch.summary["f2"]["estimate"] == 14
    assert freqbeam.open_result(sketch).summary["f2"] == sketch.summary["f2"]
    found = freqbeam.compare(sketch, pd.Series(["/a", "/c", "/d"], name="url"))
    assert found.summary["join_size"]["estimate"] == 3 + 1
    for dead_end in (sketch.to_arrow, found.to_pandas, lambda: found.lookup("/a")):
        with pytest.raises(OptionError, match="its figures are in `summary`"):
            dead_end()


def test_values_are_never_flags_and_keys_stay_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_lines(tmp_path / "-", ["--help,x", "<script>$a$</script>\x1b,1"])
    options = {"key": "--help", "input_format": "csv", "passes": 1}
    result = freqbeam.count("-", output="--overwrite", **options)
    assert result.path == str(tmp_path / "--overwrite")
    page = result._repr_html_()
    assert page.count("<") == 2 and "\x1b" not in page
    assert "&lt;script&gt;$a$&lt;/script&gt;" in page
    beam_options = {"project": "--runner=x", "streaming": True, "experiments": ["a", "b"]}
    placement = placement_of({"runner": "dask", "runner_option": beam_options})
    flags = ["--project=--runner=x", "--streaming", "--experiments=a", "--experiments=b"]
    assert placement.flags == [*flags, "--runner=dask"]


def test_the_caller_s_variables_are_not_sent_to_dataflow():
    from apache_beam.options.pipeline_options import PipelineOptions, SetupOptions

    flags = placement_of({"runner": "DataflowRunner"}).flags
    assert PipelineOptions(flags).view_as(SetupOptions).save_main_session is False


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda f: freqbeam.count(f, passes="two"), "`passes` must be"),
        (lambda f: freqbeam.count(f, key=3.5), "`key` must be a column name"),
        (lambda f: freqbeam.count(f, key="n", each="url"), "give `key` .* or `each`"),
        (lambda f: freqbeam.count(f, spreadsheet_safe=True), "needs `format='csv'`"),
        (lambda f: freqbeam.count(f, input_format="pdf"), "`input_format` must be"),
        (lambda f: freqbeam.filter(f), "give `min_count`, `max_count`"),
        (lambda f: freqbeam.sketch(f, epsilon="small"), "epsilon.? must be"),
        (lambda f: freqbeam.count({"url": URLS}), "an input is a path, .* not a dict"),
        (lambda f: freqbeam.count([]), "`inputs` needs an input"),
        (lambda f: freqbeam.compare(f, f, exact=True, top="x"), "`top` must be an integer"),
        (lambda f: freqbeam.compare(f, f, exact="false"), "`exact` must be true or false"),
        (lambda f: freqbeam.sketch(f, set="no"), "`set` must be true or false"),
        (lambda f: freqbeam.count(f, cache="no"), "`cache` must be true or false"),
        (lambda f: freqbeam.compare([f, f], f), "`a` needs one input"),
        (lambda f: freqbeam.count(f, runner="FlinkRunner"), "elsewhere .* give `output`"),
        (lambda f: freqbeam.count(pa.table({"a": [1]}), runner="FlinkRunner"), "reach a frame"),
        (lambda f: freqbeam.count(f, runner_option=["--a"]), "must be a dict"),
        (lambda f: freqbeam.dedup(f, runner_option={"num_workers": "x"}), "num_workers: invalid"),
    ],
)
def test_a_mistake_is_named_in_keywords_and_leaves_nothing(visits, temporary, attempt, message):
    with pytest.raises(OptionError, match=message):
        attempt(visits)
    assert os.listdir(temporary) == []


def test_a_frame_that_arrow_cannot_hold_is_an_input_error():
    with pytest.raises(InputError, match="column 'mixed'"):
        freqbeam.count(pd.DataFrame({"mixed": [1, "a"]}))


def test_the_package_is_light_and_runs_as_a_module():
    script = "import sys, freqbeam; freqbeam.count; print('apache_beam' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
    printed = subprocess.check_output([sys.executable, "-m", "freqbeam", "--version"], text=True)
    assert (
        printed.split() == ["freqbeam", freqbeam.__version__] == ["freqbeam", version("freqbeam")]
    )
    assert set(freqbeam.__all__) <= set(dir(freqbeam))
