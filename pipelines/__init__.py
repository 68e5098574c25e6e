"""Whole jobs, and their front ends. The names in `__all__` are the public ones.

Read `jobs/count.py` first. `cli/`, `api/` and `nightly/` each build a job's options and run it. The
job has `graphs/` build its Beam pipeline and `launch/` run that, and `display/` shows the outcome.
"""

from typing import TYPE_CHECKING

from freqbeam.algorithms.lazy import exports

if TYPE_CHECKING:
    from freqbeam.dataio.results.tables import open_table
    from freqbeam.pipelines.graphs.sketch_files import load_sketch, save_sketch
    from freqbeam.pipelines.launch.local import LocalRunner
    from freqbeam.pipelines.launch.on_dask.runner import DaskClusterRunner

__all__ = ["DaskClusterRunner", "LocalRunner", "load_sketch", "open_table", "save_sketch"]

__getattr__ = exports(
    {
        "freqbeam.pipelines.graphs.sketch_files": ["load_sketch", "save_sketch"],
        "freqbeam.pipelines.launch.local": ["LocalRunner"],
        "freqbeam.pipelines.launch.on_dask.runner": ["DaskClusterRunner"],
        "freqbeam.dataio.results.tables": ["open_table"],
    }
)
