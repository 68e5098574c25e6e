"""`count`: the exact count of every key, or the distinct keys of each group."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.exact.layout import Method
from freqbeam.algorithms.options import NAMES, PATH, group, option
from freqbeam.dataio.model import progress
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.read_spec import Purpose
from freqbeam.pipelines.graphs.outputs import CountOutput
from freqbeam.pipelines.jobs import destination
from freqbeam.pipelines.jobs.context import JobContext
from freqbeam.pipelines.jobs.options import METHOD, OUTPUT, READING, JobOptions
from freqbeam.pipelines.jobs.outcomes import Published, Submitted, Summary

if TYPE_CHECKING:
    from freqbeam.algorithms.sketches.settings import Settings
    from freqbeam.dataio.source.file_source import FileSource

_ALL_COLUMNS = "*"


@dataclasses.dataclass(frozen=True, kw_only=True)
class CountOptions(JobOptions):
    output: str | None = option(
        None, PATH, "the result folder, or - for rows on standard output", metavar="DIR"
    )
    each: Sequence[str] = option(
        (),
        NAMES,
        "count this column on its own, into DIR/COL; repeat for more, or '*' for all",
        metavar="COL",
    )
    files: Files = group(Files, READING)
    rows: CountOutput = group(CountOutput, OUTPUT)
    method: Method = group(Method, METHOD)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.each and self.files.key:
            raise OptionError("give `key` for one histogram or `each` for several, not both")
        if self.each and self.output == destination.STREAM:
            raise OptionError("`each` makes rows for each column, so `output` must be a folder")

    @classmethod
    def of(cls, **given: Any) -> Self:
        """Where the rows go decides their format, unless one is given."""
        if given.get("output") == destination.STREAM:
            given.setdefault("row_format", "csv")
        elif given.get("output") is None:
            given.setdefault("row_format", "none")
            if given["row_format"] != "none" or given.get("sort") or given.get("limit"):
                raise OptionError("rows need somewhere to go: give `output='DIR'`, or `output='-'`")
        return super().of(**given)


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
        is_passing=not destination.is_folder(options.output),
    )
    source = _open(options, context)
    progress.expect(source.survey.bytes)

    def publish(folder: str) -> Summary | None:
        from freqbeam.pipelines.graphs.count import count as count_keys
        from freqbeam.pipelines.graphs.groups import count_groups
        from freqbeam.pipelines.graphs.sketch import SketchBesideCount

        output = dataclasses.replace(rows, folder=folder)
        if rows.by:
            return count_groups(source, output, options.method, context.runner, extra=extra)
        beside = SketchBesideCount(source, sketch) if sketch else None
        return count_keys(
            source, output, options.method, context.runner, sketch=beside, extra=extra
        )

    outcome = destination.deliver(publish, options.output, context)
    destination.note_if_named_as_file(
        options.output, context, format_option="row_format", format=rows.row_format
    )
    return outcome


def _open(options: CountOptions, context: JobContext) -> "FileSource":
    files = context.readable(options.files, options.output)
    from freqbeam.dataio.source.opening import key_columns, open_files

    if not options.each:
        return open_files(files, Purpose.KEYS, options.rows.by)
    columns = list(options.each)
    if columns == [_ALL_COLUMNS]:
        columns, unfit = key_columns(files)
        if unfit:
            progress.tell([f"left out, since they cannot be keys: {', '.join(unfit)}"])
    return open_files(dataclasses.replace(files, key=columns), Purpose.EACH_COLUMN)
