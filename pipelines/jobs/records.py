"""What `dedup` and `filter` share: all but which records they keep."""

import dataclasses
from collections.abc import Sequence

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.exact.layout import Method
from freqbeam.algorithms.exact.selection import Selection
from freqbeam.algorithms.options import INPUTS, NAMES, PATH, group, option
from freqbeam.dataio.model import progress
from freqbeam.dataio.model.files import Files
from freqbeam.pipelines.graphs.outputs import RecordOutput
from freqbeam.pipelines.jobs import destination
from freqbeam.pipelines.jobs.context import JobContext
from freqbeam.pipelines.jobs.options import METHOD, OUTPUT, READING, JobOptions
from freqbeam.pipelines.jobs.outcomes import Published, Submitted, Summary

KEEPING = "what to keep"


@dataclasses.dataclass(frozen=True, kw_only=True)
class RecordOptions(JobOptions):
    """`dedup` and `filter` each leave out the options of `selection` that are the other's."""

    output: str | None = option(
        None, PATH, "the result folder, or - for records on standard output", metavar="DIR"
    )
    against: Sequence[str] = option(
        (), INPUTS, "drop the keys that this input has; repeat for more", metavar="INPUT"
    )
    against_key: Sequence[str] = option(
        (),
        NAMES,
        "its key column, if not as in --key; with --tokens, repeat for each text field",
        metavar="COL",
    )
    selection: Selection = group(Selection, KEEPING)
    files: Files = group(Files, READING)
    records: RecordOutput = group(RecordOutput, OUTPUT)
    method: Method = group(Method, METHOD, without=["absent_error"])

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.output is None:
            raise OptionError("records need somewhere to go: give `output='DIR'`, or `output='-'`")
        if self.against_key and not self.against:
            raise OptionError("`against_key` needs `against`")
        if self.output == destination.STREAM and self.records.keep_ids:
            raise OptionError("`keep_ids` needs a folder as `output`")
        if self.output == destination.STREAM and self.records.write_dropped:
            raise OptionError("`write_dropped` needs a folder as `output`")
        if self.records.id_columns and not self.records.write_matches:
            raise OptionError("`id_column` names the records in the matches: add `write_matches`")
        if self.files.weight is not None:
            self.selection.check_weight_is_read(self.files.rules, self.records.top)
        if not self.records.has_records:
            self._check_without_records()
        elif self.output == destination.STREAM and self.records.write_matches:
            raise OptionError(
                "`write_matches` needs a folder as `output`, or `record_format='none'` to print "
                "the matches in place of the records"
            )

    def _check_without_records(self) -> None:
        given = {
            "write_dropped": self.records.write_dropped,
            "count_column": self.selection.count_column,
            "overlap_column": self.selection.overlap_column,
        }
        for name, value in given.items():
            if value:
                raise OptionError(f"`{name}` needs records, so not `record_format='none'`")
        if self.output == destination.STREAM and not self.records.write_matches:
            raise OptionError("`record_format='none'` leaves nothing to print: add `write_matches`")

    @property
    def reference(self) -> Files | None:
        """The input that `against` names. All of it counts, and its format is detected anew."""
        if not self.against:
            return None
        format = "lines" if self.files.format == "lines" and not self.against_key else None
        return dataclasses.replace(
            self.files,
            paths=self.against,
            key=self.against_key,
            format=format,
            where=None,
            weight=None,
        )


def select(
    options: RecordOptions, context: JobContext, *, extra: Summary | None = None
) -> Published | Submitted:
    """Gives back the records that the selection keeps. `extra` is added to the summary."""
    destination.check_destination(options.output, context)
    # Before the workers are forked, so that they need not import these too.
    from freqbeam.dataio.source.opening import open_records
    from freqbeam.pipelines.graphs.dedup import select_records
    from freqbeam.transforms.engine.near.opening import nearness_of, open_texts

    files = context.readable(options.files, options.output)
    against = options.reference
    if against is not None:
        against = context.readable(against, options.output)
    selection = options.selection
    carried = selection.carried
    matched_by = options.records.id_columns if options.records.write_matches else None
    nearness = None
    if selection.near:
        nearness = nearness_of(selection.near, files)
        source, reference = open_texts(files, against, carried=carried, matched_by=matched_by)
    else:
        source, reference = open_records(
            files, against, carried=carried, seed=options.method.seed, matched_by=matched_by
        )
    progress.expect(source.survey.bytes)
    extra = _dialect(options, source.files) | (extra or {})

    def publish(folder: str) -> Summary | None:
        is_passing = not destination.is_folder(options.output)
        file_names = {**options.records.file_names, **context.pipes.names}
        output = dataclasses.replace(
            options.records, folder=folder, is_passing=is_passing, file_names=file_names
        )
        return select_records(
            source,
            reference,
            selection,
            output,
            options.method,
            context.runner,
            nearness=nearness,
            extra=extra,
        )

    outcome = destination.deliver(publish, options.output, context)
    destination.note_if_named_as_file(
        options.output, context, format_option="record_format", format=options.records.record_format
    )
    return outcome


def _dialect(options: RecordOptions, files: Files) -> Summary:
    """Records keep the form of their CSV, so the summary says what a reader could not detect."""
    if options.records.record_format:
        return {}
    names = ("header", "quotes", "delimiter", "escape")
    given = {name: getattr(files, name) for name in names}
    dialect = {name: value for name, value in given.items() if value not in (None, True)}
    return {"dialect": dialect} if dialect else {}
