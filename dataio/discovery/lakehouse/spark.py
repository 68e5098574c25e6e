"""The files that a Spark stream has committed, from the log that its file sink keeps.

Each batch has a log file named by its number: a line with the version, and a line of JSON for each
data file. Every so often one ends in `.compact` and lists the files of all earlier batches too.
"""

import itertools
import json
import re
import urllib.parse

from freqbeam.dataio import storage
from freqbeam.dataio.discovery.lakehouse.table_formats import (
    LakehouseTable,
    LiveFile,
    Snapshot,
    local_or_url,
)
from freqbeam.dataio.storage import directories
from freqbeam.dataio.storage.threads import in_threads

_BATCH = re.compile(r"(\d+)(\.compact)?")


def read_snapshot(table: LakehouseTable, tree: directories.Tree) -> Snapshot:
    live: dict[str, LiveFile] = {}
    places = itertools.count()
    with table.reading_log():
        for text in in_threads(storage.read_bytes, _current_batches(table, tree)):
            version, *entries = text.splitlines() or [b""]
            if version != b"v1":
                raise ValueError("one of its files does not begin with v1")
            for entry in map(json.loads, entries):
                path = _locate(table, tree, entry["path"])
                if entry["action"] == "add":
                    live[path] = LiveFile(place=(next(places),))
                else:
                    live.pop(path, None)
    return Snapshot(live)


def _current_batches(table: LakehouseTable, tree: directories.Tree) -> list[str]:
    """The log's files from the last compact one on."""
    matches = (_BATCH.fullmatch(name) for name, _ in tree.entries(table.log_folder))
    names = {int(found[1]): found[0] for found in matches if found}
    first = max((number for number, name in names.items() if "." in name), default=0)
    numbers = range(first, max(names, default=-1) + 1)
    for number in numbers:
        if number not in names:
            raise ValueError(f"batch {number} is missing")
    return [storage.join(table.log_folder, names[number]) for number in numbers]


def _locate(table: LakehouseTable, tree: directories.Tree, uri: str) -> str:
    """A logged file's path. The folder may be a copy, and the log does not say of what."""
    path = urllib.parse.unquote(local_or_url(uri))
    if directories.is_within(path, table.root):
        return path
    *folders, below = path.split("/")
    while folders and "=" in folders[-1] and not tree.is_file(storage.join(table.root, below)):
        below = f"{folders.pop()}/{below}"
    return storage.join(table.root, below)
