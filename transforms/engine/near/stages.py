"""The stages of a search for near-duplicates, and the proof that they lost nothing."""

import apache_beam as beam

from freqbeam.transforms.engine.audit.ledger import Account, Receipt
from freqbeam.transforms.engine.audit.near_figures import NearChecks
from freqbeam.transforms.engine.audit.output_figures import KeyFates, RecordFates
from freqbeam.transforms.engine.audit.tally import Tally
from freqbeam.transforms.engine.base import Together, Transform
from freqbeam.transforms.engine.matches.places import INPUT
from freqbeam.transforms.engine.near.checking import FAMILIES
from freqbeam.transforms.engine.near.families import SumFamilies
from freqbeam.transforms.engine.near.finding import FindCandidates, SendBands
from freqbeam.transforms.engine.near.search import Search
from freqbeam.transforms.engine.near.sketching import OnlySketch, WeighAndSketch
from freqbeam.transforms.engine.outputs.consumer import Consumer
from freqbeam.transforms.engine.outputs.reread import Consumed, Reread
from freqbeam.transforms.engine.passes.accounting import match_receipts, require
from freqbeam.transforms.engine.passes.counting import AddOn, ExactCount


class CountAndSearch(Transform):
    """Pipeline -> what the consumer made of all blocks, and the totals of the passes.

    The consumer is to give each block's letters to a BlockChecker, and to output what that does.
    """

    def __init__(self, search: Search, consumer: Consumer) -> None:
        super().__init__()
        self._search = search
        self._consumer = consumer

    def expand(self, begin: beam.pvalue.PBegin) -> tuple[Consumed, beam.PCollection[Tally]]:
        search = self._search
        add_on = AddOn(SendBands(search), FindCandidates(search))
        counted = begin | ExactCount(search.job, WeighAndSketch(search), add_on)
        sketched = counted.second_pass
        tallies = []
        if not sketched:
            sketched = OnlySketch(search).over("Sketch", counted.splits)
            counted = counted._replace(splits=sketched["splits"])
            tallies.append(sketched["tally"])

        counted = counted._replace(letters=(*counted.letters, sketched["answers"]))
        consumed = counted | Reread(search.job, self._consumer)

        sent = (sketched["heads"], *consumed.outputs.pop(FAMILIES)) | "Families" >> Together()
        by_head = sent | "Shuffle families" >> beam.GroupByKey()
        summed = SumFamilies(search.families).over("Sum families", by_head)
        tallies += [*consumed.tallies, summed.tally]
        return Consumed(consumed.outputs, tallies), counted.totals


def check_search(totals: Tally) -> None:
    """Every message arrived once, and all that went for being near is in one family each."""
    sent = totals.get(Receipt, Account.NEAR_SENT)
    match_receipts(sent, totals.get(Receipt, Account.NEAR_RECEIVED), "the messages of `near`")
    in_families = totals.get(NearChecks, INPUT).in_families
    near = totals.get(RecordFates).near + totals.get(KeyFates).near_units
    require(in_families, near, "the size of all families", "those dropped")
