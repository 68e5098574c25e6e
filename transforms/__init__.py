"""The public Beam transforms, which are the names in `__all__`.

`histogram.py` counts, and is the file to read first. `records.py` gives records back, `lookups.py`
and `tables.py` use and store a table, and `sketches.py` estimates. `groups.py` counts by group, and
`comparison.py` compares two inputs. All are built on `engine/`.
"""

from typing import TYPE_CHECKING

from freqbeam.algorithms.lazy import exports

if TYPE_CHECKING:
    from freqbeam.dataio.model.files import Files
    from freqbeam.transforms.comparison import CompareKeys
    from freqbeam.transforms.estimate_f2 import EstimateF2
    from freqbeam.transforms.groups import CountGroups
    from freqbeam.transforms.histogram import ExactHistogram, Histogram
    from freqbeam.transforms.lookups import AttachCounts, FilterByCount
    from freqbeam.transforms.records import CountRecords, Deduplicate, FilterRecords, Selected
    from freqbeam.transforms.sketches import SketchF2, SketchF2Fn, SketchSet, SketchSetFn
    from freqbeam.transforms.tables import ReadTable, WriteTable

__all__ = [
    "AttachCounts",
    "CompareKeys",
    "CountGroups",
    "CountRecords",
    "Deduplicate",
    "EstimateF2",
    "ExactHistogram",
    "Files",
    "FilterByCount",
    "FilterRecords",
    "Histogram",
    "ReadTable",
    "Selected",
    "SketchF2",
    "SketchF2Fn",
    "SketchSet",
    "SketchSetFn",
    "WriteTable",
]

__getattr__ = exports(
    {
        "freqbeam.transforms.records": ["CountRecords", "Deduplicate", "FilterRecords", "Selected"],
        "freqbeam.transforms.histogram": ["ExactHistogram", "Histogram"],
        "freqbeam.transforms.groups": ["CountGroups"],
        "freqbeam.transforms.comparison": ["CompareKeys"],
        "freqbeam.dataio.model.files": ["Files"],
        "freqbeam.transforms.lookups": ["AttachCounts", "FilterByCount"],
        "freqbeam.transforms.estimate_f2": ["EstimateF2"],
        "freqbeam.transforms.sketches": ["SketchF2", "SketchF2Fn", "SketchSet", "SketchSetFn"],
        "freqbeam.transforms.tables": ["ReadTable", "WriteTable"],
    }
)
