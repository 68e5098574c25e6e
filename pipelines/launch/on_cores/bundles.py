"""A worker's side of a stage: it runs one bundle, over as many pieces as it is given."""

import dataclasses
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

from freqbeam.pipelines.launch.on_cores.spill import CacheIndex, Locator, SpillFiles
from freqbeam.pipelines.launch.stages.program import Bundle, StageProgram
from freqbeam.pipelines.launch.stages.steps import Chunks

# After a failure, how long the other workers get to drop the files that they are writing.
SECONDS_TO_STOP = 5
_MOST_HELD_BYTES = 2**24  # a split that cannot be cut, such as a gzip file, may give any number

ParkedChunks = dict[int, Locator]  # by the number of the piece that each is for


class Task(NamedTuple):
    """What every worker of a stage gets.

    Attributes:
      program: a pickled StageProgram.
      sides: the chunks of each part of its side inputs.
      cached: where the blocks are that earlier stages have cached.
    """

    program: bytes
    sides: Sequence[Sequence[Locator]]
    cached: CacheIndex


class Piece(NamedTuple):
    """A numbered part of a stage's input, with its chunks."""

    number: int
    chunks: Sequence[Locator]


class Output(NamedTuple):
    """What a bundle wrote to each of its channels while it read a piece, or a part of one."""

    piece: int
    channels: list[ParkedChunks]


class Report(NamedTuple):
    """What a bundle has written.

    Attributes:
      outputs: in the order of writing.
      cached: where the blocks are that it has cached.
    """

    outputs: list[Output]
    cached: CacheIndex


class Workers(Protocol):
    """The threads or processes that run a stage's bundles."""

    def run(self, task: Task, pieces: Sequence[Piece]) -> list[Report]:
        """Gives each piece in turn to the worker that is free first. The first error stops all."""


def run_bundle(
    task: Task, pieces: Iterable[Piece], spill: SpillFiles, check: Callable[[], None] = lambda: None
) -> Report:
    """Runs a stage over one or more pieces.

    `check` is called before a step takes an element, and stops the bundle by raising an error.
    """
    program: StageProgram = pickle.loads(task.program)
    spill.index.update(task.cached)
    cached_before = spill.index.copy()
    outputs: list[Output] = []

    def between_elements() -> None:
        check()
        if bundle.held_bytes > _MOST_HELD_BYTES:
            outputs.append(_park_output(bundle, spill))

    sides = [_Fetched(side, spill) for side in task.sides]
    with program.open(sides, between_elements) as bundle:
        for piece in pieces:
            bundle.feed(piece.number, _Fetched(piece.chunks, spill))
            outputs.append(_park_output(bundle, spill))
    outputs.append(_park_output(bundle, spill))  # steps may give more as they finish

    cached_now = spill.index.copy()  # other threads may be adding to it
    cached = {block: places for block, places in cached_now.items() if block not in cached_before}
    return Report(outputs, cached)


@dataclasses.dataclass(frozen=True)
class _Fetched:
    """Parked chunks that are fetched one at a time, whenever they are read."""

    locators: Sequence[Locator]
    spill: SpillFiles

    def __iter__(self) -> Iterator[bytes]:
        return map(self.spill.fetch, self.locators)


def _park_output(bundle: Bundle, spill: SpillFiles) -> Output:
    """Moves what the bundle holds to the temporary files."""
    return Output(bundle.piece, [_park(chunks, spill) for chunks in bundle.drain()])


def _park(chunks: Chunks, spill: SpillFiles) -> ParkedChunks:
    locators = spill.park(list(chunks.values()))
    return dict(zip(chunks, locators, strict=True))
