"""The messages, or letters, that blocks send each other in a search for near-duplicates."""

from collections.abc import Sequence
from typing import NamedTuple

from freqbeam.algorithms.encoding import structs
from freqbeam.algorithms.encoding.packing import PackedSorted
from freqbeam.algorithms.errors import AccountingError
from freqbeam.algorithms.near.candidates import Candidates
from freqbeam.algorithms.near.sketches import SetSketches

# The re-read gets two kinds of letter.
_CANDIDATES = b"c"
_ANSWER = b"a"


class Request(NamedTuple):
    """A block asks for the sketches of these rows of the block that gets this."""

    block: int
    rows: PackedSorted


class Answer(NamedTuple):
    """A block's answer to a Request. `places` are encoded, or empty if no match is to be named."""

    block: int
    is_reference: bool
    sketches: SetSketches
    places: bytes


def candidates_letter(candidates: Candidates) -> bytes:
    return _CANDIDATES + candidates.to_bytes()


def answer_letter(answer: Answer) -> bytes:
    return _ANSWER + structs.pack(answer)


def read_letters(letters: Sequence[bytes]) -> tuple[Candidates, list[Answer]]:
    """A block's candidates, and the answers to its requests in the order of their blocks."""
    lists = [one[1:] for one in letters if one.startswith(_CANDIDATES)]
    if len(lists) != 1:
        raise AccountingError.because(f"a block's candidates came {len(lists)} times")
    answers = [structs.unpack(Answer, one[1:]) for one in letters if one.startswith(_ANSWER)]
    return Candidates.from_bytes(lists[0]), sorted(answers, key=lambda answer: answer.block)
