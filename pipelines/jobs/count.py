"""`count`: the exact count of every key, or the distinct keys of each group."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

from freqbeam.algorithms.errors import InputError, OptionError
from freqbeam.algorithms.exact.layout import Method
from freqbeam.algorithms.options import NAMES, PATH, SWITCH, group, option
from freqbeam.dataio.model import progress
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.read_spec import Purpose
from freqbeam.pipelines.graphs.outputs import CountOutput
from freqbeam.pipelines.jobs import destination
from freqbeam.pipelines.jobs.context import JobContext
from freqbeam.pipelines.jobs.options import METHOD, OUTPUT, READING, JobOptions
from freqbeam.pipelines.jobs.outcomes import Published, Submitted, Summary
from freqbeam.pipelines.jobs.uniqueness import Repeats

if TYPE_CHECKING:
    from freqbeam.algorithms.sketches.settings import Settings
    from freqbeam.dataio.source.file_source import FileSource

_ALL_COLUMNS = "*"
_OF_ROWS = ("sort", "limit", "per_group")


@dataclasses.dataclass(frozen=True, kw_only=True)
class CountOptions(JobOptions):
    """The options of `count`."""

    output: str | None = option(
        None, PATH, "the result folder, or - for rows on standard output", metavar="DIR"
    )
    each: Sequence[str] = option(
        (),
        NAMES,
        "count this column on its own, into DIR/COL; repeat for more, or '*' for all",
        metavar="COL",
    )
    expect_unique: bool = option(False, SWITCH, "exit with 3 if any key, even null, repeats")
    files: Files = group(Files, READING)
    rows: CountOutput = group(CountOutput, OUTPUT)
    method: Method = group(Method, METHOD)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.each and self.files.key:
            raise OptionError("give `key` for one histogram or `each` for several, not both")
        if self.each and self.files.except_columns and list(self.each) != [_ALL_COLUMNS]:
            raise OptionError("`except_columns` goes with `each` only where that is '*'")
        if self.each and self.output == destination.STREAM:
            raise OptionError("`each` makes rows for each column, so `output` must be a folder")

    @classmethod
    def of(cls, **given: Any) -> Self:
        """Where the rows go decides their format, unless one is given."""
        if given.get("output") == destination.STREAM:
            given.setdefault("row_format", "csv")
        elif given.get("output") is None:
            given.setdefault("row_format", "none")
            if given["row_format"] != "none" or any(map(given.get, _OF_ROWS)):
                raise OptionError("rows need somewhere to go: give `output='DIR'`, or `output='-'`")
        elif given.get("typed_keys"):
            given.setdefault("row_format", "parquet")
        options = super().of(**given)
        rows = dataclasses.replace(options.rows, has_min_count="min_count" in given)
        return dataclasses.replace(options, rows=rows)


def count(
    options: CountOptions,
    context: JobContext,
    *,
    sketch: "Settings | None" = None,
    extra: Summary | None = None,
) -> Published | Submitted:
    """Counts the keys.

    Args:
      sketch: the settings of a sketch to make from the same reads, and to store in the result.
      extra: fields to add to the summary.
    """
    destination.check_destination(options.output, context)
    rows = dataclasses.replace(
        options.rows,
        each=bool(options.each),
        names_repeats=options.expect_unique,
        is_passing=not destination.is_folder(options.output),
    )
    if options.expect_unique:
        rows = _naming_only_repeats(rows, context)
    extra = _what_was_asked(options) | (extra or {})
    source = _open(options, context)
    if rows.typed_keys:
        from freqbeam.transforms.engine.outputs.key_types import key_types

        types = key_types([source], with_keys=not rows.by or bool(rows.per_group))
        rows = dataclasses.replace(rows, key_types=types)
    progress.expect(source.survey.bytes)

    def publish(folder: str) -> Summary | None:
        from freqbeam.pipelines.graphs.count import count as count_keys
        from freqbeam.pipelines.graphs.groups import count_groups

        output = dataclasses.replace(rows, folder=folder)
        if rows.by:
            return count_groups(source, output, options.method, context.runner, extra=extra)
        beside = None
        if sketch:
            from freqbeam.pipelines.graphs.sketch import SketchBesideCount

            beside = SketchBesideCount(source, sketch)
        return count_keys(
            source, output, options.method, context.runner, sketch=beside, extra=extra
        )

    outcome = destination.deliver(publish, options.output, context)
    destination.note_if_named_as_file(
        options.output, context, format_option="row_format", format=rows.row_format
    )
    if options.expect_unique and isinstance(outcome, Published):
        _note_repeated_nulls(outcome.summary)
    return outcome


def _naming_only_repeats(rows: CountOutput, context: JobContext) -> CountOutput:
    """Where nothing is stored, a unique key needs no name, and so no block is read for it."""
    if not context.placement.wait:
        raise OptionError("`expect_unique` needs the job's outcome, so leave out `wait=False`")
    if rows.has_rows or rows.by or not rows.is_passing or rows.max_count:
        return rows
    return dataclasses.replace(rows, min_count=max(2, rows.min_count))


def _what_was_asked(options: CountOptions) -> Summary:
    """The fields of the summary that decide how it is shown."""
    asked = {}
    if options.expect_unique:
        asked["expect_unique"] = True
    if list(options.each) == [_ALL_COLUMNS]:
        asked["every_column"] = True
    return asked


def _note_repeated_nulls(summary: Summary) -> None:
    histograms = summary["columns"].values() if "columns" in summary else [summary]
    if any(Repeats.of(histogram).has_null for histogram in histograms):
        progress.tell(["null repeats like any other key; `where` can leave such records out"])


def _open(options: CountOptions, context: JobContext) -> "FileSource":
    files = context.readable(options.files, options.output)
    from freqbeam.dataio.source.opening import open_files

    if not options.each:
        return open_files(files, Purpose.KEYS, options.rows.by)
    columns = list(options.each)
    if columns == [_ALL_COLUMNS]:
        columns = _every_column(files, options.rows.by)
    files = dataclasses.replace(files, key=columns, except_columns=())
    return open_files(files, Purpose.EACH_COLUMN, options.rows.by)


def _every_column(files: Files, by: Sequence[str]) -> list[str]:
    """The columns that can be keys, less those of the groups and those that are excepted."""
    from freqbeam.dataio.formats.common.columns import matching
    from freqbeam.dataio.source.opening import key_columns

    usable, unfit = key_columns(dataclasses.replace(files, except_columns=()))
    left_out = [name for group_column in by for name in matching(group_column, usable)]
    for name in files.except_columns:
        left_out += _column_or_its_fields(name, [*usable, *unfit])
    columns = [name for name in usable if name not in left_out]
    if usable and not columns:
        cause = "except_columns" if files.except_columns else "by"
        raise OptionError(f"`{cause}` leaves no column for `each` to count")
    unfit = [name for name in unfit if name not in left_out]
    if unfit:
        progress.tell([f"left out, since they cannot be keys: {', '.join(unfit)}"])
    return columns


def _column_or_its_fields(name: str, columns: Sequence[str]) -> list[str]:
    """The columns that a name in `except_columns` stands for."""
    from freqbeam.dataio.formats.common.columns import matching

    prefix = f"{name}.".casefold()
    found = matching(name, columns) + [one for one in columns if one.casefold().startswith(prefix)]
    if not found:
        raise InputError(
            "`except_columns` names no column {name!r}; the columns are {columns}",
            name=name,
            columns=", ".join(map(repr, columns)),
        )
    return found
