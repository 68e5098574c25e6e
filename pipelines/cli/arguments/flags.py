"""Flags from the options that the library declares."""

import argparse
import re
from collections.abc import Iterable
from typing import Any, Protocol

from freqbeam.algorithms.options import Kind, Option

_SIZE_BITS = {"": 0, "K": 10, "M": 20, "G": 30}


def byte_size(text: str) -> int:
    """A number of bytes, with K, M or G for powers of 1024."""
    found = re.fullmatch(r"(\d+)\s*([KMG]?)(i?B)?", text.strip(), re.IGNORECASE)
    if not found:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 4096, 64K or 128M")
    return int(found[1]) << _SIZE_BITS[found[2].upper()]


_PARSING: dict[Kind, dict[str, Any]] = {
    "text": {},
    "texts": {"action": "append"},
    "path": {},
    "inputs": {"action": "append"},
    "integer": {"type": int, "metavar": "N"},
    "size": {"type": byte_size, "metavar": "BYTES"},
    "number": {"type": float},
}


class FlagSection(Protocol):
    """A parser, or a group of its flags."""

    def add_argument(self, *names: Any, **how: Any) -> argparse.Action: ...


def add_flag(section: FlagSection, option: Option) -> None:
    """Adds an option's flag. Left out, it gives None."""
    if option.values.kind == "switch":
        how: dict[str, Any] = {"action": "store_const", "const": not option.default}
    else:
        how = _PARSING[option.values.kind] | {"choices": option.values.choices}
    if option.metavar:
        how["metavar"] = option.metavar
    section.add_argument(option.flag, dest=option.name, help=option.help, **how)


def given_values(args: argparse.Namespace, options: Iterable[Option]) -> dict[str, Any]:
    """The values of those options whose flags were given, by name."""
    values = {option.name: getattr(args, option.name, None) for option in options}
    return {name: value for name, value in values.items() if value is not None}
