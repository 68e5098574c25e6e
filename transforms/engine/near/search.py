"""The settings of a search for near-duplicates, and the receipts for all that its steps send."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Self

import apache_beam as beam
import numpy as np
import pyarrow as pa

from freqbeam.algorithms.cost.sizing import partition_bits_for
from freqbeam.algorithms.keys.hashing import hash_keys
from freqbeam.algorithms.keys.rules import KeyRules
from freqbeam.algorithms.near.bands import bands_per_record
from freqbeam.algorithms.near.ngram_sets import NgramSets
from freqbeam.algorithms.near.settings import Nearness
from freqbeam.dataio.keys.spelling import to_key_buffer
from freqbeam.transforms.engine.audit.ledger import Account, Receipt
from freqbeam.transforms.engine.audit.read_figures import PassMetrics
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.matches.collecting import Matching
from freqbeam.transforms.engine.matches.places import INPUT
from freqbeam.transforms.engine.near.opening import text_column
from freqbeam.transforms.engine.outputs.selected_records import SelectionJob
from freqbeam.transforms.engine.passes.exchange import letter
from freqbeam.transforms.engine.passes.job import Job
from freqbeam.transforms.engine.passes.partials import KeyedPartial, Partial


@dataclasses.dataclass(frozen=True)
class Search:
    """One search. Here a record's *row* is the place of its key among those of its block.

    In a job that removes units, the search takes each unit for a record.

    Attributes:
      job: the exact count that it rides on.
      rules: those that made the keys.
      text: which key column is cut into n-grams. Near records are equal in all the others.
      partition_bits: the top bits of a band that name its partition.
      families: how many of the largest to name.
      names_matches: whether each near record is to learn the place of its match.
      has_id: whether a place has an id, from the last carried column.
    """

    job: Job
    rules: KeyRules
    nearness: Nearness
    text: int
    partition_bits: int
    families: int
    names_matches: bool
    has_id: bool

    @classmethod
    def of(cls, selecting: SelectionJob) -> Self | None:
        """None if the job wants none."""
        if selecting.nearness is None:
            return None
        matching = Matching.of(selecting)
        records = sum(source.estimate().records for source in selecting.job.scan.sources)
        bands = records * bands_per_record(selecting.nearness)
        return cls(
            selecting.job,
            selecting.judge.rules,
            selecting.nearness,
            text=text_column(selecting.job.scan.sources[INPUT]),
            partition_bits=partition_bits_for(max(1, bands)),
            families=selecting.job.needs.top,
            names_matches=matching is not None,
            has_id=matching is not None and matching.has_id,
        )

    def ngram_sets(self, columns: Sequence[pa.Array]) -> NgramSets:
        """The n-grams of the records with these key columns. A null has none."""
        seed = self.job.layout.seed
        others = list(columns)
        texts = others.pop(self.text)
        if texts.null_count:
            texts = texts.fill_null(b"")
        if others:
            salts, _ = hash_keys(to_key_buffer(others), seed)
        else:
            salts = np.zeros(len(texts), np.uint64)
        return NgramSets.of(to_key_buffer([texts]), self.nearness, seed, salts)


class Outbox:
    """Addresses a step's messages, and notes their receipts and sizes in its tally."""

    def __init__(self, tally: Tally, step: int) -> None:
        self._tally = tally
        self._step = step

    def partials(self, messages: Iterable[tuple[int, bytes]]) -> list[KeyedPartial]:
        """Messages for a shuffle, each after its key."""
        keyed = [(key, Partial(body)) for key, body in messages]
        self._note([body for _, body in keyed])
        return keyed

    def letter(self, tag: str, block: int, body: bytes) -> beam.TaggedOutput:
        self._note([body])
        return beam.TaggedOutput(tag, letter(block, body))

    def _note(self, bodies: Sequence[bytes]) -> None:
        self._tally.add(Receipt.of(bodies), Account.NEAR_SENT)
        self._tally.add(PassMetrics(shuffled=sum(map(len, bodies))), 0, self._step)


def received(bodies: Iterable[bytes], tally: Tally) -> list[bytes]:
    """The messages, once the tally has a receipt for them."""
    listed = list(bodies)
    tally.add(Receipt.of(listed), Account.NEAR_RECEIVED)
    return listed
