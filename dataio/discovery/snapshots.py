"""The live files of the lakehouse tables that inputs reach. Each log is read once a listing."""

import bisect
import functools
from collections.abc import Callable, Iterator

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.discovery.lakehouse.table_formats import (
    LOGS,
    LakehouseTable,
    LiveFile,
    Snapshot,
)
from freqbeam.dataio.discovery.patterns import EVERYTHING
from freqbeam.dataio.discovery.walk import TablePart
from freqbeam.dataio.model.listed_file import ListedFile
from freqbeam.dataio.storage import directories


class Snapshots:
    """The snapshot of each lakehouse table, as of the first time that it is asked for.

    Args:
      by_commit: whether files must come in the order of their commits, which can take long to
        find out. Otherwise they come by path.
    """

    def __init__(
        self, tree: directories.Tree, note: Callable[[str], object], *, by_commit: bool
    ) -> None:
        self._tree = tree
        self._note = note
        self._by_commit = by_commit
        self._snapshot = functools.cache(self._agreed_snapshot)
        self._sorted_paths = functools.cache(lambda table: sorted(self._snapshot(table).files))

    def live_files(self, part: TablePart) -> Iterator[ListedFile]:
        """A part's files by the log alone, so that a commit since the listing does no harm."""
        snapshot = self._snapshot(part.table)
        paths = self._live_paths(part)
        if self._by_commit:
            paths = sorted(paths, key=lambda path: snapshot.files[path].place)
            self._note_lost_order(part.table, [snapshot.files[path] for path in paths])
        for path in paths:
            try:
                listed = ListedFile.of(self._tree.status(path))
            except FileNotFoundError:
                raise InputError(f"{path}: it is gone, yet {part.table} lists it") from None
            if snapshot.schema and not listed.size:
                raise InputError(f"{path}: it is empty, yet {part.table} lists it")
            yield listed._replace(table=snapshot.schema, partition=snapshot.files[path].partition)

    def _live_paths(self, part: TablePart) -> list[str]:
        paths = self._sorted_paths(part.table)
        if part.pattern is None:
            return [part.start] if part.start in self._snapshot(part.table).files else []
        if part.pattern is EVERYTHING and part.start == part.table.root:
            return paths  # also those that lie outside its folder
        prefix = f"{part.start}/"
        start = bisect.bisect_left(paths, prefix)
        stop = bisect.bisect_right(paths, prefix, key=lambda path: path[: len(prefix)])
        return [path for path in paths[start:stop] if part.pattern.matches(path[len(prefix) :])]

    def _note_lost_order(self, table: LakehouseTable, files: list[LiveFile]) -> None:
        if any(file.is_rewritten for file in files):
            cause = "compaction, an update or a delete has rewritten some of its files"
        elif sum(file.is_place_guessed for file in files) > 1:
            cause = "its log no longer tells which commits added its oldest files"
        else:
            return
        self._note(
            f"the rows of {table} may not be in the order of their commits, since {cause}; "
            "to be sure of a key's latest record, give a column of times, as in `keep='max:COL'`"
        )

    def _agreed_snapshot(self, table: LakehouseTable) -> Snapshot:
        """The snapshot, provided that no other log in the folder contradicts it."""
        if not table.other_logs:
            return self._read_log(table)
        try:
            snapshot = self._read_log(table)
            others = [log for log in table.other_logs if LOGS[log] not in snapshot.mirrored_as]
            agree = all(
                snapshot.has_same_rows(self._read_log(LakehouseTable(table.root, log)))
                for log in others
            )
        except InputError as error:
            raise _several_logs(table, f"cannot be compared ({error})") from error
        if not agree:
            raise _several_logs(table, "disagree, so one is out of date")
        return snapshot

    def _read_log(self, table: LakehouseTable) -> Snapshot:
        # Imported late, since they load Arrow.
        from freqbeam.dataio.discovery.lakehouse import delta, iceberg, spark

        if table.format == "Iceberg":
            return iceberg.read_snapshot(table, self._tree, self._note)
        if table.format == "Delta":
            return delta.read_snapshot(table, self._tree, by_commit=self._by_commit)
        if table.format == "Spark":
            return spark.read_snapshot(table, self._tree)
        raise table.refusal("keeps old versions of its rows, and freqbeam cannot read its log")


def _several_logs(table: LakehouseTable, trouble: str) -> InputError:
    formats = [LOGS[log] for log in (table.log, *table.other_logs)]
    choices = [f"{table.root}#{name.lower()}" for name in formats if name != "Hudi"]
    return InputError(
        f"{table.root} has the logs of {' and '.join(formats)}, which {trouble}; "
        f"name the one that you mean, as in {' or '.join(choices)}"
    )
