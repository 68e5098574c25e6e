"""The search in the re-read: a block checks its records against their candidates' sketches."""

from collections.abc import Iterator, Sequence

import apache_beam as beam
import numpy as np
import pyarrow as pa

from freqbeam.algorithms.arrays import Floats, Mask, Positions
from freqbeam.algorithms.errors import AccountingError
from freqbeam.algorithms.exact.selection import Fate
from freqbeam.algorithms.near.sketches import SetSketches
from freqbeam.transforms.engine.audit.near_figures import NearChecks, Similarities
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import tagged
from freqbeam.transforms.engine.matches.places import INPUT, decode_places
from freqbeam.transforms.engine.near.families import gone_message, members_message
from freqbeam.transforms.engine.near.letters import read_letters
from freqbeam.transforms.engine.near.search import Outbox, Search, received
from freqbeam.transforms.engine.outputs.consumer import AnnotatedBatch
from freqbeam.transforms.engine.outputs.fates import Fates, NearMatches

# The tag of what a block sends about the records that went.
FAMILIES = "families"


class BlockChecker:
    """Finds the near records of a block that has candidates, one batch after another."""

    def __init__(self, search: Search, block: int, letters: Sequence[bytes], tally: Tally) -> None:
        self._search = search
        self._block = block
        self._tally = tally
        candidates, answers = read_letters(received(letters, tally))
        self._rows = candidates.rows
        self._earlier_blocks, self._earlier_rows, self._earlier = candidates.earlier_records()

        sizes = [len(answer.sketches.sizes) for answer in answers]
        senders = np.repeat([answer.block for answer in answers], sizes)
        if not np.array_equal(senders, self._earlier_blocks):
            raise AccountingError.because("a block's sketches are not those that it asked for")
        self._sketches = SetSketches.concatenate([answer.sketches for answer in answers])
        self._in_reference: Mask = np.repeat([answer.is_reference for answer in answers], sizes)
        self._places = None
        if search.names_matches:
            tables = [decode_places(answer.places) for answer in answers]
            self._places = pa.concat_tables(tables).combine_chunks()

        self._next_row = 0
        self._gone = [np.empty(0, np.int64)]
        self._members = np.zeros(len(senders), np.int64)

    def check(self, annotated: AnnotatedBatch, fates: Fates) -> NearMatches | None:
        """Takes the next batch, and marks as NEAR those of its kept keys that pass a check.

        Returns their matches, if those are to be named.
        """
        start = self._next_row
        self._next_row += len(fates)
        pairs = np.arange(*self._rows.searchsorted([start, self._next_row]))
        pairs = pairs[fates[self._rows[pairs] - start] == Fate.KEPT.value]
        if not len(pairs):
            return None
        keys = self._rows[pairs] - start
        earlier = self._earlier[pairs]

        checked, record_of_pair = np.unique(keys, return_inverse=True)
        columns = [column.take(checked) for column in annotated.keys[0].columns]
        sets = self._search.ngram_sets(columns)
        similarity = self._sketches.similarities(earlier, sets, record_of_pair)
        best = self._best_pairs(keys, earlier, similarity)

        fates[keys[best]] = Fate.NEAR
        matches = earlier[best]
        self._gone.append(start + keys[best])
        np.add.at(self._members, matches, 1)
        counts = annotated.keys[0].annotation.total[keys[best]]
        checks = NearChecks(
            pairs=len(pairs),
            to_reference=int(self._in_reference[matches].sum()),
            match_went=int((counts - 1).sum()),  # its exact duplicates have it as their match
        )
        self._tally.add(checks, INPUT)
        self._tally.add(_spread(similarity[best]))
        if self._places is None:
            return None
        return NearMatches(similarity[best], self._places.take(matches))

    def outputs(self) -> Iterator[beam.TaggedOutput]:
        """What the block sends about its families, once all its batches have been checked."""
        messages = [(self._block, gone_message(np.concatenate(self._gone)))]
        heads = np.flatnonzero(self._members)
        blocks, starts = np.unique(self._earlier_blocks[heads], return_index=True)
        for block, own in zip(blocks.tolist(), np.split(heads, starts[1:]), strict=False):
            messages.append((block, members_message(self._earlier_rows[own], self._members[own])))
        outbox = Outbox(self._tally, self._search.job.output_step)
        return tagged(FAMILIES, outbox.partials(messages))

    def _best_pairs(self, keys: Positions, earlier: Positions, similarity: Floats) -> Positions:
        """One passing pair for each key: with the reference if there is one, then the nearest.

        The sort is stable, so of equally near records the first in the input is taken.
        """
        passing = np.flatnonzero(similarity >= self._search.nearness.threshold)
        in_input = ~self._in_reference[earlier[passing]]
        passing = passing[np.lexsort((-similarity[passing], in_input, keys[passing]))]
        _, firsts = np.unique(keys[passing], return_index=True)
        return passing[firsts]


def _spread(similarity: Floats) -> Similarities:
    percents = np.floor(np.round(100 * similarity, 9)).astype(np.int64)
    values, counts = np.unique(percents, return_counts=True)
    return Similarities(dict(zip(values.tolist(), counts.tolist(), strict=True)))
