"""`freqbeam.open_result`."""

from freqbeam.dataio.model.files import PathName
from freqbeam.dataio.results.manifest import read_summary
from freqbeam.pipelines.api.calls import as_path
from freqbeam.pipelines.api.result import Result
from freqbeam.pipelines.display.outcomes import describe
from freqbeam.pipelines.jobs.outcomes import Published, Sketched


def open_result(path: PathName) -> Result:
    """A result that a call or a command has stored.

    Args:
      path: its folder, or a sketch's file; local, or a URL.

    Example:
      >>> freqbeam.open_result("counts").lookup(["/a", "/b"]).tolist()
      [2, 1]
    """
    from freqbeam.pipelines.graphs.sketch_files import is_sketch, load_sketch

    path = as_path(path)
    stored = Sketched(load_sketch(path)) if is_sketch(path) else Published(read_summary(path), path)
    return Result(stored.summary, list(describe(stored)), path)
