"""From paths, folders and globs to the files that they stand for. See `docs/folders.md`."""

import collections
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Sequence

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio import storage
from freqbeam.dataio.discovery import hugging_face
from freqbeam.dataio.discovery.lakehouse.table_formats import ICEBERG_DATA, LOGS, SPARK_DATA
from freqbeam.dataio.discovery.links import identity
from freqbeam.dataio.discovery.patterns import WILDCARD
from freqbeam.dataio.discovery.result_files import Contents, Sorter, is_report
from freqbeam.dataio.discovery.snapshots import Snapshots
from freqbeam.dataio.discovery.walk import TablePart, Walker
from freqbeam.dataio.model.listed_file import ListedFile
from freqbeam.dataio.results.manifest import SUMMARY
from freqbeam.dataio.storage import directories
from freqbeam.dataio.storage.failures import naming_failures

Note = Callable[[str], object]
_PARTITION_AND_NAME = re.compile(r"(?:/[^/]*=[^/]*)*/[^/]*$")


def list_files(
    paths: Iterable[str], note: Note = str, *, by_commit: bool = False
) -> list[ListedFile]:
    """The files of some inputs, in input order, each once however many paths lead to it.

    That is the paths as given, and the files of a folder or glob by their names. With `by_commit`,
    those of a lakehouse table are in the order of their commits.
    """
    return Listing(paths, note, by_commit=by_commit).files()


def look_up(path: str) -> ListedFile | None:
    """The file as it is now, or None if there is none."""
    found = directories.status_now(path)
    return None if found is None else ListedFile.of(found)


class Listing:
    """One look at some inputs.

    Attributes:
      inputs: what each path reaches. No lakehouse table's log has been read for that.
    """

    def __init__(self, paths: Iterable[str], note: Note = str, *, by_commit: bool = False) -> None:
        self._note = note
        self._walker = Walker()
        self._tree = self._walker.tree
        self._sorter = Sorter(self._tree)
        self._snapshots = Snapshots(self._tree, note, by_commit=by_commit)
        self._datasets = hugging_face.Datasets(self._tree)
        self.inputs: dict[str, Contents] = {}
        paths = list(paths)
        with naming_failures(paths[0]):
            self._tree.look_ahead(path for path in paths if not WILDCARD.search(path))
        paths = list(dict.fromkeys(self._as_folders(paths)))
        for path in paths:
            with naming_failures(path):
                contents = self._sorter.sort(self._walker.reach(path))
                self.inputs[path] = contents
                if len(paths) > 1 or not contents.reached.is_one_file:
                    contents.data = self._datasets.data_among(
                        contents.data, contents.reached.hidden
                    )
                    _refuse_lost_iceberg_files(contents.data)
                    hugging_face.refuse_whole_cache(contents.data)

    def files(self) -> list[ListedFile]:
        """The files to read, each once and in input order. Notes tell of the others."""
        by_identity: dict[tuple[str, str], ListedFile] = {}
        dead = []
        for path, contents in self.inputs.items():
            with naming_failures(path):
                found = self._in_order(contents)
            if not found and any(part.pattern is None for part in contents.reached.tables):
                dead.append(path)
            self._explain(path, contents, is_empty=not any(listed.size for listed in found))
            for listed in found:
                by_identity.setdefault(identity(self._tree, listed.path), listed)
        if dead:
            self._note(f"passed over, since their table's log does not list them: {some(dead)}")
        for dataset, extras in self._datasets.extras.items():
            self._note(f"{dataset}; passed over: {some(extras)}")
        self._warn_of_unseen_logs()
        return list(by_identity.values())

    def _listed(self, path: str) -> ListedFile:
        return ListedFile.of(self._tree.status(path))

    def _in_order(self, contents: Contents) -> list[ListedFile]:
        """An input's files by path. A lakehouse table's stay together, in their own order."""
        placed = [(listed.path, listed) for listed in self._plain_files(contents)]
        for part in contents.reached.tables:
            placed += [(f"{part.start}/", listed) for listed in self._table_files(contents, part)]
        placed.sort(key=operator.itemgetter(0))
        return [listed for _, listed in placed]

    def _plain_files(self, contents: Contents) -> Iterator[ListedFile]:
        yield from map(self._listed, contents.data)
        for result in contents.results_to_read:
            has_rows = result.is_whole and not result.holds_records
            yield from (self._listed(path)._replace(is_result=has_rows) for path in result.paths())

    def _table_files(self, contents: Contents, part: TablePart) -> Iterable[ListedFile]:
        if part.pattern is None and len(self.inputs) == 1:
            self._note(f"{part.start} is read as it is, without the log of {part.table}")
            return [self._listed(contents.reached.root)]
        return self._snapshots.live_files(part)

    def _warn_of_unseen_logs(self) -> None:
        """Notes files that may be a Delta table's. Spark names plain ones alike, so none fails."""
        if not self._walker.unseen:
            return
        paths = (path for contents in self.inputs.values() for path in contents.data)
        roots = {_PARTITION_AND_NAME.sub("", path) for path in paths if SPARK_DATA.search(path)}
        if unseen := sorted(roots & self._walker.unseen):
            self._note(
                f"no permission to look for a table's log in {some(unseen)}; if it is a "
                "table, files that it has deleted or replaced are counted too"
            )

    def _explain(self, path: str, contents: Contents, *, is_empty: bool) -> None:
        """Notes what an input reaches and is not read."""
        read = {result.folder for result in contents.results_to_read}
        if unread := sorted({one.top for one in contents.results if one.folder not in read}):
            summaries = some([storage.join(folder, SUMMARY) for folder in unread])
            self._note(f"{path} holds data, so freqbeam's results in it are not read: {summaries}")
        if is_empty and contents.unfinished and not contents.results and not contents.data:
            raise InputError(f"{path} holds no complete result, only files of an unfinished run")
        left_out = {
            "no finished result lists them": contents.unfinished,
            "they are taken for notes on a result": [
                document for document in contents.documents if is_empty or not is_report(document)
            ],
        }
        if is_empty:
            left_out["they are sketches or tables of counts"] = contents.sketches
            left_out["their names begin with . or _"] = contents.reached.hidden
        nothing = f"nothing was read in {path}; " if is_empty else ""
        for reason, paths in left_out.items():
            if paths:
                self._note(f"{nothing}passed over, since {reason}: {some(paths)}")

    def _as_folders(self, paths: list[str]) -> Iterator[str]:
        """Undoes a shell's expansion of `folder/*`, if the folder has rules of its own."""
        names = collections.defaultdict(set)
        for folder, name in map(directories.split, paths):
            names[folder].add(name)
        whole = {folder for folder, given in names.items() if self._is_expansion(folder, given)}
        for path in paths:
            folder, name = directories.split(path)
            yield folder if folder in whole and not name.startswith(".") else path

    def _is_expansion(self, folder: str, given: set[str]) -> bool:
        """Whether these are all the names in a result, a lakehouse table or a dataset."""
        if len(given) == 1 or given.isdisjoint({SUMMARY, *LOGS, *hugging_face.MARKS}):
            return False
        with naming_failures(folder):
            shown = {name for name, _ in self._tree.entries(folder) if not name.startswith(".")}
            return given >= shown and bool(
                self._sorter.summary(folder)
                or self._walker.table_at(folder)
                or self._datasets.at(folder)
            )


def some(paths: Sequence[str]) -> str:
    """The first of these, and how many more there are."""
    return f"{paths[0]} and {len(paths) - 1:,} more" if len(paths) > 1 else paths[0]


def _refuse_lost_iceberg_files(paths: list[str]) -> None:
    if lost := list(filter(ICEBERG_DATA.search, paths)):
        raise InputError(
            f"{some(lost)}: named like the data of an Iceberg table, whose metadata was not found "
            "and alone can tell which files are live; give its metadata file as the input, or "
            "rename the files if all of them are data"
        )
