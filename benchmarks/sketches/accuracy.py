"""Bias, variance and coverage over many seeds."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks.sketches import inputs
from freqbeam.algorithms import Estimate, F2Sketch, SetSketch

_SIZE = 10_000  # the transition is at ε = 0.01
_COLUMNS = ("ε", "input", "estimate", "bias / its error", "variance / bound", "covered")


def f2_accuracy(seeds: int) -> Iterator[Sequence[str]]:
    """The F2 is that of both sides together, as in the paper's reduction from intersection."""
    yield _COLUMNS
    for epsilon in (0.5, 0.05, 0.003):
        for name, (a, b) in inputs.pairs(_SIZE).items():
            f2_a = inputs.f2(a)
            f2_b = inputs.f2(b)
            join = inputs.join_size(a, b)
            found = []
            for seed in range(seeds):
                one, other = (F2Sketch.of(keys, epsilon=epsilon, seed=seed) for keys in (a, b))
                found.append((one.merge(other).f2(), one.join_size(other), one.l2_distance(other)))
            both = f2_a + f2_b + 2 * join
            distance = math.sqrt(f2_a + f2_b - 2 * join)
            truths = {
                "F2": (both, epsilon * both),
                "join size": (join, epsilon * math.sqrt(f2_a * f2_b)),
                "L2 distance": (distance, epsilon * distance / 2),
            }
            for (what, truth), estimates in zip(
                truths.items(), zip(*found, strict=True), strict=True
            ):
                yield f"{epsilon}", name, what, *_verdict(estimates, *truth)


def set_accuracy(seeds: int) -> Iterator[Sequence[str]]:
    yield "protocol", *_COLUMNS
    for protocol, epsilon in (("3", 0.2), ("low-error", 0.008), ("1", 0.3), ("2", 0.3)):
        for name, (a, b) in inputs.pairs(_SIZE).items():
            a, b = np.unique(a), np.unique(b)
            both = len(np.intersect1d(a, b))
            either = len(np.union1d(a, b))
            found = []
            for seed in range(seeds):
                one, other = (
                    SetSketch.of(keys, epsilon=epsilon, seed=seed, protocol=protocol)
                    for keys in (a, b)
                )
                found.append(one.overlap(other))
            truths = {
                "intersection": (both, epsilon * max(len(a), len(b))),
                "union": (either, epsilon * either),
                "jaccard": (both / either, epsilon),
            }
            for what, truth in truths.items():
                estimates = [getattr(overlap, what) for overlap in found]
                yield protocol, f"{epsilon}", name, what, *_verdict(estimates, *truth)


def _verdict(found: Sequence[Estimate], truth: float, allowed: float) -> Sequence[str]:
    """At 99% confidence, the paper's bound on the variance is a hundredth of `allowed` squared."""
    errors = np.array([one.estimate - truth for one in found], np.float64)
    bias = errors.mean() / (errors.std() / math.sqrt(len(errors))) if errors.std() else 0.0
    covered = np.mean([one.low <= truth <= one.high for one in found])
    return f"{bias:+.1f}", f"{errors.var() / (allowed**2 / 100):.2f}", f"{covered:.1%}"
