"""An answer with its error."""

import math
from fractions import Fraction
from typing import NamedTuple, Self

Number = float | Fraction


class Estimate(NamedTuple):
    """An estimated figure, with an interval that holds the truth at the sketch's confidence.

    Counts are integers of any size. An exact answer has all three equal, and no standard error.

    Attributes:
      estimate: the likeliest value.
      low, high: the ends of the interval.
      standard_error: the usual size of the error, which is much less than the interval.

    Example:
      >>> f2 = F2Sketch.of(range(1000), epsilon=0.1).f2()
      >>> f2.low <= 1000 <= f2.high
      True
    """

    estimate: float
    low: float
    high: float
    standard_error: float

    def as_dict(self) -> dict[str, float]:
        return self._asdict()

    @classmethod
    def exact(cls, value: float) -> Self:
        return cls(value, value, value, 0.0)


def margin(standard_error: float, confidence: float) -> float:
    """Chebyshev's bound. The error of a hashed sum is far from normal when a few keys are heavy."""
    return standard_error / math.sqrt(1 - confidence)


def count_between(value: Number, low: Number, high: Number, standard_error: float) -> Estimate:
    """The estimate of an integer."""
    nearest = round(value)
    low = min(nearest, math.ceil(low))
    high = max(nearest, math.floor(high))
    return Estimate(nearest, low, high, standard_error)


def count_around(value: Number, standard_error: float, confidence: float, most: Number) -> Estimate:
    """The estimate of an integer that is known to lie from 0 to `most`."""
    reach = Fraction(margin(standard_error, confidence))
    value, low, high = (min(max(0, value + step), most) for step in (0, -reach, reach))
    return count_between(value, low, high, standard_error)
