"""The bytes of each overlap protocol, and of DataSketches' theta sketch at the same error."""

import math
from collections.abc import Iterator, Sequence

import datasketches
import numpy as np

from freqbeam.algorithms import SetSketch

_SIZE = 200_000
_A = np.arange(_SIZE)
_B = np.arange(_SIZE) + _SIZE // 2


def _error(estimates: Sequence[float]) -> float:
    """Root mean square, as a part of one set."""
    return math.sqrt(np.mean((np.array(estimates) - _SIZE // 2) ** 2)) / _SIZE


def _ours(seeds: int, epsilon: float, protocol: str) -> tuple[float, float, float]:
    """The error, the file's bytes and the bytes sent."""
    rows = []
    for seed in range(seeds):
        a, b = (SetSketch.of(k, epsilon=epsilon, seed=seed, protocol=protocol) for k in (_A, _B))
        found = a.overlap(b)
        rows.append((found.intersection.estimate, len(a.to_bytes()), found.bytes_sent))
    estimates, sizes, sent = zip(*rows, strict=True)
    return _error(estimates), float(np.mean(sizes)), float(np.mean(sent))


def _theta(seeds: int, log_size: int) -> tuple[float, float]:
    estimates = []
    sizes = []
    for seed in range(seeds):
        intersection = datasketches.theta_intersection()
        for keys in (_A, _B):
            sketch = datasketches.update_theta_sketch(log_size)
            for key in (keys + seed * 2 * _SIZE).tolist():
                sketch.update(key)
            compact = sketch.compact()
            sizes.append(len(compact.serialize(compress=True)))
            intersection.update(compact)
        estimates.append(intersection.get_result().get_estimate())
    return _error(estimates), float(np.mean(sizes))


def against_theta(seeds: int) -> Iterator[Sequence[str]]:
    """Bytes go with 1 / error², which corrects for the small difference in the two errors."""
    yield "theta lg_k", "its error", "its bytes", "ε", "our error", "our bytes", "at equal error"
    for log_size, epsilon in ((10, 0.35), (12, 0.18), (14, 0.09)):
        their_error, their_bytes = _theta(seeds // 5, log_size)
        error, size, _ = _ours(seeds // 5, epsilon, "auto")
        ratio = their_bytes / size * (their_error / error) ** 2
        theirs = f"{log_size}", f"{their_error:.2%}", f"{their_bytes:,.0f}"
        yield *theirs, f"{epsilon}", f"{error:.2%}", f"{size:,.0f}", f"{ratio:.1f} times smaller"


def protocols(seeds: int) -> Iterator[Sequence[str]]:
    yield "ε", "protocol", "error", "file, bytes", "sent, bytes"
    for epsilon, names in ((0.1, ("1", "2", "3")), (0.001, ("low-error", "1", "2", "3"))):
        for name in names:
            error, size, sent = _ours(max(1, seeds // 50), epsilon, name)
            yield f"{epsilon}", name, f"{error:.4%}", f"{size:,.0f}", f"{sent:,.0f}"
