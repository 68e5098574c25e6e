"""The F2 sketch's bytes, in its file and in memory, against the paper's bound."""

import tracemalloc
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.sketches import inputs
from freqbeam.algorithms import F2Sketch, count_exactly
from freqbeam.algorithms.prediction.sketches import multiset_bits
from freqbeam.transforms import SketchF2Fn

_RECORDS = 1_000_000


def _inputs() -> dict[str, inputs.Keys]:
    return {
        "all distinct": np.arange(_RECORDS),
        "uniform, 10 a key": inputs.uniform(_RECORDS, _RECORDS // 10),
        "Zipf": inputs.zipf(_RECORDS),
    }


def _bound_bytes(sketch: F2Sketch) -> float:
    return multiset_bits(sketch.records, sketch.settings.grid.width) / 8


def over_bound(keys: inputs.Keys, epsilon: float) -> float:
    """A sketch's bytes, less its header, over the bound."""
    sketch = F2Sketch.of(keys, epsilon=epsilon)
    header = len(F2Sketch.of(epsilon=epsilon).to_bytes())
    return (len(sketch.to_bytes()) - header) / _bound_bytes(sketch)


def file_sizes(_: int) -> Iterator[Sequence[str]]:
    named = _inputs()
    yield "ε", "counters", "bound, bytes", *named
    for epsilon in (0.5, 0.1, 0.03, 0.02, 0.014, 0.01, 0.005, 1e-3, 1e-6, 1e-12):
        cells = F2Sketch.of(epsilon=epsilon).settings.grid.width
        ratios = (f"{over_bound(keys, epsilon):.2f}" for keys in named.values())
        yield f"{epsilon:g}", f"{cells:.3g}", f"{multiset_bits(_RECORDS, cells) / 8:,.0f}", *ratios


def memory(_: int) -> Iterator[Sequence[str]]:
    """All that Python and NumPy allocate while a CombineFn takes in distinct keys."""
    yield "ε", "bound, bytes", "most held between batches", "÷ bound", "peak inside a merge"
    for epsilon in (0.1, 0.01, 1e-3, 1e-6):
        combine = SketchF2Fn(epsilon=epsilon)
        combine.apply(range(50_000))  # loads the kernels
        tracemalloc.start()
        accumulator = combine.create_accumulator()
        held = 0
        for key in range(_RECORDS):
            accumulator = combine.add_input(accumulator, key)
            if not accumulator.keys:
                held = max(held, tracemalloc.get_traced_memory()[0])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        bound = _bound_bytes(combine.extract_output(accumulator))
        yield f"{epsilon:g}", f"{bound:,.0f}", f"{held:,}", f"{held / bound:.2f}", f"{peak:,}"


def plot(path: Path) -> None:
    import matplotlib.pyplot as plt

    keys = np.arange(_RECORDS)
    epsilons = np.geomspace(1e-7, 0.5, 41)
    sketches = [F2Sketch.of(keys, epsilon=epsilon) for epsilon in epsilons]
    table = sum(len(shard.to_bytes()) for shard in count_exactly(keys, seed=0).shards)
    measured = [8 * len(sketch.to_bytes()) for sketch in sketches]
    order = np.minimum(_RECORDS, epsilons**-2) * (1 + abs(np.log2(epsilons**2 * _RECORDS)))

    figure, axes = plt.subplots(figsize=(8, 4.6), layout="constrained")
    axes.loglog(epsilons, measured, "o", color="#1f5fa8", markersize=4, label="F2 sketch file")
    bounds = [8 * _bound_bytes(sketch) for sketch in sketches]
    axes.loglog(epsilons, bounds, color="#1f5fa8", lw=1, label="log₂ C(n+m−1, n), m = 200/ε² + 1")
    label = "the paper's Θ(min(n, 1/ε²) (1 + |log ε²n|)), with constant 1"
    axes.loglog(epsilons, order, "--", color="#777777", lw=1, label=label)
    axes.axhline(8 * table, color="#c8501e", lw=1.5, label="exact table, two passes")
    axes.axvline(_RECORDS**-0.5, color="#bbbbbb", lw=1, zorder=0)
    axes.text(1.15 * _RECORDS**-0.5, 4e7, "ε = 1/√n", color="#555555")
    axes.set(xlabel="ε", ylabel="bits", title="A million distinct keys, at 99% confidence")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower left")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
