"""What a call gives back."""

import functools
import html
import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from freqbeam.algorithms.errors import InputError, OptionError
from freqbeam.algorithms.keys.escaping import harmless
from freqbeam.algorithms.keys.foreign import is_array_of_keys
from freqbeam.dataio import storage
from freqbeam.pipelines.api import result_files
from freqbeam.pipelines.api.frames import sending
from freqbeam.pipelines.api.frames.frame import DataFrame, arrow_to_pandas, arrow_to_polars
from freqbeam.pipelines.api.frames.taken import SentFrame, TakenRows
from freqbeam.pipelines.api.scratch import Scratch
from freqbeam.pipelines.jobs.outcomes import Summary

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

    from freqbeam.algorithms.table.count_table import CountTable

_HEADLINE = ("records", "kept", "groups", "distinct", "f2", "join_size", "intersection")
_RECORD_ROLES = ("records", "dropped", "removed")


class Origin(NamedTuple):
    """What only the call that made a result knows of it.

    Attributes:
      scratch: the temporary folder that holds it, and lives as long as it does.
      schema: of the frame that its records came from. A job on no rows stores none.
      frames: the input, if the result's files have only keys and row numbers of it.
      added: the columns that the job adds to its records.
    """

    scratch: Scratch | None = None
    schema: pa.Schema | None = None
    frames: Sequence[SentFrame] = ()
    added: Iterable[pa.Field] = ()


_STORED = Origin()


class Result:
    """The outcome of `count`, `dedup`, `filter`, `sketch`, `compare` or `open_result`.

    It can stand for its path, as the input of another call for example.

    Attributes:
      summary: what the command prints with `--json`.
      path: its folder or file; None for a comparison. If the call had no `output`, this is a
        temporary one, which goes when the result does.

    Example:
      >>> result = freqbeam.count("visits.csv", key="url")
      >>> result
      <Result: records 3, distinct 2, f2 5>
      >>> result.lookup("/a"), result.to_arrow().num_rows
      (2, 2)
    """

    def __init__(
        self, _summary: Summary, _lines: Sequence[str], _path: str | None, _origin: Origin = _STORED
    ) -> None:
        self.summary = _summary
        self._lines = _lines
        self._path = _path
        self._scratch = _origin.scratch
        self._schema = _origin.schema
        if self._schema is not None:
            self._schema = pa.schema([*self._schema, *_origin.added], self._schema.metadata)
        self._taken = self._take_from(_origin)
        self._has_whole_records = not self._taken

    @property
    def path(self) -> str | None:
        if not self._has_whole_records:
            self._store_whole_records()
        return self._path

    def to_arrow(self, files: str | None = None) -> pa.Table:
        """The rows or groups of a count, or the records that were kept, in input order.

        Args:
          files: another list in `summary["files"]` to read in their place, such as "dropped".
        """
        role = self._role(files)
        if role in self._taken:
            return self._taken[role].to_arrow()
        return result_files.read_table(self._folder(), self.summary, role, self._schema)

    def to_pandas(self, files: str | None = None) -> "pd.DataFrame":
        """The same as a pandas frame, whose rows are numbered from 0."""
        taken = self._taken.get(self._role(files))
        return taken.to_pandas() if taken else arrow_to_pandas(self.to_arrow(files))

    def to_polars(self, files: str | None = None) -> "pl.DataFrame":
        """The same as a Polars frame."""
        taken = self._taken.get(self._role(files))
        return taken.to_polars() if taken else arrow_to_polars(self.to_arrow(files))

    @overload
    def lookup(self, keys: "list[Any] | NDArray[Any]") -> NDArray[np.int64]: ...
    @overload
    def lookup(self, keys: object) -> Any: ...
    def lookup(self, keys: Any) -> Any:
        """The count of one key, or an array of the counts of a list, array or Series of keys.

        A tuple is one key of several columns.
        """
        is_many = isinstance(keys, list) or is_array_of_keys(keys)
        return self._count_table.counts(keys) if is_many else self._count_table.count(keys)

    def __fspath__(self) -> str:
        path = self.path
        if path is None:
            raise OptionError("a comparison has no files: its figures are in `summary`")
        return path

    def __repr__(self) -> str:
        figures = ((name, self.summary[name]) for name in _HEADLINE if name in self.summary)
        shown = ", ".join(f"{name} {_figure(value)}" for name, value in figures)
        if columns := self.summary.get("columns"):
            shown = f"{len(columns):,} columns"
        return f"<Result: {shown or 'submitted'}>"

    def __str__(self) -> str:
        return "\n".join(map(harmless, self._lines))

    def _repr_html_(self) -> str:
        """The summary as preformatted text, where notebooks leave a key's dollar signs alone."""
        return f"<pre>{html.escape(str(self))}</pre>"

    @functools.cached_property
    def _count_table(self) -> "CountTable":
        from freqbeam.dataio.results.tables import open_table

        return open_table(self._folder())

    def _folder(self) -> str:
        if self.summary.get("submitted"):
            raise OptionError(
                f"the job may still be running: use open_result({self._path!r}) later"
            )
        if "files" not in self.summary:
            raise OptionError(
                "a sketch or a comparison holds no keys: its figures are in `summary`"
            )
        if columns := self.summary.get("columns"):
            folders = ", ".join(column["folder"] for column in columns.values())
            raise OptionError(
                f"this result has a subfolder for each column ({folders}): give one of those, "
                f"in {self._path}, to open_result"
            )
        assert self._path is not None
        return self._path

    def _role(self, files: str | None) -> str:
        return files or self.summary.get("kind", "rows")

    def _files(self, role: str) -> list[str]:
        return [storage.join(self._folder(), name) for name in self.summary["files"][role]]

    def _take_from(self, origin: Origin) -> dict[str, TakenRows]:
        taken = {}
        for role in _RECORD_ROLES:
            if origin.frames and role in self.summary["files"]:
                # A job on no rows at all writes an empty text file.
                paths = [path for path in self._files(role) if path.endswith(".arrow")]
                written = list(map(result_files.read_arrow, paths))
                no_rows = pa.schema([sending.ROW_NUMBER, *origin.added]).empty_table()
                taken[role] = TakenRows.of(origin.frames, written or [no_rows])
        return taken

    def _store_whole_records(self) -> None:
        """Puts the frames' rows in the temporary folder, now that someone may read it."""
        tables = {role: taken.to_arrow() for role, taken in self._taken.items()}
        for role, table in tables.items():
            for number, path in enumerate(self._files(role)):
                if path.endswith(".arrow"):
                    sending.write(table if number == 0 else table[:0], path)
        self._has_whole_records = True


def frames_of(result: Result) -> Sequence[DataFrame]:
    """The records that a result took from frames, if it did."""
    taken = result._taken.get("records")
    return taken.frames if taken else ()


def folder_of_ids(result: Result) -> str:
    """The folder of a result with stored ids. Those serve even if Arrow cannot hold its records."""
    try:
        return os.fspath(result)
    except InputError:
        if result.summary["ids"]["whole_records"]:
            raise
        return result._folder()


def _figure(value: int | dict[str, float]) -> str:
    """A number, or an estimate with a mark if it is not exact."""
    if not isinstance(value, dict):
        return f"{value:,}"
    mark = "" if value["low"] == value["high"] else "~"
    return f"{mark}{round(value['estimate']):,}"
