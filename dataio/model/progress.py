"""Progress and notes as log records, which a launcher sees when workers run in its own process."""

import logging
from collections.abc import Iterable

from freqbeam.algorithms.messages import Message

LOGGER = logging.getLogger("freqbeam.progress")
NOTES = logging.getLogger("freqbeam.notes")


def advance(stage: str, splits: int) -> None:
    """Says that one more of the `splits` splits is done in this stage."""
    LOGGER.debug("%s: finished one of %d splits", stage, splits)


def tell(notes: Iterable[str | Message]) -> None:
    """Warns of things that are no error, but may not be what the user meant."""
    for note in notes:
        NOTES.warning("%s", Message.of(note))
