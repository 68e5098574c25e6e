"""What the jobs that publish a result folder have in common."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, BinaryIO, ClassVar

import apache_beam as beam

from freqbeam.algorithms.errors import FormatError, OutputError
from freqbeam.dataio import storage
from freqbeam.dataio.discovery.listing import list_files
from freqbeam.dataio.formats.common.rows import Rows
from freqbeam.dataio.formats.row_writers import row_writer, write_malformed
from freqbeam.dataio.model import progress
from freqbeam.dataio.results.manifest import listed_files, read_summary
from freqbeam.dataio.results.publish import Publication, Staged
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.dataio.source.survey import Survey
from freqbeam.dataio.storage import directories
from freqbeam.pipelines.graphs.outputs import RowOutput
from freqbeam.pipelines.launch.runner import Runner
from freqbeam.transforms.engine.audit.output_figures import StagedFiles
from freqbeam.transforms.engine.audit.read_figures import Run
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import OutputTypes
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBatch, AnnotatedBlock, Consumer
from freqbeam.transforms.engine.outputs.distinct_keys import block_name
from freqbeam.transforms.engine.outputs.row_sinks import Outputs, RowSet, RowTarget
from freqbeam.transforms.engine.passes.splits import BlockSummary

_SPLITS_WORTH_PROCESSES = 100  # however tiny, since each process must first load the kernels


def run_and_publish(
    build: Callable[[beam.Pipeline], object],
    publication: Publication,
    runner: Runner,
    *sources: FileSource,
) -> dict[str, Any] | None:
    """Runs a pipeline that commits a result. Returns its summary, or None if it runs elsewhere."""
    _spare_sources(publication, sources)
    publication.check()
    is_small = all(_suits_one_worker(source.survey, runner) for source in sources)
    if not runner.run(build, is_small=is_small, clean_up=publication.abandon):
        return None
    summary = read_summary(publication.folder)
    if not summary.get("run", "").startswith(publication.run):
        raise OutputError(f"the job has ended, but {publication.folder} holds another run's result")
    progress.tell(summary.get("notes", ()))
    return summary


def _suits_one_worker(survey: Survey, runner: Runner) -> bool:
    """Whether the splits are so tiny that threads would only fight over Python's lock."""
    if survey.splits <= 1:
        return survey.records < 2**20
    if runner.has_processes and survey.splits > _SPLITS_WORTH_PROCESSES:
        return False
    return survey.records < 10_000 * survey.splits and survey.bytes < 2**19 * survey.splits


def _spare_sources(publication: Publication, sources: Sequence[FileSource]) -> None:
    """Refuses to replace an input. Only rows may be rolled up into their own folder."""
    try:
        old = read_summary(publication.folder)
    except (FormatError, OSError):  # there is none, or the publication's own check will say why
        return
    if "kind" not in old and "counts-" in publication.prefixes:
        return
    replaced = {
        directories.real(storage.join(publication.folder, name)) for name in listed_files(old)
    }
    for source in sources:
        for file in list_files(source.files.paths):
            if directories.real(file.path) in replaced:
                raise OutputError(
                    f"{file.path} is an input, and would be replaced: choose another folder"
                )


def of_this_run(publication: Publication, totals: Tally) -> Publication:
    """The publication with the run's id, which is not known when the pipeline is built."""
    return publication.for_run(totals.get(Run).id)


def staging(
    publication: Publication, role: str, name: str, tally: Tally, *scope: int
) -> contextlib.AbstractContextManager[BinaryIO]:
    """A file of the result, which is listed in the tally once it is whole."""

    def done(file: Staged) -> None:
        tally.add(StagedFiles([file]), *scope)

    return publication.staging(role, name, done)


@dataclasses.dataclass(frozen=True)
class RowFiles:
    """The RowSink that stages a file for each set of rows, or drops them if they have no format.

    Attributes:
      role: of the files, in the summary.
      stem: how their names begin.
      subfolders: where each grouping's files go.
    """

    publication: Publication
    role: str
    stem: str
    output: RowOutput
    subfolders: Sequence[str] = ("",)
    outputs: ClassVar[OutputTypes] = {}

    @contextlib.contextmanager
    def open(self, rows: RowSet) -> Iterator[RowTarget]:
        output = self.output
        publication = of_this_run(self.publication, rows.totals)
        if not output.has_rows:
            yield RowTarget(lambda more: ())
            return
        folder = self.subfolders[rows.grouping]
        format = output.row_format
        name = f"{folder}{self.stem}-{publication.run}-{rows.name}.{format}"
        columns = dataclasses.replace(rows.columns, types=output.key_types)
        with (
            staging(publication, self.role, name, rows.tally, rows.grouping) as file,
            row_writer(file, format, columns, spreadsheet_safe=output.spreadsheet_safe) as write,
        ):

            def add(more: Rows) -> Outputs:
                write(more)
                return ()

            yield RowTarget(add)

    def stage_empty(self, rows: RowSet) -> None:
        """A file with the right columns and no rows, so that a reader's glob always matches."""
        with self.open(rows):
            pass


@dataclasses.dataclass(frozen=True)
class SettingMalformedAside:
    """Adds to a consumer of the re-read: unreadable records go to files of their own."""

    publication: Publication
    consumer: Consumer

    @property
    def outputs(self) -> OutputTypes:
        return self.consumer.outputs

    def wants(self, block: int, summary: BlockSummary, totals: Tally) -> bool:
        return bool(summary.malformed) or self.consumer.wants(block, summary, totals)

    def process(self, block: AnnotatedBlock) -> Iterable[beam.TaggedOutput]:
        publication = of_this_run(self.publication, block.totals)
        name = f"malformed-{publication.run}-{block_name(block.number)}.jsonl"
        with contextlib.ExitStack() as stack:
            file = staging(publication, "malformed", name, block.tally)
            open_file = functools.cache(lambda: stack.enter_context(file))
            batches = _writing_malformed(block.batches, open_file)
            yield from self.consumer.process(dataclasses.replace(block, batches=batches))
            if block.summary and block.summary.malformed:  # the consumer may have stopped early
                for _ in batches:
                    pass


def _writing_malformed(
    batches: Iterable[AnnotatedBatch], open_file: Callable[[], BinaryIO]
) -> Iterator[AnnotatedBatch]:
    for annotated in batches:
        if annotated.batch.malformed:
            write_malformed(open_file(), annotated.batch.malformed)
        yield annotated
