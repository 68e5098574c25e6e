"""The transform that counts, gives each block's judged records to a sink, and finds matches."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import Protocol

import apache_beam as beam

from freqbeam.transforms.engine.audit.summing import Review, SumTallies
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import OutputTypes, Transform
from freqbeam.transforms.engine.matches.collecting import (
    BY_BLOCK,
    BY_ID,
    BlockMatches,
    Matching,
    offer_reference,
    requested_ids,
)
from freqbeam.transforms.engine.matches.joining import JoinMatches, MatchSink, check_matches
from freqbeam.transforms.engine.near.checking import FAMILIES, BlockChecker
from freqbeam.transforms.engine.near.search import Search
from freqbeam.transforms.engine.near.stages import CountAndSearch, check_search
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBlock, Consumer
from freqbeam.transforms.engine.outputs.drafts import drafting
from freqbeam.transforms.engine.outputs.fates import JudgedRecords
from freqbeam.transforms.engine.outputs.key_weights import with_weights
from freqbeam.transforms.engine.outputs.reread import Consumed, Reread
from freqbeam.transforms.engine.outputs.selected_records import SelectionJob
from freqbeam.transforms.engine.outputs.small_reference import (
    ReadAgainstSmallReference,
    Requests,
)
from freqbeam.transforms.engine.outputs.top_keys import noting_top_keys
from freqbeam.transforms.engine.passes.counting import ExactCount
from freqbeam.transforms.engine.passes.partials import KeyedPartial
from freqbeam.transforms.engine.passes.splits import BlockSummary
from freqbeam.transforms.engine.selection.top_ngrams import (
    NGRAMS,
    BlockNgrams,
    CountNgrams,
    TopNgrams,
    check_ngrams,
)

TOTALS = "totals"


class RecordSink(Protocol):
    """Where judged records go."""

    @property
    def outputs(self) -> OutputTypes:
        """The element type of each tag that it uses."""

    def take(
        self, block: AnnotatedBlock, batches: Iterable[JudgedRecords]
    ) -> Iterable[beam.TaggedOutput]:
        """Writes a block's records, and adds RecordsWritten to its tally."""


@dataclasses.dataclass(frozen=True)
class SelectRecords:
    """The consumer that judges a block's records, and gives them to a sink."""

    selecting: SelectionJob
    sink: RecordSink

    @property
    def outputs(self) -> OutputTypes:
        outputs = dict(self.sink.outputs)
        matching = Matching.of(self.selecting)
        if matching:
            outputs |= matching.outputs
        if self.selecting.nearness:
            outputs[FAMILIES] = KeyedPartial
        if self.selecting.top_ngrams:
            outputs[NGRAMS] = KeyedPartial
        return outputs

    def wants(self, block: int, summary: BlockSummary, totals: Tally) -> bool:
        return True

    def process(self, block: AnnotatedBlock) -> Iterator[beam.TaggedOutput]:
        judge = self.selecting.judge
        if self.selecting.weight is not None:
            block = with_weights(block, judge.selection, self.selecting.top_weights)
        batches = noting_top_keys(block)
        search = Search.of(self.selecting)
        top_ngrams = TopNgrams.of(self.selecting)
        if top_ngrams:
            ngrams = BlockNgrams(top_ngrams)
            judged = judge.judged(ngrams.noting_keys(batches), block.tally)
            yield from self._give_to_sink(block, ngrams.noting_records(judged))
            yield from ngrams.outputs(block.tally)
        elif search and block.letters:
            checker = BlockChecker(search, block.number, block.letters, block.tally)
            yield from self._give_to_sink(block, judge.judged(batches, block.tally, checker.check))
            yield from checker.outputs()
        else:
            yield from self._give_to_sink(block, judge.judged(batches, block.tally))

    def _give_to_sink(
        self, block: AnnotatedBlock, judged: Iterable[JudgedRecords]
    ) -> Iterator[beam.TaggedOutput]:
        matching = Matching.of(self.selecting)
        if matching is None:
            yield from self.sink.take(block, judged)
            return
        matches = BlockMatches(matching, block)
        yield from self.sink.take(block, matches.noting(judged))
        yield from matches.outputs()


@dataclasses.dataclass(frozen=True)
class _OfferingReference:
    """Adds to a consumer of the input's blocks: the reference's offer their records as matches."""

    matching: Matching
    consumer: Consumer

    @property
    def outputs(self) -> OutputTypes:
        return self.consumer.outputs

    def wants(self, block: int, summary: BlockSummary, totals: Tally) -> bool:
        return True

    def process(self, block: AnnotatedBlock) -> Iterable[beam.TaggedOutput]:
        if block.is_reference:
            return offer_reference(self.matching, block)
        return self.consumer.process(block)


class RunSelection(Transform):
    """Pipeline -> the PCollections of the consumer and of the sink of matches, by tag.

    The job's final totals are among them, under `TOTALS`.

    Args:
      finish: gets the job's final totals, once they are proved to add up.
      match_sink: where the matches go, if the job has any.
    """

    def __init__(
        self, selecting: SelectionJob, consumer: Consumer, finish: Review, match_sink: MatchSink
    ) -> None:
        super().__init__()
        self._selecting = selecting
        self._consumer = consumer
        self._finish = finish
        self._match_sink = match_sink
        self._matching = Matching.of(selecting)
        if self._matching:
            self._consumer = _OfferingReference(self._matching, consumer)

    def expand(self, begin: beam.pvalue.PBegin) -> dict[str, list[beam.PCollection]]:
        (outputs, tallies), totals = self._judge_all(begin)
        top_ngrams = TopNgrams.of(self._selecting)
        if top_ngrams:
            counted = tuple(outputs.pop(NGRAMS)) | "Top n-grams" >> CountNgrams(top_ngrams)
            tallies = [*tallies, counted]
        matching = self._matching
        if matching:
            totals = tuple(tallies) | "Sum records" >> SumTallies(earlier=totals)
            sent = (tuple(outputs.pop(BY_ID)), tuple(outputs.pop(BY_BLOCK)), totals)
            matches, tallies = sent | "Matches" >> JoinMatches(matching, self._match_sink)
            outputs |= matches
        finish = functools.partial(_prove_and_finish, self._selecting, self._finish)
        outputs[TOTALS] = [tuple(tallies) | "Finish" >> SumTallies(finish, earlier=totals)]
        return outputs

    def _judge_all(
        self, begin: beam.pvalue.PBegin
    ) -> tuple[Consumed, beam.PCollection[Tally] | None]:
        """What the consumer made of all blocks, and the totals of any passes before that."""
        job = self._selecting.job
        search = Search.of(self._selecting)
        if search:
            return begin | CountAndSearch(search, self._consumer)
        if self._selecting.counts:
            counted = begin | ExactCount(job, drafting(job, self._consumer))
            return counted | Reread(job, self._consumer), counted.totals
        requests = Requests(BY_ID, requested_ids) if self._matching else None
        return begin | ReadAgainstSmallReference(job, self._consumer, requests), None


def _prove_and_finish(selecting: SelectionJob, finish: Review, totals: Tally) -> None:
    selecting.check(totals)
    matching = Matching.of(selecting)
    if matching:
        check_matches(matching, totals)
    if selecting.nearness:
        check_search(totals)
    if selecting.top_ngrams:
        check_ngrams(totals)
    finish(totals)
