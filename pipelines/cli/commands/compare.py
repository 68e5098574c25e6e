"""Compare two sketches or inputs. F2 sketches give the join size and the L2 distance, set
sketches give the intersection, union and Jaccard index, and two inputs give all five. An input
is sketched to fit the other side, and a result of count stands for its counts. In those five,
keys that hold a null match nothing. With --exact and --output, every key gets a row with its
counts before and after."""

import argparse

from freqbeam.pipelines.cli.arguments.jobs import add_job_flags, run_job
from freqbeam.pipelines.jobs.compare import CompareOptions, compare

EXAMPLES = [
    "freqbeam compare monday.fqs tuesday.fqs",
    "freqbeam compare orders/ customers.csv --key customer --b-key id",
    "freqbeam compare monday/ tuesday/ --key url --exact --only added --output -",
]
_EVERYDAY = ["key", "b_key", "exact", "top", "output", "only"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("a", metavar="A", help="a sketch, or input: a file, a folder, a quoted glob, or -")
    add("b", metavar="B", help="the same")
    add_job_flags(parser, CompareOptions, _EVERYDAY)


def run(args: argparse.Namespace) -> None:
    run_job(compare, CompareOptions, args, [args.a, args.b])
