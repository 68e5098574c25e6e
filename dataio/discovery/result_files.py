"""Tells what freqbeam wrote from data, among the files that one input reaches."""

import dataclasses
import re
from collections.abc import Iterator
from contextlib import suppress

from freqbeam.algorithms.errors import InputError
from freqbeam.algorithms.keys.rules import KeyRules, rules_of
from freqbeam.dataio import storage
from freqbeam.dataio.discovery.walk import Reached
from freqbeam.dataio.results.manifest import FORMAT_VERSION, SUMMARY, Summary, summary_among_input
from freqbeam.dataio.results.result_folder import STAGING
from freqbeam.dataio.storage import directories
from freqbeam.dataio.storage.threads import in_threads

_LARGEST_SUMMARY = 64 << 20
_ROLES = (
    "counts-",
    "records-",
    "dropped-",
    "malformed-",
    "table-",
    "sketch-",
    "groups-",
    "ids-",
    "differences-",
)
_OF_A_RUN = re.compile(rf"(?:{'|'.join(_ROLES)})([0-9a-f]{{8,}})[-.]")
_REPORT = re.compile(r"report[^/]*\.html")
_DOCUMENT = re.compile(
    r".*\.(html?|md|rst|pdf|png|svg|jpe?g|ipynb|docx|xlsx)|(readme|notes?|licen[cs]e)(\.txt)?",
    re.IGNORECASE,
)


@dataclasses.dataclass
class Result:
    """A result, as far as an input reaches it.

    Attributes:
      reached: the names of its files that the input reaches, leftovers among them.
      top: the folder that was published, which is the one above for a column of a profile.
    """

    folder: str
    summary: Summary
    top: str
    reached: set[str] = dataclasses.field(default_factory=set)

    @property
    def is_whole(self) -> bool:
        return SUMMARY in self.reached

    @property
    def holds_records(self) -> bool:
        """Whether its files are ordinary data, and not keys with their counts."""
        return self.summary.get("kind") in ("records", "groups", "differences")

    @property
    def key_columns(self) -> tuple[str, ...]:
        return tuple(self.summary.get("key_columns") or ())

    @property
    def rules(self) -> KeyRules:
        return rules_of(self.summary)

    @property
    def as_inputs(self) -> list[str]:
        """Paths that stand for just this much of this result."""
        return [storage.join(self.folder, SUMMARY)] if self.is_whole else self.paths()

    def names(self, role: str | None = None) -> list[str]:
        """The names of its files in one role, or in all."""
        files = self.summary["files"]
        if role is not None:
            return list(files.get(role, ()))
        return [name for names in files.values() for name in names]

    def paths(self) -> list[str]:
        """Its files of rows or records. Raises InputError if they would not give its keys back."""
        role = self.summary["kind"] if self.holds_records else "rows"
        names = self.names(role)
        if not self.is_whole:
            names = [name for name in names if name in self.reached]
        elif cause := self._loss():
            raise InputError(f"{self.folder}: this result cannot be counted again, since {cause}")
        return [storage.join(self.folder, name) for name in names]

    def _loss(self) -> str | None:
        """Why its rows would not give its keys back, if they would not."""
        summary = self.summary
        if summary.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
            return "a newer freqbeam wrote it"
        if summary.get("record_format") == "none":
            return "it has no records (its format is none)"
        if self.holds_records:
            return None
        if summary.get("row_format") == "none":
            return "it has no rows (its row format is none)"
        if (summary.get("min_count") or 1) > 1:
            return f"it leaves out rare keys (those counted less than {summary['min_count']} times)"
        most = summary.get("max_count")
        if most is not None:
            return f"it leaves out frequent keys (those counted more than {most} times)"
        if summary.get("limit") is not None:
            return f"it keeps only its {summary['limit']:,} most frequent keys"
        if summary.get("spreadsheet_safe"):
            return "its keys were altered to be safe in spreadsheets"
        return None if "rows" in summary["files"] else f"its {SUMMARY} lists no row files"


@dataclasses.dataclass
class Contents:
    """The files that one input reaches, by what they are.

    Attributes:
      data: files that are none of the others.
      documents: reports, and notes or pictures in a result's folder.
      sketches: also the tables of look-ups that have lost their result.
      unfinished: files of a run that has not published.
    """

    reached: Reached
    data: list[str] = dataclasses.field(default_factory=list)
    results: list[Result] = dataclasses.field(default_factory=list)
    documents: list[str] = dataclasses.field(default_factory=list)
    sketches: list[str] = dataclasses.field(default_factory=list)
    unfinished: list[str] = dataclasses.field(default_factory=list)

    @property
    def results_to_read(self) -> list[Result]:
        """The results that count as input: none beside data, which they were likely made from."""
        if self.data or self.reached.tables:
            return []
        return [result for result in self.results if result.holds_records] or self.results


def is_report(path: str) -> bool:
    return bool(_REPORT.fullmatch(directories.split(path)[1]))


def is_document(path: str) -> bool:
    """Whether a file is named like something for people to read."""
    return bool(_DOCUMENT.fullmatch(directories.split(path)[1]))


class Sorter:
    """Sorts the files that inputs reach into `Contents`. It reads each summary once."""

    def __init__(self, tree: directories.Tree) -> None:
        self._tree = tree
        self._summaries: dict[str, Summary | None] = {}

    def summary(self, folder: str) -> Summary | None:
        """The summary of the result in a folder, if it holds one."""
        if folder not in self._summaries:
            self._summaries[folder] = self._read_summary(storage.join(folder, SUMMARY))
        return self._summaries[folder]

    def sort(self, reached: Reached) -> Contents:
        contents = Contents(reached)
        results = self._results_among(reached.files)
        # A column's files belong to its own result, which comes after the profile above it.
        owners = {
            storage.join(result.folder, name): (result, name)
            for result in sorted(results.values(), key=lambda result: result.folder)
            for name in (SUMMARY, *result.names())
        }
        for path in reached.files:
            if path in owners:
                owner, name = owners[path]
                owner.reached.add(name)
            else:
                folder, _, name = path.rpartition("/")
                self._kind(contents, folder, name, folder in results).append(path)
        by_folder = {
            one.folder: one for result in results.values() for one in self._columns(result)
        }
        contents.results = list(by_folder.values())
        self._settle(contents, results)
        return contents

    def _results_among(self, paths: list[str]) -> dict[str, Result]:
        """The results that any of these files may belong to, by folder."""
        parts = (path.rpartition("/") for path in paths)
        folders = sorted(
            {folder for folder, _, name in parts if name == SUMMARY or name.startswith(_ROLES)}
        )
        summaries = zip(folders, in_threads(self.summary, folders), strict=True)
        return {folder: Result(folder, found, top=folder) for folder, found in summaries if found}

    def _kind(self, contents: Contents, folder: str, name: str, in_result: bool) -> list[str]:
        """Where a file belongs that no summary lists."""
        if contents.reached.is_one_file:
            return contents.data
        run = _OF_A_RUN.match(name)
        if in_result and (run or name.startswith("counts-")):
            return contents.unfinished
        if run and self._is_staged(folder, run[1]):
            return contents.unfinished
        if name.endswith((".fqs", ".fqt", ".fqi")):
            return contents.sketches
        return contents.documents if in_result and is_document(name) else contents.data

    def _is_staged(self, folder: str, run: str) -> bool:
        places = folder, directories.split(folder)[0]
        with suppress(PermissionError):
            return any(self._tree.is_folder(f"{place}/{STAGING}/{run}") for place in places)
        return False

    def _columns(self, result: Result) -> Iterator[Result]:
        """A profile of several columns stands for the results of those columns."""
        if "columns" not in result.summary:
            if result.is_whole or result.paths():
                yield result
            return
        if not result.is_whole:
            return
        for name in result.names("summaries"):
            folder = directories.split(storage.join(result.folder, name))[0]
            summary = self.summary(folder)
            if summary is None:
                raise InputError(f"{folder}: this column of a result has no valid {SUMMARY}")
            yield Result(folder, summary, result.folder, {SUMMARY})

    def _settle(self, contents: Contents, results: dict[str, Result]) -> None:
        """Decides about the files whose meaning depends on all the others."""
        for result in contents.results:
            above = results.get(directories.split(result.folder)[0])
            if above and "columns" in above.summary:
                result.top = above.folder
        if contents.results:
            contents.documents += filter(is_report, contents.data)
            contents.data = [path for path in contents.data if not is_report(path)]
            if all(self._is_scrap(path, results) for path in contents.data):
                contents.documents += contents.data
                contents.data = []
        elif not contents.data and not contents.reached.tables:  # such as `out/dropped-*`
            for result in results.values():
                contents.data += (storage.join(result.folder, name) for name in result.reached)

    def _is_scrap(self, path: str, results: dict[str, Result]) -> bool:
        """Whether a file is empty, or lies in a result with neither name nor start of data."""
        if not self._tree.status(path).size:
            return True
        has_extension = "." in directories.split(path)[1]
        is_in_result = any(directories.is_within(path, folder) for folder in results)
        if has_extension or not is_in_result:
            return False
        with storage.open_read(path) as file:
            return file.read(1) == b"\0"

    def _read_summary(self, path: str) -> Summary | None:
        try:
            is_there = self._tree.is_file(path)
        except PermissionError:  # a store's word for a missing object, if it may not be listed
            return None
        if not is_there or self._tree.status(path).size > _LARGEST_SUMMARY:
            return None
        return summary_among_input(path)
