"""The flags that Beam knows, for which it has no public list."""

import argparse
from collections.abc import Mapping, Sequence

from freqbeam.algorithms.errors import OptionError


def known_flags() -> Mapping[str, argparse.Action]:
    return _parser()._option_string_actions


def check_values(flags: Sequence[str]) -> None:
    """Refuses a bad value in one line. Beam would print all its flags, and end the process."""
    try:
        _parser().parse_known_args(flags)
    except argparse.ArgumentError as error:
        raise OptionError("Beam refuses its {cause}", cause=error) from None


def _parser() -> argparse.ArgumentParser:
    from apache_beam.options import pipeline_options

    parser = pipeline_options._BeamArgumentParser(
        add_help=False, conflict_handler="resolve", exit_on_error=False
    )
    for options in pipeline_options.PipelineOptions.__subclasses__():
        options._add_argparse_args(parser)
    return parser
