"""A time on the date of the one before takes a short cut, which must change nothing."""

import datetime
import random

import pyarrow as pa

from freqbeam.dataio.values import forms
from freqbeam.dataio.values.recognition import recognise


def test_each_value_is_read_as_it_is_alone():
    rng = random.Random(0)
    values = []
    for _ in range(1500):
        moment = datetime.datetime(1969, 12, 31) + datetime.timedelta(
            seconds=rng.randrange(150_000)
        )
        letters = list(str(moment))
        if rng.random() < 0.5:
            letters[rng.randrange(len(letters))] = rng.choice("0123456789:;/-T .\x7f")
        values.append("".join(letters))
    values += ["1970-01-01 00:00:00", "1970-01-01 24:00:00", "1970-01-01 24:00:01"]

    together = recognise(pa.array(values))
    for value, form, micros in zip(values, together.forms, together.integers, strict=True):
        alone = recognise(pa.array([value]))
        assert form == alone.forms[0], value
        assert form != forms.LOCAL_TIME or micros == alone.integers[0], value
    assert {forms.LOCAL_TIME, forms.TEXT} <= set(together.forms)
