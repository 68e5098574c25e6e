"""Everything that the command line prints: results on stdout, progress on stderr."""

import functools
import json
import sys
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from typing import TextIO

from freqbeam.algorithms.keys.escaping import harmless
from freqbeam.algorithms.options import options_of
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.progress import listening
from freqbeam.pipelines.cli.display.flag_names import as_flag
from freqbeam.pipelines.display.progress_line import ProgressLine


def show(
    result: object, lines: Iterable[str], *, as_json: bool, file: TextIO | None = None
) -> None:
    """Prints a result as JSON, or else its lines with any control characters escaped."""
    file = file or sys.stdout
    text = json.dumps(result, indent=2) if as_json else "\n".join(map(harmless, lines))
    encoding = file.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=file)


def progress_line(flags: Mapping[str, str]) -> ProgressLine:
    """A listener whose notes name options by these flags."""
    return ProgressLine(functools.partial(as_flag, flags=flags))


def progress() -> AbstractContextManager[None]:
    """A block in which progress and notes are shown, for work that is no job."""
    return listening(progress_line({option.name: option.flag for option in options_of(Files)}))
