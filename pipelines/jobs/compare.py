"""`compare`: the join size, distance and overlap of two sides, each an input or a sketch."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.exact.layout import Method
from freqbeam.algorithms.options import NAMES, PATH, SWITCH, group, integer, option, options_of
from freqbeam.dataio.model import progress
from freqbeam.dataio.model.files import Files
from freqbeam.pipelines.graphs.outputs import DifferencesOutput
from freqbeam.pipelines.jobs import destination
from freqbeam.pipelines.jobs.context import JobContext
from freqbeam.pipelines.jobs.inputs import STDIN
from freqbeam.pipelines.jobs.options import OUTPUT, READING, JobOptions
from freqbeam.pipelines.jobs.outcomes import Compared, Published, Submitted, Summary
from freqbeam.pipelines.jobs.sketching import SKETCHING, Sketching, keyed_like

if TYPE_CHECKING:
    from freqbeam.algorithms.sketches.settings import Settings


class _Side(NamedTuple):
    path: str
    key: Sequence[str]
    is_sketch: bool


@dataclasses.dataclass(frozen=True, kw_only=True)
class CompareOptions(JobOptions):
    """`paths` are the two sides, A and B. `files` says how to read either."""

    paths: Sequence[str]
    exact: bool = option(False, SWITCH, "count both inputs exactly, in place of sketching")
    top: int | None = option(None, integer(0), "with --exact, list the N keys that changed most")
    b_key: Sequence[str] = option((), NAMES, "B's key column, if not as in --key", metavar="COL")
    output: str | None = option(
        None,
        PATH,
        "with --exact, a folder for each key's count before and after, or - for standard output",
        metavar="DIR",
    )
    rows: DifferencesOutput = group(DifferencesOutput, OUTPUT)
    sketching: Sketching = group(Sketching, SKETCHING)
    files: Files = group(Files, READING)

    def __post_init__(self) -> None:
        super().__post_init__()
        if all(path == STDIN for path in self.paths):
            raise OptionError("only one side can be standard input")
        if self.top is not None and not self.exact:
            raise OptionError("`top` needs `exact`, since a sketch holds no keys")
        if self.output is not None and not self.exact:
            raise OptionError("`output` needs `exact`, since a sketch holds no keys")
        unused = sorted(self.sketching.chosen.keys() - {"seed"})
        if self.exact and unused:
            raise OptionError(f"`exact` makes no sketch, so `{unused[0]}` does not apply")

    @classmethod
    def of(cls, **given: Any) -> Self:
        """Where the rows go decides their format, unless one is given."""
        if given.get("output") == destination.STREAM:
            given.setdefault("row_format", "csv")
        elif given.get("output") is None:
            for one in options_of(DifferencesOutput):
                if given.get(one.name):
                    raise OptionError(f"`{one.name}` is for rows, so it needs `exact` and `output`")
        elif given.get("typed_keys"):
            given.setdefault("row_format", "parquet")
        return super().of(**given)


def compare(options: CompareOptions, context: JobContext) -> Compared | Published | Submitted:
    destination.check_destination(options.output, context)
    from freqbeam.pipelines.graphs.sketch_files import is_sketch

    a_path, b_path = options.paths
    a = _Side(a_path, options.files.key, is_sketch(a_path))
    b = _Side(b_path, options.b_key or options.files.key, is_sketch(b_path))
    are_inputs = not (a.is_sketch or b.is_sketch)
    if are_inputs and options.b_key and len(b.key) != max(1, len(a.key)):
        raise OptionError("both inputs need the same number of key columns")
    if options.exact:
        return _exactly(a, b, options, context)
    if a.is_sketch and b.is_sketch:
        return Compared(_of_two_sketches(a, b, options))
    if are_inputs:
        return Compared(_of_two_inputs(a, b, options, context))
    return Compared(_of_sketch_and_input(a, b, options, context))


def _exactly(
    a: _Side, b: _Side, options: CompareOptions, context: JobContext
) -> Compared | Published | Submitted:
    for side in (a, b):
        if side.is_sketch:
            raise OptionError("`exact` needs the inputs, and {path} is a sketch", path=side.path)
    a_files, b_files = (_files(side, options, context) for side in (a, b))
    if options.output is not None:
        return _with_rows(a_files, b_files, options, context)
    from freqbeam.pipelines.graphs.exact_compare import compare_exactly

    comparison = compare_exactly(
        a_files, b_files, context.runner, seed=options.sketching.seed, top=options.top or 0
    )
    return Compared(comparison.as_dict())


def _with_rows(
    a: Files, b: Files, options: CompareOptions, context: JobContext
) -> Published | Submitted:
    from freqbeam.pipelines.graphs.differences import publish_differences
    from freqbeam.transforms.engine.comparison.inputs import open_sides
    from freqbeam.transforms.engine.outputs.key_types import key_types

    sources = open_sides(a, b)
    progress.expect(sum(source.survey.bytes for source in sources))
    types = key_types(sources) if options.rows.typed_keys else {}
    method = Method(seed=options.sketching.seed)

    def publish(folder: str) -> Summary | None:
        rows = dataclasses.replace(options.rows, folder=folder, key_types=types)
        return publish_differences(sources, rows, method, context.runner, top=options.top or 0)

    outcome = destination.deliver(publish, options.output, context)
    destination.note_if_named_as_file(
        options.output, context, format_option="row_format", format=options.rows.row_format
    )
    return outcome


def _of_two_sketches(a: _Side, b: _Side, options: CompareOptions) -> Summary:
    from freqbeam.pipelines.graphs.comparison import sketched_result
    from freqbeam.pipelines.graphs.sketch_files import Sketches, load_sketch, naming_both

    with naming_both(a.path, b.path):
        first, second = load_sketch(a.path), load_sketch(b.path)
        first.settings.check_comparable(second.settings)
        options.sketching.check_fit(options.files.rules, first.settings, a.path)
        return sketched_result(Sketches([first], {}), Sketches([second], {}))


def _of_two_inputs(a: _Side, b: _Side, options: CompareOptions, context: JobContext) -> Summary:
    runner = context.runner
    from freqbeam.pipelines.graphs.comparison import sketched_result
    from freqbeam.pipelines.graphs.sketch import sketch_inputs
    from freqbeam.transforms.engine.comparison.inputs import weighted_if_results

    inputs = [weighted_if_results(_files(side, options, context)) for side in (a, b)]
    return sketched_result(*sketch_inputs(inputs, _kinds_to_make(options.sketching), runner))


def _of_sketch_and_input(
    a: _Side, b: _Side, options: CompareOptions, context: JobContext
) -> Summary:
    """The input is sketched to fit the stored sketch."""
    runner = context.runner
    from freqbeam.pipelines.graphs.comparison import sketched_result
    from freqbeam.pipelines.graphs.sketch import sketch_inputs
    from freqbeam.pipelines.graphs.sketch_files import Sketches, load_sketch
    from freqbeam.transforms.engine.comparison.inputs import weighted_if_results

    sketch_side, input_side = (a, b) if a.is_sketch else (b, a)
    sketch = load_sketch(sketch_side.path)
    options.sketching.check_fit(options.files.rules, sketch.settings, sketch_side.path)
    files = weighted_if_results(_files(input_side, options, context))
    (made,) = sketch_inputs([keyed_like(files, sketch.settings)], [sketch.settings], runner)
    stored = Sketches([sketch], {})
    return sketched_result(stored, made) if a.is_sketch else sketched_result(made, stored)


def _kinds_to_make(sketching: Sketching) -> list["Settings"]:
    """The sketches to make of two inputs: both kinds, unless the options ask for sets."""
    settings = sketching.settings
    if settings.protocol:
        return [settings]
    return [settings, dataclasses.replace(settings, protocol="auto")]


def _files(side: _Side, options: CompareOptions, context: JobContext) -> Files:
    files = dataclasses.replace(options.files, paths=side.path, key=side.key)
    return context.readable(files, options.output)
