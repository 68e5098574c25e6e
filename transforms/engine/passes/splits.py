"""The unit of work that goes from pass to pass, and the step that plans them."""

import dataclasses
import operator
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import apache_beam as beam

from freqbeam.algorithms.encoding import structs
from freqbeam.algorithms.exact.findings import Nodes
from freqbeam.algorithms.exact.replies import RoutedReplies
from freqbeam.dataio.model.block_source import BlockSource
from freqbeam.transforms.engine.audit.ledger import Account, Receipt
from freqbeam.transforms.engine.audit.worker_statistics import Bookkeeping, Run, WorkerStatistics
from freqbeam.transforms.engine.base import Step, Transform, flat_map, output_types, typed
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


class Draft(NamedTuple):
    """What a block made of its records in pass 2. It counts for nothing until it is accepted.

    Attributes:
      statistics: encoded. They list the files that it staged.
      partials: its outputs, each with its tag and its key.
      footprints: by grouping, the ids whose collision would make it wrong.
    """

    statistics: bytes
    partials: Sequence[tuple[str, int, bytes]]
    footprints: Mapping[int, Nodes]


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
      replies: those that were routed to its blocks.
      drafts: of its blocks, by position.
      to_read: the positions of the blocks that the re-read is to take.
    """

    number: int
    of: int
    source: int
    description: bytes
    stored_bytes: int = 0
    blocks: Sequence[BlockSummary] = ()
    replies: RoutedReplies = dataclasses.field(default_factory=RoutedReplies)
    drafts: Mapping[int, Draft] = dataclasses.field(default_factory=dict)
    to_read: Sequence[int] = ()

    @property
    def size(self) -> int:
        return len(structs.pack(self))

    def receipt(self, step: int) -> WorkerStatistics:
        """Statistics that say that a step has read this split."""
        return WorkerStatistics().add(Receipt.of_numbers(self.number), Account.SPLITS_READ, step)


class Planned(NamedTuple):
    """PCollections of Split, and of one WorkerStatistics, which has the Run."""

    splits: beam.PCollection[Split]
    statistics: beam.PCollection[WorkerStatistics]


class PlanSplits(Transform):
    """Pipeline -> Planned. Planning runs on a worker, since a job request cannot hold a long list.

    The shuffle spreads the splits over workers, and fixes them for retries.
    """

    def __init__(self, sources: Sequence[BlockSource]) -> None:
        super().__init__()
        self._sources = sources

    def expand(self, begin: beam.pvalue.PBegin) -> Planned:
        require_sound_runner(begin.pipeline)
        planned = _Plan(self._sources).over("List", begin | beam.Impulse())
        return Planned(planned.splits | Spread(), planned.statistics)


class Spread(Transform):
    """(split number, Split) -> Split, over all the workers, however few held them before."""

    def expand(self, keyed: beam.PCollection[tuple[int, Split]]) -> beam.PCollection[Split]:
        unkey = flat_map(operator.itemgetter(1))
        return typed(keyed | beam.GroupByKey() | "Unkey" >> unkey, Split)


class _Plan(Step):
    outputs = output_types(splits=tuple[int, Split], statistics=WorkerStatistics)

    def __init__(self, sources: Sequence[BlockSource]) -> None:
        self._sources = sources

    def process(self, _: bytes) -> Iterator[Any]:
        found = [(n, split) for n, source in enumerate(self._sources) for split in source.plan()]
        statistics = WorkerStatistics().add(fresh_run())
        statistics.add(Receipt.of_numbers(*range(len(found))), Account.SPLITS_PLANNED)
        for number, (source, description) in enumerate(found):
            stored_bytes = self._sources[source].stored_bytes(description)
            split = Split(number, len(found), source, description, stored_bytes)
            statistics.add(Bookkeeping(split.size))
            yield beam.TaggedOutput("splits", (number, split))
        yield statistics.tagged()


def fresh_run() -> Run:
    return Run(os.urandom(4).hex())
