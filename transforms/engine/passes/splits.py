"""The unit of work that goes from pass to pass, and the step that plans them."""

import dataclasses
import functools
import operator
import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import apache_beam as beam

from freqbeam.algorithms.encoding import structs
from freqbeam.algorithms.exact.findings import Nodes
from freqbeam.algorithms.exact.replies import RoutedReplies
from freqbeam.dataio.model.batch import Malformed
from freqbeam.dataio.model.block_source import BlockSource
from freqbeam.transforms.engine.audit.ledger import Account, Receipt
from freqbeam.transforms.engine.audit.read_figures import Bookkeeping, Run
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import Emitted, Step, Transform, flat_map, output_types, typed
from freqbeam.transforms.engine.checks import require_sound_runner
from freqbeam.transforms.engine.coders import element


class BlockSummary(NamedTuple):
    """What the first read found, by which a later one knows a block again.

    Attributes:
      rows: its keys, and the records that gave none.
      checksum: of its ids.
      malformed: its records that could not be read.
    """

    rows: int
    checksum: bytes
    malformed: int

    def has_checksum(self, checksum: int) -> bool:
        return int.from_bytes(self.checksum) == checksum % 2**64


class KeptBlock(NamedTuple):
    """All that later steps need of a block with few keys.

    Attributes:
      keys: by grouping, the distinct ones with their counts, encoded.
      malformed: its records that could not be read.
    """

    keys: Mapping[int, bytes]
    malformed: Sequence[Malformed]


class Draft(NamedTuple):
    """What a block made of its records in pass 2. It counts for nothing until it is accepted.

    Attributes:
      tally: encoded. It lists the files that it staged.
      partials: its outputs, each with its tag and its key.
      depends_on: by grouping, the ids whose collision would make it wrong.
    """

    tally: bytes
    partials: Sequence[tuple[str, int, bytes]]
    depends_on: Mapping[int, Nodes]


@element
@dataclasses.dataclass(frozen=True)
class Split:
    """A part of the input, with what the passes have learned about it.

    Attributes:
      number: its place in input order.
      of: how many there are.
      source: which of the job's sources it is from.
      description: for that source.
      stored_bytes: as that source gives them.
      blocks: what it was cut into by the first read.
      kept: one for each block if the split has few keys, and otherwise none.
      replies: those that were routed to its blocks.
      drafts: of its blocks, by position.
      to_read: the positions of the blocks that the re-read is to take.
      mail: the letters that other steps have sent to its blocks, by position, in no order.
      held: the encoded outputs of its first read, with their tags, while a guess is checked.
    """

    number: int
    of: int
    source: int
    description: bytes
    stored_bytes: int = 0
    blocks: Sequence[BlockSummary] = ()
    kept: Sequence[KeptBlock] = ()
    replies: RoutedReplies = dataclasses.field(default_factory=RoutedReplies)
    drafts: Mapping[int, Draft] = dataclasses.field(default_factory=dict)
    to_read: Sequence[int] = ()
    mail: Mapping[int, Sequence[bytes]] = dataclasses.field(default_factory=dict)
    held: Sequence[tuple[str, bytes]] = ()

    @property
    def positions(self) -> range:
        """The positions of all its blocks."""
        return range(len(self.blocks))

    @property
    def size(self) -> int:
        """Its own encoded bytes."""
        return len(self.to_bytes())

    def to_bytes(self) -> bytes:
        return self._encoded

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """The split, which need not be packed again to be measured or passed on."""
        split: Self = structs.unpack(cls, data)
        vars(split)["_encoded"] = data
        return split

    @functools.cached_property
    def _encoded(self) -> bytes:
        return structs.pack(self)

    @property
    def kept_bytes(self) -> int:
        """How many of those are its kept keys."""
        return sum(len(structs.pack(block)) for block in self.kept)

    def receipt(self, step: int) -> Tally:
        """A new tally, which says that a step has read this split."""
        return Tally().add(Receipt.of_numbers(self.number), Account.SPLITS_READ, step)


class Planned(NamedTuple):
    """PCollections of Split, and of one Tally, which has the Run."""

    splits: beam.PCollection[Split]
    tally: beam.PCollection[Tally]


class PlanSplits(Transform):
    """Pipeline -> Planned. Planning runs on a worker, since a job request cannot hold a long list.

    The shuffle spreads the splits over workers, and fixes them for retries. A runner that
    `runs_at_once` has no request, so there the launcher plans, from the listing that it has.
    """

    def __init__(self, sources: Sequence[BlockSource]) -> None:
        super().__init__()
        self._sources = sources

    def expand(self, begin: beam.pvalue.PBegin) -> Planned:
        require_sound_runner(begin.pipeline)
        plans = None
        if getattr(begin.pipeline.runner, "runs_at_once", False):
            plans = [source.plan() for source in self._sources]
        planned = _Plan(self._sources, plans).over("List", begin | beam.Impulse())
        return Planned(planned.splits | Spread(), planned.tally)


class Spread(Transform):
    """(split number, Split) -> Split, over all the workers, however few held them before."""

    def expand(self, keyed: beam.PCollection[tuple[int, Split]]) -> beam.PCollection[Split]:
        unkey = flat_map(operator.itemgetter(1))
        return typed(keyed | beam.GroupByKey() | "Unkey" >> unkey, Split)


class _Plan(Step):
    outputs = output_types(splits=tuple[int, Split], tally=Tally)

    def __init__(self, sources: Sequence[BlockSource], plans: list[Sequence[bytes]] | None) -> None:
        self._sources = sources
        self._plans = plans

    def process(self, _: bytes) -> Emitted:
        plans = self._plans or [source.plan() for source in self._sources]
        found = [(source, description) for source, plan in enumerate(plans) for description in plan]
        tally = Tally()
        tally.add(fresh_run())
        tally.add(Receipt.of_numbers(*range(len(found))), Account.SPLITS_PLANNED)
        for number, (source, description) in enumerate(found):
            stored_bytes = self._sources[source].stored_bytes(description)
            split = Split(number, len(found), source, description, stored_bytes)
            tally.add(Bookkeeping(split.size))
            yield beam.TaggedOutput("splits", (number, split))
        yield tally.tagged()


def fresh_run() -> Run:
    return Run(os.urandom(4).hex())
