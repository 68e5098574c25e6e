"""Compare two sketches or inputs. F2 sketches give the join size and the L2 distance, set
sketches give the intersection, union and Jaccard index, and two inputs give all five. An input
is sketched to fit the other side, and a result of count stands for its counts. In those five,
keys that hold a null match nothing."""

import argparse
import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.options import integer
from freqbeam.dataio.model.files import Files
from freqbeam.pipelines.cli.arguments import sketch_flags
from freqbeam.pipelines.cli.arguments.beam_flags import add_runner_arguments, runner_for
from freqbeam.pipelines.cli.arguments.inputs import STDIN, add_input_arguments, input_files
from freqbeam.pipelines.cli.display import terminal
from freqbeam.pipelines.cli.display.describe_sketch import show_comparison

if TYPE_CHECKING:
    from freqbeam.algorithms.sketches.settings import Settings
    from freqbeam.pipelines.launch.runner import Runner


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("a", metavar="A", help="a sketch, or input: a file, a folder, a quoted glob, or -")
    add("b", metavar="B", help="the same")
    add("--exact", action="store_true", help="count both inputs exactly, in place of sketching")
    add("--top", type=int, metavar="N", help="with --exact, list the N keys that changed most")
    add("--json", action="store_true", help="print the result alone, as JSON")
    add("--b-key", action="append", metavar="COL", help="B's key column, if not as in --key")
    add_input_arguments(parser)
    sketch_flags.add_sketch_arguments(parser)
    add_runner_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from freqbeam.pipelines.graphs.sketch_files import is_sketch

    if args.a == args.b == STDIN:
        raise OptionError("only one side can be standard input")
    if args.top is not None and not args.exact:
        raise OptionError("--top needs --exact, since a sketch holds no keys")
    if args.top is not None and not (allowed := integer(0)).accepts(args.top):
        raise OptionError(f"--top must be {allowed.expected}, not {args.top!r}")
    paths = {"a": args.a, "b": args.b}
    stored = {side: path for side, path in paths.items() if is_sketch(path)}
    if args.exact:
        result = _exactly(args, stored)
    elif len(stored) == 2:
        result = _of_sketches(args)
    else:
        result = _after_sketching(args, stored)
    show_comparison(result, as_json=args.json)


def _exactly(args: argparse.Namespace, stored: dict[str, str]) -> dict[str, Any]:
    if stored:
        raise OptionError(f"--exact needs the inputs, and {min(stored.values())} is a sketch")
    if unused := sorted(sketch_flags.given_settings(args).keys() - {"seed"}):
        raise OptionError(f"--exact makes no sketch, so --{unused[0]} does not apply")
    with runner_for(args) as runner, _inputs(args, "ab", runner) as (a, b):
        from freqbeam.pipelines.graphs.exact_compare import compare_exactly

        return compare_exactly(a, b, runner, seed=args.seed, top=args.top or 0).as_dict()


def _of_sketches(args: argparse.Namespace) -> dict[str, Any]:
    from freqbeam.pipelines.graphs.comparison import sketched_result
    from freqbeam.pipelines.graphs.sketch_files import Sketches, load_sketch, naming_both

    with terminal.progress(), naming_both(args.a, args.b):
        a, b = load_sketch(args.a), load_sketch(args.b)
        a.settings.check_comparable(b.settings)
        sketch_flags.check_flags_fit(args, a.settings, args.a)
        return sketched_result(Sketches([a], {}), Sketches([b], {}))


def _after_sketching(args: argparse.Namespace, stored: dict[str, str]) -> dict[str, Any]:
    with runner_for(args) as runner:
        from freqbeam.pipelines.graphs.comparison import sketched_result, standing_for_counts
        from freqbeam.pipelines.graphs.sketch import sketch_inputs
        from freqbeam.pipelines.graphs.sketch_files import Sketches, load_sketch

        sides, wanted = {}, _wanted(args)
        for side, path in stored.items():
            sketch = load_sketch(path)
            sketch_flags.check_flags_fit(args, sketch.settings, path)
            sides[side], wanted = Sketches([sketch], {}), [sketch.settings]
        raw = [side for side in "ab" if side not in stored]
        with _inputs(args, raw, runner) as given:
            inputs = list(map(standing_for_counts, given))
            if stored:
                inputs = [sketch_flags.keyed_like(files, wanted[0]) for files in inputs]
            sides.update(zip(raw, sketch_inputs(inputs, wanted, runner), strict=True))
        return sketched_result(sides["a"], sides["b"])


def _wanted(args: argparse.Namespace) -> list["Settings"]:
    """The sketches to make of two inputs: both kinds, unless the flags ask for sets."""
    settings = sketch_flags.settings_from(args)
    if settings.protocol:
        return [settings]
    return [settings, dataclasses.replace(settings, protocol="auto")]


@contextmanager
def _inputs(
    args: argparse.Namespace, sides: Sequence[str], runner: "Runner"
) -> Iterator[list[Files]]:
    if len(sides) == 2 and args.b_key and len(args.b_key) != max(1, len(args.key)):
        raise OptionError("both inputs need the same number of key columns")
    keys = {"a": args.key, "b": args.b_key or args.key}
    with ExitStack() as stack:
        inputs = []
        for side in sides:
            opened = input_files(args, [getattr(args, side)], local=runner.is_local)
            inputs.append(dataclasses.replace(stack.enter_context(opened), key=keys[side]))
        yield inputs
