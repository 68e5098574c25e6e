"""Print KEY<tab>COUNT for each key. Keys of the input get their exact count. Any other key gets 0,
except with the small chance that `freqbeam info` shows as the absent-key error. Keys are put
through the --normalize, --lower and --squeeze that the table was counted with."""

import argparse
import codecs
import itertools
import os
import sys
from collections.abc import Iterator

from freqbeam.algorithms.errors import InputError
from freqbeam.algorithms.keys.escaping import escape, unescape
from freqbeam.dataio.results.manifest import read_summary

EXAMPLES = [
    "freqbeam lookup counts /index.html /about",
    "freqbeam lookup counts < keys.txt",
]
_KEYS_PER_BATCH = 2**16


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="a result of `freqbeam count`")
    parser.add_argument(
        "keys",
        nargs="*",
        metavar="KEY",
        help="by default, one a line from standard input; tabs separate a key's columns",
    )
    parser.add_argument(
        "--escaped",
        action="store_true",
        help=r"keys are spelled as in the output: \N for null, and \t \n \r \\ \xNN",
    )


def run(args: argparse.Namespace) -> None:
    from freqbeam.dataio.results.tables import open_table

    table = open_table(args.folder)
    columns = read_summary(args.folder).get("key_columns")
    lines = map(os.fsencode, args.keys) if args.keys else _stdin_lines()
    is_typed = not args.keys and sys.stdin.isatty()
    batch_size = 1 if is_typed else _KEYS_PER_BATCH
    while batch := list(itertools.islice(lines, batch_size)):
        keys = [_parse(line, columns, args.escaped) for line in batch]
        counts = table.counts(keys)
        for key, count in zip(keys, counts.tolist(), strict=True):
            sys.stdout.buffer.write("\t".join([*map(escape, key), f"{count}\n"]).encode())
        sys.stdout.buffer.flush()


def _stdin_lines() -> Iterator[bytes]:
    for number, line in enumerate(sys.stdin.buffer):
        line = line.removeprefix(codecs.BOM_UTF8) if number == 0 else line
        yield line.removesuffix(b"\n").removesuffix(b"\r")


def _parse(line: bytes, columns: list[str] | None, escaped: bool) -> tuple[bytes | None, ...]:
    """The parts of a key. A table that does not know its columns takes each tab for a break."""
    parts = [line] if columns and len(columns) == 1 else line.split(b"\t")
    if columns and len(parts) != len(columns):
        raise InputError(
            f"a key of this table has {len(columns)} parts ({', '.join(columns)}) with tabs "
            f"between them, and '{escape(line)}' has {len(parts)}"
        )
    try:
        return tuple(map(unescape, parts) if escaped else parts)
    except ValueError as error:
        raise InputError(f"{error} in '{line.decode(errors='replace')}'") from None
