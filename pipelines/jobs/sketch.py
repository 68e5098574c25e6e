"""`sketch` and `merge`, the jobs that write a sketch's file."""

import dataclasses
from collections.abc import Sequence

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.options import PATH, SWITCH, group, option
from freqbeam.dataio.model.files import Files
from freqbeam.pipelines.jobs.context import JobContext
from freqbeam.pipelines.jobs.options import READING, JobOptions
from freqbeam.pipelines.jobs.outcomes import Sketched, Submitted
from freqbeam.pipelines.jobs.sketching import SKETCHING, Sketching, keyed_like


@dataclasses.dataclass(frozen=True, kw_only=True)
class _SketchOutput(JobOptions):
    output: str = option(None, PATH, "the sketch to write", metavar="FILE")
    overwrite: bool = option(False, SWITCH, "replace the sketch that is in FILE")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.output is None:
            raise OptionError("the sketch needs somewhere to go: give `output='FILE'`")


@dataclasses.dataclass(frozen=True, kw_only=True)
class SketchOptions(_SketchOutput):
    """The options of `sketch`."""

    like: str | None = option(
        None, PATH, "take the settings from this sketch, so as to fit it", metavar="FILE"
    )
    sketching: Sketching = group(Sketching, SKETCHING)
    files: Files = group(Files, READING)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MergeOptions(_SketchOutput):
    """The options of `merge`, whose inputs are sketches."""

    placement_options = ()  # it runs no pipeline

    paths: Sequence[str]


def sketch(options: SketchOptions, context: JobContext) -> Sketched | Submitted:
    runner = context.runner
    from freqbeam.pipelines.graphs.sketch import write_sketch
    from freqbeam.pipelines.graphs.sketch_files import load_sketch

    settings = options.sketching.settings
    if options.like:
        settings = load_sketch(options.like).settings
        options.sketching.check_fit(options.files.rules, settings, options.like)
    files = context.readable(options.files, options.output)
    if options.like:
        files = keyed_like(files, settings)
    made = write_sketch(files, settings, options.output, runner, overwrite=options.overwrite)
    if made is None:
        return Submitted(options.output)
    return Sketched(made.sketches[0], made.dropped)


def merge(options: MergeOptions, context: JobContext) -> Sketched:
    from freqbeam.pipelines.graphs.sketch_files import check_output, merge_files, publish_sketch

    check_output(options.output, overwrite=options.overwrite)
    merged = merge_files(options.paths)
    publish_sketch(options.output, merged, overwrite=options.overwrite)
    return Sketched(merged)
