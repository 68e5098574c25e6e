"""The commit that added each file of a Delta table, which `deltalake` does not tell."""

import json
import re
import urllib.parse
from collections.abc import Collection, Iterator
from typing import NamedTuple

from freqbeam.dataio import storage
from freqbeam.dataio.discovery.lakehouse.table_formats import LakehouseTable
from freqbeam.dataio.storage import directories
from freqbeam.dataio.storage.threads import in_threads

_COMMIT_FILE = re.compile(r"(\d{20})\.json")
_MOST_COMMITS = 10_000  # each costs a request
_REWRITING = ("OPTIMIZE", "REORG", "DELETE", "UPDATE", "MERGE", "RESTORE")


class Commit(NamedTuple):
    """A commit's version, and whether its files hold rows of earlier commits."""

    version: int
    is_rewrite: bool


def commits_of(
    table: LakehouseTable, tree: directories.Tree, version: int, uris: Collection[str]
) -> dict[str, Commit]:
    """The commit of each of these files, if the log still has it, as of one version."""
    missing = {urllib.parse.unquote(uri): uri for uri in uris}
    found = {}
    for commit, added in _commits_newest_first(table, tree, version):
        for path in added & missing.keys():
            found[missing.pop(path)] = commit
        if not missing:
            break
    return found


def _commits_newest_first(
    table: LakehouseTable, tree: directories.Tree, last: int
) -> Iterator[tuple[Commit, set[str]]]:
    def read(version: int) -> tuple[Commit, set[str]]:
        stored = storage.read_bytes(storage.join(table.log_folder, f"{version:020}.json"))
        return _parse(version, stored)

    matches = (_COMMIT_FILE.fullmatch(entry.name) for entry in tree.entries(table.log_folder))
    listed = [int(found[1]) for found in matches if found]
    # Commits may have come since the listing, but old ones go only from the start of the log.
    first = max(min(listed, default=last + 1), last + 1 - _MOST_COMMITS)
    return in_threads(read, range(last, first - 1, -1))


def _parse(version: int, stored: bytes) -> tuple[Commit, set[str]]:
    """A commit, and the paths that it adds."""
    added = set()
    operation = ""
    has_removals = False
    changes_data = True
    for action in map(json.loads, filter(bytes.strip, stored.splitlines())):
        if "add" in action:
            added.add(urllib.parse.unquote(action["add"]["path"]))
            changes_data = changes_data and action["add"].get("dataChange", True)
        elif "remove" in action:
            has_removals = True
        elif "commitInfo" in action:
            operation = action["commitInfo"].get("operation") or ""
    is_rewrite = not changes_data or (has_removals and operation.startswith(_REWRITING))
    return Commit(version, is_rewrite), added
