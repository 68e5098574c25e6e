"""What the engine asks of an input. It knows no other thing about files, or about any source."""

import enum
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

from freqbeam.dataio.model.batch import Batch
from freqbeam.dataio.storage.meter import ReadMeter


class SizeEstimate(NamedTuple):
    """The size of an input. `records` errs high unless it `is_guess`; an error costs only time."""

    records: int
    splits: int
    is_guess: bool = False


class BlockLimit(NamedTuple):
    """The size above which a split is cut into several blocks as it is read."""

    records: int
    bytes: int


class Cutting(enum.StrEnum):
    """How the reader of a part of a CSV file tells whether a quote is open where it begins."""

    CAREFUL = "careful"  # it reads as far as it takes to be sure
    TRUSTED = "trusted"  # it looks a good way ahead, and raises InputError if that was too little
    GUESSED = "guessed"  # it looks at its own bytes only, and the caller must check the seams


class BlockSource(Protocol):
    """An input that can be read more than once, in splits. It is pickled into every step.

    A *split* is a unit of work, described by a few bytes that only its source understands.
    """

    @property
    def columns(self) -> Sequence[str]:
        """The names of the key columns."""

    @property
    def carried(self) -> Sequence[str]:
        """The names of the columns that its batches carry beside the key."""

    @property
    def block_limit(self) -> BlockLimit | None:
        """The limit of a block. With None, a split is one block, in any order of records."""

    @property
    def has_short_splits(self) -> bool:
        """Whether splits would read far beyond their ends, unless they guess where they begin."""

    def estimate(self) -> SizeEstimate:
        """The input's size. Called where the pipeline is built."""

    def plan(self) -> Sequence[bytes]:
        """The splits in input order. Called once for each run, as a rule on a worker."""

    def recut(self, split: bytes, cutting: Cutting) -> bytes | None:
        """The same split, to be read in this way. None if it is no part of a file."""

    def read(
        self, split: bytes, *, whole: bool = False, meter: ReadMeter | None = None
    ) -> Iterator[Batch]:
        """A split's keys and, with `whole`, its records too.

        Wherever a batch ends without `whole`, one ends with it. The `meter` is told of the
        bytes that the read takes in, if the source knows them.
        """

    def check_unchanged(self, split: bytes) -> None:
        """Raises InputChangedError for a change that shows without a read."""

    def stored_bytes(self, split: bytes) -> int:
        """About how large a split is, or 0 if the source cannot tell."""

    def describe(self, split: bytes) -> str:
        """The split in a few words, for a message."""
