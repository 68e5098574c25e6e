"""The algorithms, as functions of arrays. They need NumPy and Numba, and know no files and no Beam.

Read `exact/passes.py` first. `arrays.py` names the array types, and `__all__` the public names.
"""

from typing import TYPE_CHECKING

from freqbeam.algorithms.errors import (
    FormatError,
    FreqbeamError,
    InputChangedError,
    InputError,
    MismatchError,
    NotUniqueError,
    OptionError,
    OutputError,
)
from freqbeam.algorithms.lazy import exports

if TYPE_CHECKING:
    from freqbeam.algorithms.exact.local import count_exactly
    from freqbeam.algorithms.sketches.estimate import Estimate
    from freqbeam.algorithms.sketches.f2 import F2Sketch
    from freqbeam.algorithms.sketches.sets import Overlap, SetSketch
    from freqbeam.algorithms.table.count_table import CountTable, TableShard
    from freqbeam.algorithms.table.statistics import Statistics

__all__ = [
    "CountTable",
    "Estimate",
    "F2Sketch",
    "FormatError",
    "FreqbeamError",
    "InputChangedError",
    "InputError",
    "MismatchError",
    "NotUniqueError",
    "OptionError",
    "OutputError",
    "Overlap",
    "SetSketch",
    "Statistics",
    "TableShard",
    "count_exactly",
]

__getattr__ = exports(
    {
        "freqbeam.algorithms.exact.local": ["count_exactly"],
        "freqbeam.algorithms.sketches.estimate": ["Estimate"],
        "freqbeam.algorithms.sketches.f2": ["F2Sketch"],
        "freqbeam.algorithms.sketches.sets": ["Overlap", "SetSketch"],
        "freqbeam.algorithms.table.statistics": ["Statistics"],
        "freqbeam.algorithms.table.count_table": ["CountTable", "TableShard"],
    }
)
