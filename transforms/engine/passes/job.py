"""The settings of one exact count, which every step is given."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Protocol, Self

import apache_beam as beam

from freqbeam.algorithms.cost.exchanges import choose_exchange
from freqbeam.algorithms.exact.findings import Occupancy, Verdict
from freqbeam.algorithms.exact.layers import Top
from freqbeam.algorithms.exact.layout import Layout, Method
from freqbeam.algorithms.exact.passes import Findings, pass_names
from freqbeam.algorithms.exact.ranking import NO_CEILING
from freqbeam.algorithms.exact.selection import FIRST, Keep
from freqbeam.dataio.model.batch import Batch
from freqbeam.dataio.model.block_source import BlockSource, SizeEstimate
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.passes.exchange import EXCHANGES, Exchange
from freqbeam.transforms.engine.passes.groupings import Grouping
from freqbeam.transforms.engine.passes.host import host_of
from freqbeam.transforms.engine.passes.kept_keys import KeptKeysReader
from freqbeam.transforms.engine.passes.partials import KeyedPartial
from freqbeam.transforms.engine.passes.scan import BlockReader, Scan

# A draft cannot know which counts are the largest of all, so each block sends its own top keys.
_MOST_DRAFTED_TOP_KEYS = 100_000


class Observer(Protocol):
    """Something else that is made from the batches of the first read, such as a sketch."""

    def add(self, batch: Batch) -> None:
        """Takes the next batch."""

    def drain(self) -> Iterable[KeyedPartial]:
        """Empties it, at the end of a block."""


@dataclasses.dataclass(frozen=True)
class Needs:
    """What is wanted of the passes, besides the statistics.

    Attributes:
      table: the stored table.
      top: how many of the largest counts to find.
      ceiling: the greatest count that may be among those.
      reread: what an annotated re-read is for, in a word or two; None if there is none.
      every_total: with them, the count of every record's key, not only that of first records.
      order: with them, the very first record of each key, not just one.
      records: whole records in that re-read.
      reference_too: the reference's blocks in that re-read, and not only the input's.
      keep: the order of a key's records, if it is not that of the input.
      drafts: that re-read to be made in pass 2, where that can be. All that it outputs must then
        be keyed partials, so that they can be held back.
      only_top: nothing of that re-read but the top keys and the malformed records.
      only_groups: nothing of a record in that re-read but its group, and whether its key is null.
      observe: makes an Observer for each split of the first read.
    """

    table: bool = True
    top: int = 0
    ceiling: int = NO_CEILING
    reread: str | None = None
    every_total: bool = False
    order: bool = False
    records: bool = False
    reference_too: bool = False
    keep: Keep = FIRST
    drafts: bool = False
    only_top: bool = False
    only_groups: bool = False
    observe: Callable[[], Observer] | None = None

    @property
    def rereads_all_keys(self) -> bool:
        """Whether there is a re-read that wants every distinct key, and no record."""
        return self.reread is not None and not (self.records or self.only_top)

    @property
    def pays_for_collisions(self) -> bool:
        """Whether a collision makes its blocks be read once more, so that longer cells pay."""
        return self.order or (self.drafts and not self.only_top)


@dataclasses.dataclass(frozen=True)
class Job:
    """The settings of one exact count. Every step gets a pickled copy, so it holds no data."""

    scan: Scan
    reader: BlockReader
    layout: Layout
    exchange: Exchange
    needs: Needs

    @classmethod
    def on(
        cls,
        pipeline: beam.Pipeline,
        sources: Sequence[BlockSource],
        method: Method,
        needs: Needs,
        *,
        groupings: Sequence[Grouping] = (),
        reference: BlockSource | None = None,
    ) -> Self:
        """Sizes a job for its input and its runner. By default all key columns make one key."""
        everything = (*sources, reference) if reference else tuple(sources)
        size = _total_size(everything)
        groupings = tuple(groupings) or (all_key_columns(sources[0]),)
        if method.passes != 2 or needs.top * size.splits > _MOST_DRAFTED_TOP_KEYS:
            needs = dataclasses.replace(needs, drafts=False)
        sensitive = len(groupings) if needs.pays_for_collisions else 0
        layout = Layout.choose(
            method, records=size.records, blocks=size.splits, sensitive=sensitive
        )
        scan = Scan(
            everything,
            groupings,
            layout.seed,
            per_record=needs.records,
            reference=len(sources) if reference else None,
            keep=needs.keep,
            rereads_all_keys=needs.rereads_all_keys and not reference,
            only_groups=needs.only_groups,
        )
        host = host_of(pipeline)
        exchange = _exchange_for(method, size, host.processes, len(groupings))
        return cls(scan, KeptKeysReader(scan, host.reader(scan)), layout, exchange, needs)

    @property
    def groupings(self) -> range:
        return range(len(self.scan.groupings))

    @property
    def has_reference(self) -> bool:
        return self.scan.reference is not None

    def counts_reference(self, grouping: int) -> bool:
        """Whether a grouping's totals hold a reference beside the input."""
        return self.has_reference and self.scan.groupings[grouping].source is None

    @property
    def keeps_keys(self) -> bool:
        """Whether a block's distinct keys could take the place of a later read."""
        reads_again = self.layout.passes > 1 or self.needs.reread is not None
        return reads_again and not (self.needs.records or self.has_reference)

    @property
    def top(self) -> Top:
        return Top(self.needs.top, self.needs.ceiling, self.has_reference)

    @property
    def output_step(self) -> int:
        """The step of the re-read. Round k is step 2k, and the check after it is step 2k + 1."""
        return 2 * self.layout.last_round + 1

    def label(self, step: int) -> str:
        return f"Pass {step + 1}: {pass_names(self.layout)[step]}"

    def key(self, grouping: int, partition: int) -> int:
        """The number under which a partition of a grouping is shuffled."""
        return grouping << self.layout.partition_bits | partition

    def unkey(self, key: int) -> tuple[int, int]:
        """The grouping and the partition of a `key`."""
        return divmod(key, 1 << self.layout.partition_bits)

    def findings(self, totals: Tally, grouping: int, checks: int | None = None) -> Findings:
        """What the passes have shown of a grouping after so many checks, or after all."""
        done = range(self.layout.last_round if checks is None else checks)
        verdicts = [totals.get(Verdict, grouping, check) for check in done]
        return Findings(self.layout, grouping, totals.get(Occupancy, grouping), verdicts)

    def counts_again(self, totals: Tally, round: int) -> bool:
        """Whether a round after the first has anything to count."""
        return any(self.findings(totals, g, round).region(round) for g in self.groupings)

    @property
    def joins_layers(self) -> bool:
        """Whether a partition's layers must meet. Two passes repair whole partitions, so no."""
        return self.layout.passes > 2


def _total_size(sources: Sequence[BlockSource]) -> SizeEstimate:
    sizes = [source.estimate() for source in sources]
    return SizeEstimate(
        records=sum(size.records for size in sizes),
        splits=sum(size.splits for size in sizes),
        is_guess=any(size.is_guess for size in sizes),
    )


def all_key_columns(source: BlockSource) -> Grouping:
    """The histogram in which all of a source's key columns make one key."""
    width = len(source.columns)
    return Grouping(tuple(range(width))) if width > 1 else Grouping()


def _exchange_for(method: Method, size: SizeEstimate, processes: int, histograms: int) -> Exchange:
    if method.exchange != "auto":
        return EXCHANGES[method.exchange]
    if size.is_guess:  # nothing says that a broadcast would be safe
        return EXCHANGES["routed"]
    name = choose_exchange(
        records=size.records,
        keys=method.expected_keys,
        blocks=size.splits,
        processes=processes,
        histograms=histograms,
    )
    return EXCHANGES[name]
