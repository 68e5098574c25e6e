"""Predict the bytes that each method takes, beside the paper's bound, and recommend one.
It reads no input: give the totals, or a result of `count` on similar data."""

import argparse
import decimal
from collections.abc import Iterator

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.options import options_of
from freqbeam.algorithms.prediction import sketches
from freqbeam.algorithms.prediction.count_shapes import SHAPES, Counts
from freqbeam.algorithms.prediction.exact import Workload, predict_exact
from freqbeam.algorithms.prediction.prediction import Prediction
from freqbeam.algorithms.sketches import DEFAULT_CONFIDENCE, DEFAULT_EPSILON
from freqbeam.dataio.results.manifest import read_summary
from freqbeam.pipelines.cli.arguments.flags import add_flag
from freqbeam.pipelines.cli.display import terminal
from freqbeam.pipelines.display.text import columns, size
from freqbeam.pipelines.jobs.outcomes import Summary
from freqbeam.pipelines.jobs.sketching import Accuracy

EXAMPLES = [
    "freqbeam plan --records 2e9 --distinct 1e8 --counts zipf",
    "freqbeam plan --like counts --epsilon 0.001",
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--records", type=_amount, metavar="N", help="in the input, as in 20000000 or 2e7")
    add("--distinct", type=_amount, metavar="N", help="keys in the input (default: as the records)")
    add("--counts", choices=SHAPES, help="how the records spread over the keys (default: even)")
    add("--like", metavar="DIR", help="take all three from this result of `count`")
    add("--blocks", type=_amount, metavar="N", help="that the input is read in (default: by size)")
    add("--input-bytes", type=_amount, metavar="N", help="that one read of the input fetches")
    for option in options_of(Accuracy):
        add_flag(parser, option)
    add("--json", action="store_true", help="print the plan alone, as JSON")
    parser.set_defaults(epsilon=DEFAULT_EPSILON, confidence=DEFAULT_CONFIDENCE)


def run(args: argparse.Namespace) -> None:
    epsilon = args.epsilon
    confidence = args.confidence
    Accuracy(epsilon=epsilon, confidence=confidence)  # checks them
    counts, shape, one_read = _input(args)
    sketch = sketches.predict_f2_sketch(counts, epsilon, confidence)
    exact = [predict_exact(counts, passes, shape) for passes in (1, 2, 3)]
    two_passes = exact[1]
    exact.append(predict_exact(counts, 2, shape, rows=True))
    sets = [
        sketches.predict_set_sketch(counts.distinct, epsilon, confidence, protocol)
        for protocol in ("low-error", "1", "2", "3")
    ]
    plan = {
        "records": args.records or counts.records,
        "distinct": counts.distinct,
        "epsilon": epsilon,
        "confidence": confidence,
        "methods": [_as_row(method, one_read) for method in (sketch, *sets, *exact)],
        "recommendation": min(two_passes, sketch, key=lambda method: method.bytes or 0).method,
        "break_even_epsilon": sketches.break_even_epsilon(
            counts, confidence, two_passes.bytes or 0
        ),
    }
    terminal.show(plan, _lines(plan), as_json=args.json)


def _as_row(method: Prediction, one_read: int | None) -> Summary:
    read_bytes = None if one_read is None else method.reads * one_read
    return method._replace(read_bytes=read_bytes)._asdict()


def _input(args: argparse.Namespace) -> tuple[Counts, Workload, int | None]:
    """The counts to plan for, what is known of the job's shape, and the bytes of one read."""
    has_totals = args.records or args.distinct or args.counts
    if (args.like and has_totals) or not (args.like or args.records):
        raise OptionError("give --records, with any --distinct and --counts, or else --like")
    if not args.like:
        distinct = args.distinct or args.records
        counts = Counts.guessed(args.records, distinct, args.counts or "even")
        return counts, Workload(args.blocks), args.input_bytes
    summary = read_summary(args.like)
    if "count_of_counts" not in summary:
        raise OptionError(
            f"{args.like} has no one histogram: name a result of `count`, or one column of it"
        )
    first_pass = summary.get("per_pass", [{}])[0]
    shape = Workload(args.blocks or first_pass.get("blocks_read"), summary.get("estimated_records"))
    if "kept_keys" in summary:
        kept = summary["kept_keys"]
        share = kept["blocks"] / max(first_pass["blocks_read"], 1)
        shape = shape._replace(kept_bytes=kept["bytes"], kept_share=share)
    one_read = args.input_bytes or first_pass.get("read_bytes")
    return Counts.measured(summary["count_of_counts"]), shape, one_read


def _lines(plan: Summary) -> Iterator[str]:
    yield (
        f"n = {plan['records']:,} records, d = {plan['distinct']:,} distinct, "
        f"ε = {plan['epsilon']:g}, confidence {100 * plan['confidence']:.10g}%"
    )
    yield ""
    rows = [["method", "read", "file", "moved", "held", "bound", "in bits"]]
    for method in plan["methods"]:
        sizes = (method[name] for name in ("bytes", "moved_bytes", "held_bytes", "bound_bytes"))
        shown = ("-" if amount is None else size(amount) for amount in sizes)
        read = method["read_bytes"]
        read = size(read) if read else f"{method['reads']} × input"
        rows.append([method["method"], read, *shown, method["bound"]])
    yield from columns(rows, "<>>>>><")
    yield ""
    yield f"Smallest for F2: {plan['recommendation']}."
    if epsilon := plan["break_even_epsilon"]:
        yield f"Below ε = {epsilon:g}, the table of two exact passes is smaller than the sketch."


def _amount(text: str) -> int:
    try:
        number = decimal.Decimal(text.replace(",", ""))
        if 1 <= number <= 10**18 and number == int(number):
            return int(number)
    except decimal.InvalidOperation:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to 1e18")
