import numpy as np
import pytest

from freqbeam.algorithms.exact.annotation import Annotator, Place
from freqbeam.algorithms.exact.blocks import Ids, count_ids
from freqbeam.algorithms.exact.discrepancy import NO_DISCREPANCY, Discrepancy
from freqbeam.algorithms.exact.replies import Answers


def annotator_of(records, delta=NO_DISCREPANCY):
    ids = count_ids([records])
    return Annotator(ids, Answers(np.ones(len(ids), np.bool_), ids.count.copy()), delta)


@pytest.mark.parametrize("high", [[5, 5, 9, 5], [5, 6, 9, 5]], ids=["shared", "distinct"])
def test_ids_are_told_apart_whether_or_not_they_share_a_high_word(high):
    records = Ids(np.array(high, np.uint64), np.array([1, 2, 3, 1], np.uint64))
    place, total, _ = annotator_of(records).annotate(records)
    assert place.tolist() == [Place.FIRST] * 3 + [Place.REPEAT]
    assert total.tolist() == [2, 1, 1, 2]


def test_an_exception_of_another_block_is_not_taken_for_an_id_with_its_high_word():
    records = Ids(np.array([5], np.uint64), np.array([1], np.uint64))
    stranger = Discrepancy(np.array([5], np.uint64), np.array([2], np.uint64), np.array([7]))
    assert annotator_of(records, stranger).annotate(records).total.tolist() == [1]
