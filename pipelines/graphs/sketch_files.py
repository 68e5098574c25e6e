"""Sketches as files, local or at a URL. Local paths need no Beam."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from freqbeam.algorithms.encoding.envelope import MAGIC
from freqbeam.algorithms.errors import InputError, MismatchError, OutputError
from freqbeam.algorithms.sketches.f2 import F2Sketch
from freqbeam.algorithms.sketches.kinds import AnySketch, sketch_from_bytes, sketch_of
from freqbeam.algorithms.sketches.sketch import Pile
from freqbeam.dataio import storage
from freqbeam.dataio.model.files import PathName
from freqbeam.dataio.results.manifest import SUMMARY, read_summary
from freqbeam.dataio.storage.failures import naming_failures

SUFFIX = ".fqs"


class Sketches(NamedTuple):
    """What one read of an input gave, with the records that it left out, by reason."""

    sketches: list[AnySketch]
    dropped: dict[str, int]


def load_sketch(path: PathName) -> AnySketch:
    """Reads an F2Sketch or a SetSketch. Raises FormatError if it is damaged or too new.

    Args:
      path: a local path or a URL, which `freqbeam sketch` or `save_sketch` wrote.

    Example:
      >>> save_sketch("users.fqs", SetSketch.of(["ada", "bo"]))
      >>> load_sketch("users.fqs").distinct().estimate
      2
    """
    path = os.fspath(path)
    with naming_failures(path, doing="cannot read"):
        _check_is_no_folder(path)
        with storage.open_read(path) as file:
            data = file.read(len(MAGIC))
            if data == MAGIC:  # anything else is refused below, and may be huge
                data += file.read()
    return sketch_from_bytes(data, path)


def save_sketch(path: PathName, sketch: AnySketch) -> None:
    """Writes a sketch in place of any file at `path`. Readers see it whole or not at all.

    Args:
      path: a local path or a URL.
      sketch: an F2Sketch or a SetSketch.

    Example:
      >>> save_sketch("urls.fqs", F2Sketch.of(["/a", "/b", "/a"]))
      >>> load_sketch("urls.fqs").records
      3
    """
    path = os.fspath(path)
    with naming_failures(path, doing="cannot write", kind=OutputError):
        storage.replace_bytes(_target(path), sketch.to_bytes())


def merge_files(paths: Sequence[str]) -> AnySketch:
    """The sum of stored sketches. It holds little but the sum so far, however many there are."""
    first = load_sketch(paths[0])
    settings = first.settings
    source = paths[0]  # of those settings, for an error to name
    pile = Pile(settings)
    pile.add(first.runs)
    for path in paths[1:]:
        sketch = load_sketch(path)
        with naming_both(source, path):
            merged = settings.merged(sketch.settings)
        if merged != settings:
            source = path
        settings = merged
        pile.add(sketch.runs)
    return sketch_of(settings, pile.total())


@contextmanager
def naming_both(a: str, b: str) -> Iterator[None]:
    try:
        yield
    except MismatchError as error:
        raise MismatchError(f"{a} and {b}: {error}") from None


def is_sketch(path: str) -> bool:
    """Whether a path is meant as a sketch, even a damaged one, and not as input."""
    is_file = storage.exists(path) if storage.is_remote(path) else os.path.isfile(path)
    return path.endswith(SUFFIX) or (is_file and _first_bytes(path) == MAGIC)


def check_output(path: str, *, overwrite: bool) -> None:
    """Raises OutputError now for whatever would keep a sketch from being written later."""
    with naming_failures(path, doing="cannot write", kind=OutputError):
        if not storage.is_remote(path):
            target = Path(_target(path))
            if not os.path.basename(path) or (target.exists() and not target.is_file()):
                raise OutputError(f"cannot write {path}: a sketch is one ordinary file")
            nearest_folder = next(filter(Path.exists, target.parents))
            tempfile.TemporaryFile(dir=nearest_folder).close()  # fails unless it can be written
        if not storage.exists(path):
            return
        if not MAGIC.startswith(_first_bytes(path)):
            raise OutputError(
                f"{path} exists and is not a sketch, so even `overwrite=True` keeps it"
            )
        if not overwrite:
            raise OutputError(f"{path} already exists: `overwrite=True` replaces it")


def publish_sketch(path: str, sketch: AnySketch, *, overwrite: bool) -> None:
    """Saves a sketch unless another file has taken its place since the check. Safe to retry."""
    if not overwrite and storage.exists(path) and storage.read_bytes(path) == sketch.to_bytes():
        return
    check_output(path, overwrite=overwrite)
    save_sketch(path, sketch)


def _check_is_no_folder(path: str) -> None:
    if path.endswith(SUFFIX) and storage.is_remote(path):
        return  # spares a request
    if storage.exists(storage.join(path, SUMMARY)):
        summary = read_summary(path)
        if sketches := summary["files"].get("sketch"):
            raise InputError(
                f"{path} is a result, not a sketch; its sketch is {storage.join(path, sketches[0])}"
            )
        is_count = "kind" not in summary
        weight = " with --weight count" if is_count else ""
        raise InputError(
            f"{path} is a result, not a sketch; to add results up, give them to freqbeam count"
            f"{weight}"
        )
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder, not a sketch; name the {SUFFIX} files in it")


def _target(path: str) -> str:
    return path if storage.is_remote(path) else os.path.realpath(path)


def _first_bytes(path: str) -> bytes:
    with storage.open_read(path) as file:
        return file.read(len(MAGIC))


def sketch_figures(sketch: AnySketch) -> dict[str, Any]:
    """What a sketch says of its own input, as JSON."""
    if isinstance(sketch, F2Sketch):
        return {"records": sketch.records, "f2": sketch.f2().as_dict()}
    return {"distinct": sketch.distinct().as_dict()}
