"""The two shuffles that bring each dropped record its match, and the proof that none is lost."""

from collections.abc import Iterable, Iterator
from typing import Protocol

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import AsSingleton

from freqbeam.algorithms.arrays import Positions
from freqbeam.algorithms.encoding import structs
from freqbeam.algorithms.errors import AccountingError
from freqbeam.algorithms.exact.selection import Fate
from freqbeam.algorithms.kernels.search import MISSING, Directory
from freqbeam.transforms.engine.audit.ledger import Account, Receipt
from freqbeam.transforms.engine.audit.output_figures import MatchesWritten, RecordFates, UnitFates
from freqbeam.transforms.engine.audit.read_figures import PassMetrics, Run
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import (
    Emitted,
    OutputTypes,
    Step,
    Together,
    Transform,
    output_types,
)
from freqbeam.transforms.engine.matches.collecting import (
    BY_BLOCK,
    BY_ID,
    NO_SLOT,
    Matching,
    ToBlock,
    as_answers,
    first_of_each_id,
    ids_of,
)
from freqbeam.transforms.engine.matches.places import (
    PLACE,
    RowNumbers,
    decode_places,
    encode_places,
)
from freqbeam.transforms.engine.matches.rows import MatchColumns, match_batches
from freqbeam.transforms.engine.outputs.reread import Consumed, ConsumedInputs
from freqbeam.transforms.engine.outputs.row_sinks import rows_by_number
from freqbeam.transforms.engine.passes.accounting import check_partials, require
from freqbeam.transforms.engine.passes.partials import (
    Gathered,
    KeyedPartial,
    MergedPartials,
    MergePartials,
)
from freqbeam.transforms.engine.side_inputs import OncePerProcess


class MatchSink(Protocol):
    """Where matches go."""

    @property
    def outputs(self) -> OutputTypes:
        """The element type of each tag that it uses."""

    def take(
        self, block: int, batches: Iterable[pa.RecordBatch], totals: Tally, tally: Tally
    ) -> Iterable[beam.TaggedOutput]:
        """Writes the matches of one block, which come in input order."""


class JoinMatches(Transform):
    """(by id, by block, totals) -> Consumed, with the sink's outputs.

    The first two are tuples of what the blocks sent under those tags. The totals include theirs.
    """

    def __init__(self, matching: Matching, sink: MatchSink) -> None:
        super().__init__()
        self._matching = matching
        self._sink = sink

    def expand(self, inputs: ConsumedInputs) -> Consumed:
        by_id, by_block, totals = inputs
        shards = by_id | "By id" >> Together() | "Shuffle by id" >> MergePartials()
        answered = _Answer(self._matching).over("Answer", shards)
        lists = _SetCompleteAside().over("Set aside", by_block | "Lists" >> Together())
        waiting = (lists.waiting, answered[BY_BLOCK]) | "By block" >> Together()
        gathered = waiting | "Shuffle by block" >> MergePartials()
        blocks = (gathered, lists.complete) | "Blocks" >> Together()
        written = _Write(self._matching, self._sink).over("Write", blocks, AsSingleton(totals))
        outputs = {tag: [written[tag]] for tag in self._sink.outputs}
        return Consumed(outputs, [answered.tally, written.tally])


def check_matches(matching: Matching, totals: Tally) -> None:
    """Each dropped record has its row, and so has each removed unit."""
    check_partials(totals, matching.job.output_step, "the reference's last read")
    for tag in (BY_ID, BY_BLOCK):
        check_partials(totals, matching.step(tag), "the matches")
    written = totals.get(MatchesWritten)
    fates = totals.get(RecordFates)
    require(
        written.records, fates.records - fates.staying, "the number of matches", "those dropped"
    )
    require(written.units, totals.get(UnitFates).removed, "the units matched", "those removed")


class _SetCompleteAside(Step):
    """Lets the blocks that wait for no answer pass the shuffle by."""

    outputs = output_types(waiting=KeyedPartial, complete=Gathered)

    def process(self, keyed: KeyedPartial) -> Emitted:
        block, partial = keyed
        if structs.unpack(ToBlock, partial).is_complete:
            alone = MergedPartials([partial], shuffled=0, receipt=Receipt.of([partial]))
            yield beam.TaggedOutput("complete", (block, alone))
        else:
            yield beam.TaggedOutput("waiting", keyed)


class _Answer(Step):
    """Gives each request of one shard the earliest offer of its id."""

    outputs = output_types(**{BY_BLOCK: KeyedPartial, "tally": Tally})

    def __init__(self, matching: Matching) -> None:
        self._matching = matching

    def process(self, gathered: Gathered) -> Emitted:
        _, merged = gathered
        tally = _received(self._matching, BY_ID, merged)
        requests, offers = _with_and_without(merged.partials, column="slot")
        if requests and offers:
            for block, answers in _answers(pa.concat_tables(requests), pa.concat_tables(offers)):
                message = structs.pack(ToBlock([encode_places(answers)]))
                yield self._matching.send(BY_BLOCK, block, message, tally)
        yield tally.tagged()


def _answers(requests: pa.Table, offers: pa.Table) -> Iterator[tuple[int, pa.Table]]:
    """The answers by block. There is none for a key that only stored ids have."""
    offers = first_of_each_id(offers.combine_chunks().sort_by("block"))
    offered = ids_of(offers)
    wanted = ids_of(requests)
    offer_of = Directory(offered.high, offered.low).locate(wanted.high, wanted.low)
    slots = requests["slot"].to_numpy()
    for block, rows in rows_by_number(requests["block"].to_numpy()):
        rows = rows[offer_of[rows] != MISSING]
        if len(rows):
            yield block, as_answers(offers.take(offer_of[rows]), slots[rows])


class _Write(Step):
    """Puts one block's dropped records beside their matches, and gives those to the sink."""

    def __init__(self, matching: Matching, sink: MatchSink) -> None:
        self._matching = matching
        self._sink = sink
        self._row_numbers: OncePerProcess[RowNumbers] = OncePerProcess()
        self.outputs = {**sink.outputs, "tally": Tally}

    def process(self, gathered: Gathered, totals: Tally) -> Emitted:
        block, merged = gathered
        tally = _received(self._matching, BY_BLOCK, merged)
        messages = [structs.unpack(ToBlock, partial) for partial in merged.partials]
        tables = [table for message in messages for table in message.tables]
        lists, answered = _with_and_without(tables, column="fate")
        if len(lists) != 1:
            raise AccountingError.because(f"a block's dropped records came {len(lists)} times")
        dropped = lists[0]
        if self._matching.rules.unit:  # a record's own row follows those of its units
            dropped = dropped.take(_in_input_order(dropped))
        answers = pa.concat_tables(answered or [as_answers(PLACE.empty_table(), np.empty(0, int))])

        row_numbers = self._row_numbers.get(lambda: RowNumbers(totals), totals.get(Run))
        columns = MatchColumns.of(self._matching, totals)
        batches = match_batches(
            dropped, answers, _answer_of(dropped, answers), columns, row_numbers
        )
        yield from self._sink.take(block, _counting(batches, tally), totals, tally)
        yield tally.tagged()


def _answer_of(dropped: pa.Table, answers: pa.Table) -> Positions:
    """For each dropped record, the row of its answer, or -1."""
    slots = dropped["slot"].to_numpy()
    by_slot = np.full(slots.max() + 2, -1)  # the last is that of NO_SLOT
    by_slot[answers["slot"].to_numpy()] = np.arange(len(answers))
    answer_of = by_slot[slots]
    needs_answer = (slots != NO_SLOT) & (dropped["fate"].to_numpy() != Fate.IN_REFERENCE.value)
    if (answer_of[needs_answer] < 0).any():
        raise AccountingError.because("a duplicate's first record was not found")
    return answer_of


def _in_input_order(dropped: pa.Table) -> Positions:
    """Files come in input order already, so a new run starts wherever the file or part changes."""
    files = dropped["file"].combine_chunks().indices.to_numpy()
    parts = dropped["part"].to_numpy()
    starts_run = np.append(False, (np.diff(files) != 0) | (np.diff(parts) != 0))
    return np.lexsort((dropped["row"].to_numpy(), np.cumsum(starts_run)))


def _counting(batches: Iterable[pa.RecordBatch], tally: Tally) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        units = len(batch) - batch["unit"].null_count if "unit" in batch.column_names else 0
        tally.add(MatchesWritten(records=len(batch) - units, units=units))
        yield batch


def _received(matching: Matching, tag: str, merged: MergedPartials) -> Tally:
    """A new tally, which says that these partials have arrived."""
    tally = Tally()
    tally.add(merged.receipt, Account.RECEIVED, matching.step(tag))
    held = sum(map(len, merged.partials)) - merged.shuffled
    tally.add(PassMetrics(shuffled=merged.shuffled, held=held), 0, matching.job.output_step)
    return tally


def _with_and_without(
    encoded: Iterable[bytes], column: str
) -> tuple[list[pa.Table], list[pa.Table]]:
    """The two kinds of Arrow table that share a shuffle, told apart by one column."""
    tables = list(map(decode_places, encoded))
    having = [table for table in tables if column in table.column_names]
    lacking = [table for table in tables if column not in table.column_names]
    return having, lacking
