"""The jobs that sketch files: on their own, for a comparison, or beside an exact count."""

import dataclasses
from collections.abc import Sequence

import apache_beam as beam
from apache_beam.pvalue import AsSingleton

from freqbeam.algorithms.encoding import structs
from freqbeam.algorithms.sketches.kinds import AnySketch
from freqbeam.algorithms.sketches.sets import SetSketch
from freqbeam.algorithms.sketches.settings import Settings
from freqbeam.dataio import storage
from freqbeam.dataio.model import progress
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.read_statistics import ReadStatistics
from freqbeam.dataio.results.publish import Publication
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.dataio.source.opening import open_compared, open_files
from freqbeam.pipelines.graphs.sketch_files import (
    SUFFIX,
    Sketches,
    check_output,
    load_sketch,
    publish_sketch,
)
from freqbeam.pipelines.launch.runner import Runner
from freqbeam.transforms.engine.audit.mismatch import COMPARED, Sharing, notes_on_mismatch
from freqbeam.transforms.engine.audit.output_figures import StagedFiles
from freqbeam.transforms.engine.audit.read_figures import Run
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import typed
from freqbeam.transforms.engine.outputs.sketch_scan import (
    AssembleSketch,
    ReadCells,
    SketchObserver,
)
from freqbeam.transforms.engine.passes.counting import Counted

_STATISTICS = "statistics"


def write_sketch(
    files: Files, settings: Settings, output: str, runner: Runner, *, overwrite: bool = False
) -> Sketches | None:
    """Sketches files into `output`. Returns None if the job is still running elsewhere."""
    check_output(output, overwrite=overwrite)
    source = open_files(files)
    progress.expect(source.survey.bytes)
    with runner.scratch() as folder:
        reading = _Reading(source, {storage.absolute(output): settings}, folder, overwrite)
        return reading.results() if runner.run(reading.build) else None


def sketch_inputs(
    inputs: Sequence[Files], settings: Sequence[Settings], runner: Runner
) -> list[Sketches]:
    """Each input's sketches, one for each of the settings, from one job."""
    sources = open_compared(inputs)
    with runner.scratch() as scratch:
        readings = []
        for number, source in enumerate(sources):
            folder = storage.join(scratch, str(number))
            outputs = {storage.join(folder, one.kind + SUFFIX): one for one in settings}
            label = f" {number + 1}"
            readings.append(_Reading(source, outputs, folder, overwrite=True, label=label))

        def build(pipeline: beam.Pipeline) -> None:
            for reading in readings:
                reading.build(pipeline)

        runner.run(build)
        sides = [reading.results() for reading in readings]
    if len(sides) == 2:
        progress.tell(notes_on_mismatch(sources, COMPARED, _sharing(*sides)))
    return sides


def _sharing(a: Sketches, b: Sketches) -> Sharing:
    """Whether two inputs have a key in common, as far as their set sketches show."""
    for first, second in zip(a.sketches, b.sketches, strict=True):
        if isinstance(first, SetSketch) and isinstance(second, SetSketch):
            shared = first.overlap(second).intersection
            if shared.low <= 0:
                return Sharing.NONE if shared.high <= 0 else Sharing.PERHAPS_NONE
    return Sharing.SOME


@dataclasses.dataclass(frozen=True)
class _Reading:
    """One input's part of a job, and the files through which its results come back."""

    source: FileSource
    outputs: dict[str, Settings]
    scratch: str
    overwrite: bool
    label: str = ""

    def build(self, pipeline: beam.Pipeline) -> None:
        settings = [_of_files(one, self.source.files) for one in self.outputs.values()]
        read = pipeline | f"Read{self.label}" >> ReadCells(self.source, *settings)
        for path, one, partials in zip(self.outputs, settings, read.partials, strict=True):
            name = f"{one.kind} sketch{self.label}"
            sketch = partials | f"Assemble {name}" >> AssembleSketch(one)
            _ = sketch | f"Write {name}" >> beam.Map(self._write, path, AsSingleton(read.totals))

    def results(self) -> Sketches:
        note = storage.join(self.scratch, _STATISTICS)
        read = ReadStatistics()
        if storage.exists(note):
            read = structs.unpack(ReadStatistics, storage.read_bytes(note))
            progress.tell(read.review(self.source.columns))
        return Sketches([load_sketch(path) for path in self.outputs], dict(read.dropped))

    def _write(self, sketch: AnySketch, path: str, totals: Tally) -> None:
        publish_sketch(path, sketch, overwrite=self.overwrite)
        read = totals.get(ReadStatistics, 0)
        if read.dropped or read.review(self.source.columns):
            storage.replace_bytes(storage.join(self.scratch, _STATISTICS), structs.pack(read))


class SketchBesideCount:
    """Adds an F2 sketch to a count of the same files, from the count's first read."""

    def __init__(self, source: FileSource, settings: Settings) -> None:
        self._settings = _of_files(settings, source.files)

    def observer(self) -> SketchObserver:
        return SketchObserver(self._settings)

    def stage(self, counted: Counted, publication: Publication) -> beam.PCollection[Tally]:
        """Stages the sketch, and gives the tally that lists its file."""
        sketch = counted.observed | AssembleSketch(self._settings)
        stage = beam.Map(_stage, publication, AsSingleton(counted.plan))
        return typed(sketch | "Stage sketch" >> stage, Tally)


def _of_files(settings: Settings, files: Files) -> Settings:
    """The settings, with the key and the rules that a sketch of these files remembers."""
    return dataclasses.replace(settings, key=tuple(files.key), rules=files.rules)


def _stage(sketch: AnySketch, publication: Publication, plan: Tally) -> Tally:
    publication = publication.for_run(plan.get(Run).id)
    name = f"sketch-{publication.run}{SUFFIX}"
    staged = publication.stage("sketch", name, lambda file: file.writelines([sketch.to_bytes()]))
    return Tally().add(StagedFiles([staged]))
