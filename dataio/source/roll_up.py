"""Earlier results as input: which columns a job takes from them, and when it must not read them."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from freqbeam.algorithms.errors import InputError, MismatchError
from freqbeam.algorithms.keys.rules import KeyRules, differing
from freqbeam.dataio import storage
from freqbeam.dataio.discovery.listing import Listing, some
from freqbeam.dataio.discovery.result_files import Contents, Result, is_document, is_report
from freqbeam.dataio.formats.common.columns import matching
from freqbeam.dataio.formats.common.rows import count_column
from freqbeam.dataio.formats.detection import open_reader
from freqbeam.dataio.model.files import Files, with_rules
from freqbeam.dataio.model.input_file import InputFile
from freqbeam.dataio.model.listed_file import ListedFile
from freqbeam.dataio.model.read_spec import Purpose, ReadSpec
from freqbeam.dataio.results.manifest import SUMMARY
from freqbeam.dataio.source.remembered import under_their_expressions
from freqbeam.dataio.storage import directories
from freqbeam.dataio.storage.failures import naming_failures

_MOST_STRAY_FILES = 16  # beside some results, that are opened to see whether they are data


def as_roll_up(spec: ReadSpec, listing: Listing | None = None) -> tuple[ReadSpec, list[str]]:
    """The spec with the columns and rules of the results that it reads, and notes for the user.

    A `listing` of its paths spares a new one.
    """
    files, results, has_data, notes = _find_results(spec.files, listing)
    if not results or files.format == "lines":
        return dataclasses.replace(spec, files=files), notes

    _check_same_keys(files, results)
    if spec.purpose in (Purpose.KEYS, Purpose.EACH_COLUMN):  # only those have a use for weights
        notes += _cautions(files, results)
    notes += notes_on_old_keys(results)
    spec = dataclasses.replace(spec, files=_with_columns_of(results[0], files, has_data))
    spec = under_their_expressions(spec, results, has_data)
    return _under_their_rules(spec, results, has_data), notes


def has_counts(files: Files) -> bool:
    """Whether the input is, or holds, the result of a count."""
    return bool(_find_results(files).results)


def notes_on_old_keys(results: Sequence[Result], rules: KeyRules | None = None) -> list[str]:
    """Names the results whose keys were made otherwise than today, or than by these rules."""
    folders: dict[str, list[str]] = {}
    for result in results:
        shared = rules.cautions(result.key_columns) if rules else []
        for caution in result.rules.cautions(result.key_columns):
            if caution not in shared:
                folders.setdefault(caution, []).append(result.folder)
    return [f"{some(affected)}: {caution}" for caution, affected in folders.items()]


class _Found(NamedTuple):
    """The counts of keys among an input's paths.

    Attributes:
      files: the input, less any files that were passed over.
      has_data: whether it holds anything besides those results.
    """

    files: Files
    results: list[Result]
    has_data: bool
    notes: list[str]


def _find_results(files: Files, listing: Listing | None = None) -> _Found:
    listing = listing or Listing(files.paths)
    paths: list[str] = []
    notes: list[str] = []
    by_folder: dict[str, Result] = {}
    has_data = False
    dialects: list[Mapping[str, Any]] = []
    for path, contents in listing.inputs.items():
        read = contents.results_to_read
        if _only_results_fit(files, contents):
            read = contents.results
            paths += _as_inputs(read)
            notes.append(f"passed over, for lack of the columns asked for: {some(contents.data)}")
        else:
            paths.append(path)
        by_folder |= {one.folder: one for one in read if one.key_columns and not one.holds_records}
        if not read or read[0].holds_records:
            has_data = True
        dialects += [_dialect_of(result) for result in read] or [{}]
    if notes:
        files = dataclasses.replace(files, paths=paths)
    files = _in_dialect(files, dialects, notes)
    return _Found(files, list(by_folder.values()), has_data, notes)


def _dialect_of(result: Result) -> Mapping[str, Any]:
    """The options that the CSV of a result's records was read with, and so is written in."""
    records = {*result.names("records"), *result.names("dropped")}
    if result.is_whole or result.reached <= records:
        return result.summary.get("dialect", {})
    return {}


def _in_dialect(files: Files, dialects: Sequence[Mapping[str, Any]], notes: list[str]) -> Files:
    """The files with the dialect that all parts of the input remember, if there is one."""
    if files.format == "lines" or not any(dialects):
        return files
    if all(dialect == dialects[0] for dialect in dialects):
        return dataclasses.replace(files, **dialects[0])
    unmet = {
        f"`{name}={value!r}`"
        for dialect in dialects
        for name, value in dialect.items()
        if getattr(files, name) != value
    }
    if unmet:
        notes.append(
            f"a result among the inputs was written with {', '.join(sorted(unmet))}, but is read "
            "as the other inputs are"
        )
    return files


def _with_columns_of(result: Result, files: Files, has_data: bool) -> Files:
    """The files with a result's key columns, unless they name their own, and with its counts."""
    if files.except_columns:  # a result's key columns already leave those out
        if files.except_columns != result.rules.except_columns:
            raise _other_rules(result, files)
        files = dataclasses.replace(files, except_columns=())
    columns = result.key_columns
    weight = count_column(columns) if _weighs_by_count(files, result) else files.weight
    # Other files may call their only column something else.
    is_only_column = has_data and len(columns) == 1 and files.weight is not None
    if files.key or is_only_column:
        return dataclasses.replace(files, weight=weight)
    return dataclasses.replace(files, key=columns, weight=weight)


def _under_their_rules(spec: ReadSpec, results: Sequence[Result], has_data: bool) -> ReadSpec:
    """The spec with the results' rules. Those that had none hold whole values, and take any."""
    files = spec.files
    first = results[0]
    rules = first.rules.without_expressions()
    for other in results[1:]:
        if other.rules.without_expressions() != rules:
            raise MismatchError(
                f"{first.folder} and {other.folder} differ in {differing(rules, other.rules)}"
            )
    rules = dataclasses.replace(rules, except_columns=())
    if not rules or (spec.wants_whole_records and not files.rules):
        return spec
    if files.rules.without_expressions() != rules and (files.rules or has_data):
        raise _other_rules(first, files)
    folders = frozenset(result.folder for result in results)
    return dataclasses.replace(spec, files=with_rules(files, rules), ruled_folders=folders)


def _other_rules(result: Result, files: Files) -> MismatchError:
    return MismatchError(
        f"{result.folder} and this job differ in {differing(result.rules, files.rules)}"
    )


def without_output(files: Files, output: str) -> Files:
    """The files, less the result in the job's own output folder wherever they would lead to it.

    The listing passes over a result beside data by itself. It cannot know that one among other
    results is the job's own. A result that is named as an input, and added to, stays.
    """
    folder = directories.real(storage.absolute(output))
    with naming_failures(output):
        if not storage.exists(storage.join(folder, SUMMARY)):
            return files
    inputs = Listing(files.paths).inputs
    paths = []
    for path, contents in inputs.items():
        paths += _without(files, folder, path, contents, is_alone=len(inputs) == 1)
    if not paths:
        raise InputError(f"{some(files.paths)}: nothing to read but this job's own output")
    return files if paths == list(inputs) else dataclasses.replace(files, paths=paths)


def _without(
    files: Files, output: str, path: str, contents: Contents, *, is_alone: bool
) -> list[str]:
    """The paths that stand for one of the input's, once the job's own result is left out."""
    own = [result for result in contents.results if directories.real(result.top) == output]
    if not own or contents.reached.tables:
        return [path]
    rest = dataclasses.replace(contents, results=[r for r in contents.results if r not in own])
    if contents.data:
        is_roll_up = rest.results and _only_results_fit(files, rest)
        return _as_inputs(rest.results) if is_roll_up else [path]
    if rest.results:
        return _as_inputs(rest.results_to_read)
    if not directories.is_within(directories.real(contents.reached.root), output):
        return []
    if own[0].holds_records or _weighs_by_count(files, own[0]):
        return [path]
    # What looked like notes on the result is what it was made from.
    documents = [document for document in contents.documents if not is_report(document)]
    if is_alone and not documents:
        return [path]
    return documents


def _as_inputs(results: Sequence[Result]) -> list[str]:
    return sorted(path for result in results for path in result.as_inputs)


def _weighs_by_count(files: Files, result: Result) -> bool:
    """Whether the weight is a result's counts. `count` is, even if a key column has that name."""
    counts = count_column(result.key_columns)
    if files.weight is None or (counts != "count" and matching(counts, files.key)):
        return False
    return bool(matching(files.weight, ["count", counts]))


def _only_results_fit(files: Files, contents: Contents) -> bool:
    """Whether the few files beside some results lack a column that is asked for and those have."""
    results = contents.results
    data = contents.data
    if not results or not 0 < len(data) <= _MOST_STRAY_FILES or contents.reached.tables:
        return False
    if any(result.holds_records for result in results):
        return False
    weight = [files.weight] if files.weight and _weighs_by_count(files, results[0]) else []
    is_inside = all(
        any(directories.is_within(path, one.folder) for one in results) for path in data
    )
    keys = [name for name in files.key if is_inside and matching(name, results[0].key_columns)]
    if not weight and not keys:
        return False
    return all(_lacks(files, path, weight, keys) for path in data)


def _lacks(files: Files, path: str, weight: list[str], keys: list[str]) -> bool:
    """Whether a file surely lacks one of these columns."""
    try:
        with naming_failures(path):
            listed = ListedFile.of(directories.Tree().status(path))
            reader = open_reader(ReadSpec(files), InputFile(listed))
    except InputError:
        # Any file but a document may be damaged data, and has to stop the job.
        return bool(weight) and is_document(path)
    if not reader.columns:  # it has no record that can be read
        return is_document(path) or not reader.open_ended
    if reader.open_ended or "=" in path:  # a key may come later in the file, or from its folder
        keys = []
    return any(not matching(name, reader.columns) for name in [*weight, *keys])


def _check_same_keys(files: Files, results: Sequence[Result]) -> None:
    first = results[0]
    for other in results[1:]:
        asked = files.key or (*first.key_columns, *other.key_columns)
        in_first = [name for name in asked if matching(name, first.key_columns)]
        in_other = [name for name in asked if matching(name, other.key_columns)]
        counts_differ = count_column(first.key_columns) != count_column(other.key_columns)
        if in_first != in_other or (files.weight is not None and counts_differ):
            raise InputError(
                f"{first.folder} counts {', '.join(first.key_columns)} and {other.folder} counts "
                f"{', '.join(other.key_columns)}, so they cannot be read as one input; "
                "give only results with the same key columns"
            )


def _cautions(files: Files, results: Sequence[Result]) -> Iterator[str]:
    folders = [result.folder for result in results]
    if files.weight is None:
        yield (
            f"each row of a result counts once ({some(folders)}); "
            "`weight='count'` adds up their counts instead"
        )
        return
    sums = [one.folder for one in results if one.summary.get("weight_column") == files.weight]
    if 0 < len(sums) < len(results):
        yield f"{some(sums)}: already a sum of counts; what it took from the others counts twice"
