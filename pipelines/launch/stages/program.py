"""A stage as a worker runs it."""

import collections
import contextlib
import dataclasses
import functools
import operator
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from apache_beam.coders import Coder
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp

from freqbeam.pipelines.launch.stages.steps import (
    Channel,
    Chunks,
    Element,
    Outbox,
    Outlets,
    Receiver,
    SideElements,
    Transformer,
)

_IMPULSE = b""  # the one element of Beam's Impulse
_SIZE = operator.attrgetter("size")


@dataclasses.dataclass(eq=False)
class FusedStep:
    """A step of a stage, with the steps that it feeds.

    Attributes:
      label: Beam's name for it.
      action: the Channel that ends a branch, or a Transformer. Each of those is pickled by itself,
        so that no two steps share a DoFn, as the branches of a Flatten otherwise would.
      side_coders: for each side input, the coder of each Channel that holds a part of it.
      consumers: by the tag of the output that they take.
    """

    label: str
    action: Channel | bytes
    side_coders: Sequence[Sequence[Coder]] = ()
    consumers: dict[str | None, list["FusedStep"]] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass
class Bundle:
    """A stage's steps while they are open, with an outbox for each of its channels.

    Attributes:
      piece: the number of the one that it is reading, or that it read last.
    """

    source: Channel | None
    receive: Receiver
    outboxes: list[Outbox]
    piece: int = 0

    @property
    def held_bytes(self) -> int:
        return sum(map(_SIZE, self.outboxes))  # it is asked for after every element

    def feed(self, piece: int, chunks: Iterable[bytes]) -> None:
        """Sends a piece's elements through the steps."""
        self.piece = piece
        for outbox in self.outboxes:
            outbox.piece = piece
        if self.source is None:
            self.receive(_IMPULSE, MIN_TIMESTAMP)
            return
        for value, time in self.source.read(chunks):
            self.receive(value, time)

    def drain(self) -> list[Chunks]:
        """What each channel has taken since the last call."""
        return [outbox.drain() for outbox in self.outboxes]


@dataclasses.dataclass
class StageProgram:
    """What a worker needs to run any bundle of a stage.

    Attributes:
      source: the channel of its input; None for Beam's Impulse.
      steps: each before those that it feeds.
      first: the steps that take the input.
      parallelism: the most pieces that a shuffle has.
    """

    source: Channel | None
    steps: list[FusedStep]
    first: list[FusedStep]
    parallelism: int

    @property
    def channels(self) -> list[Channel]:
        return [step.action for step in self.steps if isinstance(step.action, Channel)]

    @contextlib.contextmanager
    def open(self, sides: Sequence[Iterable[bytes]], check: Callable[[], None]) -> Iterator[Bundle]:
        """A bundle, whose steps may give more output as the block ends.

        Args:
          sides: the chunks of each part of the side inputs.
          check: called before a step takes an element. It stops the bundle by raising an error.
        """
        receivers: dict[FusedStep, Receiver] = {}
        outboxes = {step: Outbox() for step in self.steps if isinstance(step.action, Channel)}
        side_inputs = self._side_inputs(sides)
        # Opened from the last, so that each step finishes while those that it feeds are open.
        with contextlib.ExitStack() as stack:
            for step in reversed(self.steps):
                if isinstance(step.action, Channel):
                    receive = step.action.writer(outboxes[step], self.parallelism)
                else:
                    transformer: Transformer = pickle.loads(step.action)
                    opened = transformer.open(_outlets(step, receivers), side_inputs[step])
                    receive = stack.enter_context(opened)
                receivers[step] = functools.partial(_deliver, step.label, check, receive)
            first = _to_all([receivers[step] for step in self.first])
            yield Bundle(self.source, first, list(outboxes.values()))

    def _side_inputs(self, parts: Sequence[Iterable[bytes]]) -> dict[FusedStep, list[SideElements]]:
        """Deals the parts out to the steps' side inputs, in order."""
        remaining = iter(parts)
        side_inputs: dict[FusedStep, list[SideElements]] = {step: [] for step in self.steps}
        for step in self.steps:
            for coders in step.side_coders:
                side_inputs[step].append(SideElements([(one, next(remaining)) for one in coders]))
        return side_inputs


def _outlets(step: FusedStep, receivers: Mapping[FusedStep, Receiver]) -> Outlets:
    """Where each of a step's outputs goes. One that no step takes is dropped."""
    outlets: dict[str | None, Receiver] = collections.defaultdict(lambda: _to_all([]))
    for tag, consumers in step.consumers.items():
        outlets[tag] = _to_all([receivers[consumer] for consumer in consumers])
    return outlets


def _to_all(receivers: Sequence[Receiver]) -> Receiver:
    def receive(value: Element, time: Timestamp) -> None:
        for receiver in receivers:
            receiver(value, time)

    return receivers[0] if len(receivers) == 1 else receive


def _deliver(
    label: str, check: Callable[[], None], receive: Receiver, value: Element, time: Timestamp
) -> None:
    try:
        check()
        receive(value, time)
    except Exception as error:
        if not hasattr(error, "__notes__"):  # else a later step has failed, and said so
            error.add_note(f"while running {label!r}")
        raise
