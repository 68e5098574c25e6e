"""The commands as functions. Each keyword is a flag, and None stands for the flag's default."""

from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias

from freqbeam.dataio.model.files import PathName
from freqbeam.dataio.results.manifest import read_summary
from freqbeam.pipelines.api.calls import Command, as_path, call
from freqbeam.pipelines.api.result import Result
from freqbeam.pipelines.cli.display.describe import describe_result


class Frame(Protocol):
    """A pandas or Polars frame, an Arrow table, or whatever else gives a stream of Arrow."""

    @property
    def __arrow_c_stream__(self) -> object: ...


Input: TypeAlias = PathName | Frame
Inputs: TypeAlias = Input | Sequence[Input]
Names: TypeAlias = str | Sequence[str]


def count(
    inputs: Inputs,
    *,
    key: Names | None = None,
    except_columns: Names | None = None,
    unit: str | None = None,
    match: str | None = None,
    normalize: str | None = None,
    lower: bool = False,
    squeeze: bool = False,
    tokens: str | None = None,
    ngrams: int | None = None,
    weight: str | None = None,
    input_format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: bool = True,
    quotes: bool = True,
    escape: str | None = None,
    skip_rows: int | None = None,
    skip_malformed: bool = False,
    block_size: int | None = None,
    max_record_size: int | None = None,
    each: Names | None = None,
    by: Names | None = None,
    output: PathName | None = None,
    overwrite: bool = False,
    format: str | None = None,
    min_count: int | None = None,
    max_count: int | None = None,
    limit: int | None = None,
    sort: str | None = None,
    spreadsheet_safe: bool = False,
    top: int | None = None,
    passes: int | None = None,
    seed: int | None = None,
    absent_error: float | None = None,
    fingerprint_bits: int | None = None,
    expected_keys: int | None = None,
    exchange: str | None = None,
    runner: str | None = None,
    scheduler: str | None = None,
    runner_option: Mapping[str, object] | None = None,
    cache: bool = True,
    wait: bool = True,
) -> Result:
    """The exact count of every key.

    The keywords are the flags that `freqbeam count --help` explains: `--min-count 2` is
    `min_count=2`, `--no-header` is `header=False`, and a flag that repeats takes a list.

    Args:
      inputs: a file, folder or glob, a Result, a pandas or Polars frame, an Arrow table, or a list
        of those.
      key: the column or columns that make the key.
      output: the result's folder. By default it is a temporary one, which goes with the result.
      runner: "dask", or the name of a Beam runner. By default the job runs here, on every core.
      runner_option: Beam's options, such as `{"project": "shop", "region": "europe-west1"}`.

    Example:
      >>> freqbeam.count("visits.csv", key="url", sort="count").to_arrow().to_pylist()
      [{'url': '/a', 'count': 2}, {'url': '/b', 'count': 1}]
    """
    return call("count", locals())


def dedup(
    inputs: Inputs,
    *,
    key: Names | None = None,
    except_columns: Names | None = None,
    unit: str | None = None,
    match: str | None = None,
    normalize: str | None = None,
    lower: bool = False,
    squeeze: bool = False,
    tokens: str | None = None,
    ngrams: int | None = None,
    input_format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: bool = True,
    quotes: bool = True,
    escape: str | None = None,
    skip_rows: int | None = None,
    skip_malformed: bool = False,
    block_size: int | None = None,
    max_record_size: int | None = None,
    keep: str | None = None,
    keep_missing: bool = False,
    count_column: str | None = None,
    against: Inputs | None = None,
    against_key: Names | None = None,
    output: PathName | None = None,
    overwrite: bool = False,
    format: str | None = None,
    write_dropped: bool = False,
    top: int | None = None,
    keep_ids: bool = False,
    passes: int | None = None,
    seed: int | None = None,
    fingerprint_bits: int | None = None,
    expected_keys: int | None = None,
    exchange: str | None = None,
    runner: str | None = None,
    scheduler: str | None = None,
    runner_option: Mapping[str, object] | None = None,
    cache: bool = True,
    wait: bool = True,
) -> Result:
    """One record of each key, by default the first. With no `key`, the key is the whole record.

    The keywords are the flags that `freqbeam dedup --help` explains. `inputs`, `against`, `output`
    and `runner` take what they do for `count`.

    Example:
      >>> freqbeam.dedup("visits.csv", key="user").to_arrow().to_pylist()
      [{'user': 'ada', 'url': '/a'}, {'user': 'bo', 'url': '/a'}]
    """
    return call("dedup", locals())


def filter(
    inputs: Inputs,
    *,
    key: Names | None = None,
    except_columns: Names | None = None,
    unit: str | None = None,
    match: str | None = None,
    normalize: str | None = None,
    lower: bool = False,
    squeeze: bool = False,
    tokens: str | None = None,
    ngrams: int | None = None,
    input_format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: bool = True,
    quotes: bool = True,
    escape: str | None = None,
    skip_rows: int | None = None,
    skip_malformed: bool = False,
    block_size: int | None = None,
    max_record_size: int | None = None,
    min_count: int | None = None,
    max_count: int | None = None,
    keep_missing: bool = False,
    max_overlap: float | None = None,
    overlap_column: str | None = None,
    count_column: str | None = None,
    against: Inputs | None = None,
    against_key: Names | None = None,
    output: PathName | None = None,
    overwrite: bool = False,
    format: str | None = None,
    write_dropped: bool = False,
    top: int | None = None,
    passes: int | None = None,
    seed: int | None = None,
    fingerprint_bits: int | None = None,
    expected_keys: int | None = None,
    exchange: str | None = None,
    runner: str | None = None,
    scheduler: str | None = None,
    runner_option: Mapping[str, object] | None = None,
    cache: bool = True,
    wait: bool = True,
) -> Result:
    """Every record whose key's count is within bounds, in input order.

    The keywords are the flags that `freqbeam filter --help` explains. `inputs`, `against`, `output`
    and `runner` take what they do for `count`.

    Example:
      >>> freqbeam.filter("visits.csv", key="url", max_count=1).to_arrow().to_pylist()
      [{'user': 'ada', 'url': '/b'}]
    """
    return call("filter", locals())


def sketch(
    inputs: Inputs,
    *,
    key: Names | None = None,
    except_columns: Names | None = None,
    unit: str | None = None,
    match: str | None = None,
    normalize: str | None = None,
    lower: bool = False,
    squeeze: bool = False,
    tokens: str | None = None,
    ngrams: int | None = None,
    weight: str | None = None,
    input_format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: bool = True,
    quotes: bool = True,
    escape: str | None = None,
    skip_rows: int | None = None,
    skip_malformed: bool = False,
    block_size: int | None = None,
    max_record_size: int | None = None,
    epsilon: float | None = None,
    confidence: float | None = None,
    set: bool = False,
    protocol: str | None = None,
    seed: int | None = None,
    like: PathName | None = None,
    output: PathName | None = None,
    overwrite: bool = False,
    runner: str | None = None,
    scheduler: str | None = None,
    runner_option: Mapping[str, object] | None = None,
    cache: bool = True,
    wait: bool = True,
) -> Result:
    """A sketch for F2 and join size, or with `set=True` for set overlap, from one read.

    The keywords are the flags that `freqbeam sketch --help` explains. `inputs` and `runner` take
    what they do for `count`, and `output` is a file. `compare` and `load_sketch` take the result.

    Example:
      >>> freqbeam.sketch("visits.csv", key="url").summary["f2"]["estimate"]
      5
    """
    return call("sketch", locals())


def compare(
    a: Input,
    b: Input,
    *,
    exact: bool = False,
    top: int | None = None,
    b_key: Names | None = None,
    key: Names | None = None,
    except_columns: Names | None = None,
    unit: str | None = None,
    match: str | None = None,
    normalize: str | None = None,
    lower: bool = False,
    squeeze: bool = False,
    tokens: str | None = None,
    ngrams: int | None = None,
    weight: str | None = None,
    input_format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: bool = True,
    quotes: bool = True,
    escape: str | None = None,
    skip_rows: int | None = None,
    skip_malformed: bool = False,
    block_size: int | None = None,
    max_record_size: int | None = None,
    epsilon: float | None = None,
    confidence: float | None = None,
    set: bool = False,
    protocol: str | None = None,
    seed: int | None = None,
    runner: str | None = None,
    scheduler: str | None = None,
    runner_option: Mapping[str, object] | None = None,
    cache: bool = True,
) -> Result:
    """The join size, distance and overlap of `a` and `b`, each an input or a sketch.

    The keywords are the flags that `freqbeam compare --help` explains. The figures are in the
    result's `summary`.

    Example:
      >>> found = freqbeam.compare("visits.csv", "visits.csv", key="url", exact=True)
      >>> found.summary["join_size"]["estimate"]
      5
    """
    return call("compare", locals())


def open_result(path: PathName) -> Result:
    """A result that a call or a command has stored.

    Args:
      path: its folder, or a sketch's file; local, or a URL.

    Example:
      >>> freqbeam.open_result("counts").lookup(["/a", "/b"]).tolist()
      [2, 1]
    """
    from freqbeam.pipelines.graphs.sketch_files import is_sketch

    path = as_path(path)
    if is_sketch(path):
        return Result(*Command("info", "PATH").run({"path": path}), path)
    summary = read_summary(path)
    return Result(summary, list(describe_result(summary)), path)
