"""`compare`: the join size, distance and overlap of two sides, each an input or a sketch."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.options import NAMES, SWITCH, group, integer, option
from freqbeam.dataio.model.files import Files
from freqbeam.pipelines.jobs.context import JobContext
from freqbeam.pipelines.jobs.inputs import STDIN
from freqbeam.pipelines.jobs.options import READING, JobOptions
from freqbeam.pipelines.jobs.outcomes import Compared, Summary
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

    placement_options = tuple(name for name in JobOptions.placement_options if name != "wait")

    paths: Sequence[str]
    exact: bool = option(False, SWITCH, "count both inputs exactly, in place of sketching")
    top: int | None = option(None, integer(0), "with --exact, list the N keys that changed most")
    b_key: Sequence[str] = option((), NAMES, "B's key column, if not as in --key", metavar="COL")
    sketching: Sketching = group(Sketching, SKETCHING)
    files: Files = group(Files, READING)

    def __post_init__(self) -> None:
        super().__post_init__()
        if all(path == STDIN for path in self.paths):
            raise OptionError("only one side can be standard input")
        if self.top is not None and not self.exact:
            raise OptionError("`top` needs `exact`, since a sketch holds no keys")
        unused = sorted(self.sketching.chosen.keys() - {"seed"})
        if self.exact and unused:
            raise OptionError(f"`exact` makes no sketch, so `{unused[0]}` does not apply")


def compare(options: CompareOptions, context: JobContext) -> Compared:
    from freqbeam.pipelines.graphs.sketch_files import is_sketch

    a_path, b_path = options.paths
    a = _Side(a_path, options.files.key, is_sketch(a_path))
    b = _Side(b_path, options.b_key or options.files.key, is_sketch(b_path))
    are_inputs = not (a.is_sketch or b.is_sketch)
    if are_inputs and options.b_key and len(b.key) != max(1, len(a.key)):
        raise OptionError("both inputs need the same number of key columns")
    if options.exact:
        return Compared(_exactly(a, b, options, context))
    if a.is_sketch and b.is_sketch:
        return Compared(_of_two_sketches(a, b, options))
    if are_inputs:
        return Compared(_of_two_inputs(a, b, options, context))
    return Compared(_of_sketch_and_input(a, b, options, context))


def _exactly(a: _Side, b: _Side, options: CompareOptions, context: JobContext) -> Summary:
    for side in (a, b):
        if side.is_sketch:
            raise OptionError("`exact` needs the inputs, and {path} is a sketch", path=side.path)
    a_files, b_files = (_files(side, options, context) for side in (a, b))
    from freqbeam.pipelines.graphs.exact_compare import compare_exactly

    comparison = compare_exactly(
        a_files, b_files, context.runner, seed=options.sketching.seed, top=options.top or 0
    )
    return comparison.as_dict()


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
    from freqbeam.pipelines.graphs.comparison import sketched_result, standing_for_counts
    from freqbeam.pipelines.graphs.sketch import sketch_inputs

    inputs = [standing_for_counts(_files(side, options, context)) for side in (a, b)]
    return sketched_result(*sketch_inputs(inputs, _kinds_to_make(options.sketching), runner))


def _of_sketch_and_input(
    a: _Side, b: _Side, options: CompareOptions, context: JobContext
) -> Summary:
    """The input is sketched to fit the stored sketch."""
    runner = context.runner
    from freqbeam.pipelines.graphs.comparison import sketched_result, standing_for_counts
    from freqbeam.pipelines.graphs.sketch import sketch_inputs
    from freqbeam.pipelines.graphs.sketch_files import Sketches, load_sketch

    sketch_side, input_side = (a, b) if a.is_sketch else (b, a)
    sketch = load_sketch(sketch_side.path)
    options.sketching.check_fit(options.files.rules, sketch.settings, sketch_side.path)
    files = standing_for_counts(_files(input_side, options, context))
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
    return context.readable(dataclasses.replace(options.files, paths=side.path, key=side.key))
