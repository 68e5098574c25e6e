"""A job's progress and notes on standard error, in a terminal or a notebook."""

import math
import os
import sys

from freqbeam.algorithms.keys.escaping import harmless
from freqbeam.algorithms.messages import Message, Spelling
from freqbeam.dataio.model.progress import Listener, Progress
from freqbeam.pipelines.display.text import size

_STAGE_WIDTH = 20
_BAR_WIDTH = 16
_USUAL_COLUMNS = 80


class ProgressLine(Listener):
    """One line that is drawn over itself, with notes above it.

    The line is left out where nobody watches, as in a log file. It is cleared with spaces, since
    notebooks know a carriage return but no erasing.

    Args:
      spell: how the user's front end writes an option.
    """

    def __init__(self, spell: Spelling) -> None:
        self._spell = spell
        self._is_watched = "ipykernel" in sys.modules or sys.stderr.isatty()
        self._shown = ""

    def progress(self, progress: Progress | None) -> None:
        if self._is_watched:
            # A line that wrapped could not be drawn over.
            self._draw(progress_text(progress)[: _columns() - 1] if progress else "")

    def note(self, note: Message) -> None:
        self.news(f"freqbeam: note: {note.spelled(self._spell)}")

    def news(self, text: str) -> None:
        shown = self._shown
        self._draw("")
        print(harmless(text), file=sys.stderr)
        self._draw(shown)

    def _draw(self, line: str) -> None:
        if line == self._shown:
            return
        end = "" if line else "\r"
        print(f"\r{line.ljust(len(self._shown))}", end=end, file=sys.stderr, flush=True)
        self._shown = line


def progress_text(progress: Progress) -> str:
    """Such as "pass 1: count cells  [####            ] 3/12  210 MB/s  8 s left"."""
    if not progress.splits:
        amount = f" {size(progress.input_bytes)}" if progress.input_bytes else ""
        return f"{progress.stage}{amount} ..."
    bar = "#" * (_BAR_WIDTH * progress.done // progress.splits)
    text = f"{progress.stage:{_STAGE_WIDTH}} [{bar:{_BAR_WIDTH}}] {progress.done}/{progress.splits}"
    if progress.bytes_a_second:
        text += f"  {size(progress.bytes_a_second)}/s"
    if progress.seconds_left:
        text += f"  {_duration(progress.seconds_left)} left"
    return text


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{math.ceil(seconds)} s"
    if seconds < 90 * 60:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"


def _columns() -> int:
    try:
        return os.get_terminal_size(sys.stderr.fileno()).columns or _USUAL_COLUMNS
    except (OSError, ValueError):  # a notebook
        return _USUAL_COLUMNS
