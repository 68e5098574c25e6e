"""Finds where a condition stops holding."""

import math
from collections.abc import Callable


def solve(is_too_low: Callable[[float], bool], low: float, high: float, steps: int = 60) -> float:
    """The turning point between two positive numbers. Each step halves their log ratio."""
    for _ in range(steps):
        middle = math.sqrt(low * high)
        if is_too_low(middle):
            low = middle
        else:
            high = middle
    return math.sqrt(low * high)
