"""Which files of a Hugging Face dataset hold its rows, as the `datasets` library chooses them."""

import collections
import fnmatch
import functools
import json
import posixpath
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio import storage
from freqbeam.dataio.storage import directories
from freqbeam.dataio.storage.failures import one_line

_CARD = "README.md"
_INFO = "dataset_info.json"
_STATE = "state.json"
_SPLITS = "dataset_dict.json"
MARKS = (_CARD, _INFO, _SPLITS)
_MARK_ENDINGS = tuple(f"/{mark}" for mark in MARKS)
_NEVER_DATA = {*MARKS, "config.json", "dataset_infos.json"}
_TOP_LEVEL_KEY = re.compile(r"^([\w-]+):", re.MULTILINE)
_CARD_KEYS = {
    "annotations_creators",
    "configs",
    "dataset_info",
    "language_creators",
    "license",
    "multilinguality",
    "pretty_name",
    "size_categories",
    "source_datasets",
    "task_categories",
    "task_ids",
    "viewer",
}
_COMMON_KEYS = {"language", "tags"}  # a blog's pages have these too, but beside others
_IN_CACHE = re.compile(r"(?P<repository>.*/datasets--[^/]+)/(?P<part>blobs|snapshots)/")
_CACHED_REVISION = re.compile(r"/datasets--[^/]+/snapshots/[^/]+$")
_FRONT_MATTER = re.compile(r"\s*---\r?\n(.*?)\n---", re.DOTALL)
_SHARD = r"data/(\w[^/]*)-\d{5}-of-\d{5}[^/]*\.[^/]*$"
_SPLIT_WORD = (
    r"(?:^|[-._ 0-9/])(train|training|validation|valid|dev|val|test|testing|eval|evaluation)"
)
# The first of these that any file matches picks the files, and names their splits.
_LAYOUTS = (rf"^{_SHARD}", rf"{_SPLIT_WORD}(?:[-._ 0-9][^/]*)?/", rf"{_SPLIT_WORD}[-._ 0-9][^/]*$")
# Files of the commonest kind are read. The earlier kind wins a tie.
_KINDS = (("parquet",), ("arrow",), ("jsonl", "json", "ndjson"), ("csv", "tsv"), ("txt",))

_Yaml = Any  # as parsed, and not yet known to have the shape that a card should
_Splits = dict[str, str]  # the split of each data file, by its name below the dataset's folder


class Dataset(NamedTuple):
    """A dataset's folder.

    Attributes:
      mark: the file by which it was recognised.
      card: the YAML at the top of its README.
    """

    root: str
    mark: str
    card: str = ""


class Datasets:
    """The datasets that one listing comes upon.

    Attributes:
      extras: the files that were left out, under a description of their dataset.
    """

    def __init__(self, tree: directories.Tree) -> None:
        self._tree = tree
        self.at = functools.cache(self._recognise)
        self._saved = functools.cache(self._saved_files)
        self.extras: dict[str, list[str]] = collections.defaultdict(list)

    def data_among(self, paths: list[str], hidden: list[str]) -> list[str]:
        """The files of one input, with those in a dataset chosen as the library would.

        Args:
          hidden: the files and folders that the input has passed over for their names.
        """
        marked = {posixpath.dirname(path) for path in paths if path.endswith(_MARK_ENDINGS)}
        entire = marked if len(paths) + len(hidden) > 1 else set()
        with_arrow = {posixpath.dirname(path) for path in paths if path.endswith(".arrow")}
        done: list[str] = []
        for folder in sorted(entire | with_arrow):
            if any(directories.is_within(folder, above) for above in done):
                continue
            dataset = self.at(folder) if folder in entire or self._has(folder, _INFO) else None
            if dataset is None:
                continue
            names = _names_below(folder, paths)
            if folder in entire:
                chosen = self._data_of_entire(dataset, names, _names_below(folder, hidden))
            else:
                chosen = self._data_among_arrow_files(dataset, names)
            outside = [path for path in paths if not path.startswith(f"{folder}/")]
            paths = outside + [f"{folder}/{name}" for name in chosen]
            done.append(folder)
        return paths

    def _data_of_entire(self, dataset: Dataset, names: list[str], hidden: list[str]) -> list[str]:
        """The files to read of a dataset whose mark an input reaches."""
        with _reading(dataset):
            if dataset.mark == _CARD:
                shown = [name for one in hidden for name in self._library_sees(dataset.root, one)]
                splits = _hub_files(dataset, names + shown)
            else:
                shown = []
                splits = self._saved(dataset)
        for name in sorted(splits.keys() - names):
            if not self._has(dataset.root, name):
                raise InputError(f"{dataset.root}/{name}: it is gone, yet its dataset lists it")
        chosen = [name for name in names + shown if name in splits]
        if not chosen:  # the input asks for something other than rows, as `*.json` does
            return names
        self._pass_over(dataset, splits, [name for name in names if name not in splits])
        return chosen

    def _data_among_arrow_files(self, dataset: Dataset, names: list[str]) -> list[str]:
        """The files to read, of some that an input reaches in a saved dataset."""
        with _reading(dataset):
            splits = _hub_files(dataset, names) if dataset.mark == _CARD else self._saved(dataset)
        own_arrow = [name for name in names if name.endswith(".arrow") and "/" not in name]
        caches = [name for name in own_arrow if name not in splits]
        self._pass_over(dataset, splits, caches)
        return sorted(set(names) - set(caches))

    def _pass_over(self, dataset: Dataset, splits: _Splits, names: list[str]) -> None:
        if names:
            self.extras[_describe(dataset, splits)] += [f"{dataset.root}/{one}" for one in names]

    def _library_sees(self, root: str, name: str) -> Iterator[str]:
        """The files at or below a name. The library hides only `.names` and `__folders`."""
        last = posixpath.basename(name)
        path = f"{root}/{name}"
        if last.startswith("."):
            return
        if self._tree.is_file(path):
            yield name
        elif not last.startswith("__") and not self._tree.is_link(path):  # links may form a loop
            for below in self._names(path):
                yield from self._library_sees(root, f"{name}/{below}")

    def _has(self, folder: str, name: str) -> bool:
        with suppress(PermissionError):  # a store's word for a missing object, if not listable
            return self._tree.is_file(storage.join(folder, name))
        return False

    def _names(self, folder: str) -> list[str]:
        is_there = self._tree.is_folder(folder)
        return [name for name, _ in self._tree.entries(folder)] if is_there else []

    def _recognise(self, folder: str) -> Dataset | None:
        if self._has(folder, _SPLITS):
            return Dataset(folder, _SPLITS)
        if self._has(folder, _INFO) and any(n.endswith(".arrow") for n in self._names(folder)):
            return Dataset(folder, _INFO)
        if not self._has(folder, _CARD):
            return None
        text = storage.read_bytes(storage.join(folder, _CARD)).decode("utf-8-sig", "replace")
        front_matter = _FRONT_MATTER.match(text)
        card = front_matter[1] if front_matter else ""
        if _is_card(card) or _CACHED_REVISION.search(directories.real(folder)):
            return Dataset(folder, _CARD, card)
        shards = (re.match(_SHARD, f"data/{name}") for name in self._names(f"{folder}/data"))
        return Dataset(folder, _CARD) if any(shards) else None

    def _saved_files(self, dataset: Dataset) -> _Splits:
        """The files that `save_to_disk` or the library's cache wrote, each with its split."""

        def read(name: str) -> dict[str, Any]:
            return json.loads(storage.read_bytes(storage.join(dataset.root, name)))

        def listed_in(state: str) -> list[str]:
            return [file["filename"] for file in read(state)["_data_files"]]

        if dataset.mark == _SPLITS:
            splits = read(_SPLITS)["splits"]
            return {f"{one}/{name}": one for one in splits for name in listed_in(f"{one}/{_STATE}")}
        if self._has(dataset.root, _STATE):
            return dict.fromkeys(listed_in(_STATE), "")
        arrow = fnmatch.filter(self._names(dataset.root), "*.arrow")
        return {name: "" for name in arrow if not name.startswith("cache-")}


def refuse_whole_cache(paths: list[str]) -> None:
    """Raises InputError if a dataset in the Hub's cache is reached both by name and by content."""
    matches = (_IN_CACHE.match(path) for path in paths if "/datasets--" in path)
    parts = {(found["repository"], found["part"]) for found in matches if found}
    for repository, part in sorted(parts):
        if part == "blobs" and (repository, "snapshots") in parts:
            raise InputError(
                f"{repository} is Hugging Face's cache of a dataset, which holds each file under "
                f"two names; give one revision, which is a folder in {repository}/snapshots"
            )


def _is_card(front_matter: str) -> bool:
    keys = set(_TOP_LEVEL_KEY.findall(front_matter))
    return bool(keys & _CARD_KEYS) or (bool(keys) and keys <= _COMMON_KEYS)


def _names_below(folder: str, paths: list[str]) -> list[str]:
    prefix = f"{folder}/"
    return [path.removeprefix(prefix) for path in paths if path.startswith(prefix)]


@contextmanager
def _reading(dataset: Dataset) -> Iterator[None]:
    import yaml

    try:
        yield
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, yaml.YAMLError) as error:
        raise InputError(
            f"{dataset.root}: the metadata of this Hugging Face dataset cannot be read "
            f"({one_line(repr(error))[:200]})"
        ) from error


def _describe(dataset: Dataset, splits: _Splits) -> str:
    names = sorted(set(splits.values()) - {""})
    together = f", whose splits ({', '.join(names)}) are read as one" if len(names) > 1 else ""
    return f"{dataset.root} is a Hugging Face dataset{together}"


def _hub_files(dataset: Dataset, names: list[str]) -> _Splits:
    """The data among the files of a repository, each with its split."""
    if not any(_is_of_kind(name, kind) for name in names for kind in _KINDS):
        return {}
    config = _default_config(dataset)
    base = posixpath.normpath(config.get("data_dir") or ".")
    prefix = "" if base == "." else f"{base}/"
    names = [
        name.removeprefix(prefix)
        for name in names
        if name.startswith(prefix) and posixpath.basename(name) not in _NEVER_DATA
    ]
    if "data_files" in config:
        splits = _listed_files(dataset, config["data_files"], names)
    else:
        splits = _files_by_layout(names)
    by_kind = ([name for name in splits if _is_of_kind(name, kind)] for kind in _KINDS)
    return {prefix + name: splits[name] for name in max(by_kind, key=len)}


def _files_by_layout(names: list[str]) -> _Splits:
    """The files that are named after splits, or else all of them."""
    for layout in _LAYOUTS:
        matches = {name: re.search(layout, name) for name in names}
        if splits := {name: found[1] for name, found in matches.items() if found}:
            return splits
    return dict.fromkeys(names, "")


def _default_config(dataset: Dataset) -> dict[str, _Yaml]:
    import yaml

    configs = (yaml.safe_load(dataset.card) or {}).get("configs") or [{}]
    for config in configs:
        if len(configs) == 1 or config.get("default") or config["config_name"] == "default":
            return config
    names = ", ".join(str(config["config_name"]) for config in configs[:10])
    raise InputError(
        f"{dataset.root}: this Hugging Face dataset has {len(configs)} configurations ({names}) "
        "and no default; give the folder or the files of those that you want"
    )


def _listed_files(dataset: Dataset, data_files: _Yaml, names: list[str]) -> _Splits:
    """The files that a card's globs match. Each split has one or several, or all is one split."""
    splits: _Splits = {}
    for entry in _as_list(data_files):
        if not isinstance(entry, dict):
            entry = {"split": "", "path": entry}
        for glob in _as_list(entry["path"]):
            steps = posixpath.normpath(glob).split("/")
            found = [name for name in names if _matches(name.split("/"), steps)]
            if not found:
                raise InputError(f"{dataset.root}: no file matches {glob!r}, which its card lists")
            splits |= dict.fromkeys(found, str(entry["split"]))
    return splits


def _as_list(value: _Yaml) -> list[_Yaml]:
    return value if isinstance(value, list) else [value]


def _matches(path: Sequence[str], glob: Sequence[str]) -> bool:
    """Whether a glob matches a whole path. Unlike in ours, a folder stands for nothing below it."""
    if not path or not glob:
        return not path and not glob
    if glob[0] == "**":
        return len(glob) == 1 or _matches(path, glob[1:]) or _matches(path[1:], glob)
    return fnmatch.fnmatchcase(path[0], glob[0]) and _matches(path[1:], glob[1:])


def _is_of_kind(name: str, extensions: Sequence[str]) -> bool:
    return any(ending in extensions for ending in posixpath.basename(name).lower().split(".")[1:])
