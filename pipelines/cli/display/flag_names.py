"""The library's messages, with flags in place of the names of options."""

import argparse
import functools
from collections.abc import Mapping

from freqbeam.algorithms.messages import Message, NamedOption, Part


def flags_by_name(parser: argparse.ArgumentParser) -> dict[str, str]:
    return {action.dest: flag for flag, action in parser._option_string_actions.items()}


def as_flag(option: NamedOption, flags: Mapping[str, str]) -> Part:
    """Turns `encoding='cp1252'` into --encoding cp1252, and `header=False` into --no-header."""
    if option.name not in flags:
        return option
    if option.value is None or option.value in ("True", "False"):
        return flags[option.name]
    value = option.value.removeprefix("'").removesuffix("'")
    return f"{flags[option.name]} {value}"


def in_flags(message: str | Message, flags: Mapping[str, str]) -> str:
    return str(Message.of(message).spelled(functools.partial(as_flag, flags=flags)))
