"""A path with `{date}` in it, which names another place for each day."""

import dataclasses
import datetime
import os
import re
from collections.abc import Iterator
from typing import Self

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio import storage
from freqbeam.dataio.storage import directories
from freqbeam.dataio.storage.failures import naming_failures

_DATE = re.compile(r"\{date(?::([^{}]+))?\}")
_DEFAULT_FORMAT = "%Y-%m-%d"
A_DAY = datetime.date(2001, 11, 11)  # stands for any day, where a check needs one


@dataclasses.dataclass(frozen=True)
class DailyPath:
    """A template such as `logs/{date:%Y/%m/%d}`, and the folder where a relative one starts."""

    template: str
    start: str

    @classmethod
    def through(cls, folder: str, dated_part: str) -> Self:
        """The path that leads to one day's folder, given the `dated_part` of its template."""
        root = folder.rstrip("/")
        for _ in _name_patterns(dated_part):
            root, _name = directories.split(root)
        return cls(dated_part, root)

    def on(self, date: datetime.date) -> str:
        path = _DATE.sub(lambda found: date.strftime(found[1] or _DEFAULT_FORMAT), self.template)
        if storage.is_remote(path) or os.path.isabs(path):
            return path
        return storage.join(self.start, path)

    def is_on(self, date: datetime.date, folder: str) -> bool:
        """Whether a folder is that of this date, however the two are spelled."""
        return storage.absolute(self.on(date)).rstrip("/") == storage.absolute(folder).rstrip("/")

    @property
    def has_date(self) -> bool:
        return bool(_DATE.search(self.template))

    @property
    def differs_each_day(self) -> bool:
        others = A_DAY.replace(year=2002), A_DAY.replace(month=2), A_DAY.replace(day=2)
        return all(self.on(other) != self.on(A_DAY) for other in others)

    @property
    def dated_part(self) -> str:
        """The template from its first name that holds the date."""
        before_date = _DATE.split(self.template)[0]
        return self.template[before_date.rfind("/") + 1 :]

    @property
    def root(self) -> str:
        """The folder above those of all days."""
        undated = self.template.removesuffix(self.dated_part)
        return storage.absolute(DailyPath(undated, self.start).on(A_DAY)).rstrip("/") or "/"

    def existing_folders(self) -> list[str]:
        """The folders that are named like a day's. One that cannot be reached is an error."""
        tree = directories.Tree()
        with naming_failures(self.root):
            folders = [self.root] if _is_folder(tree, self.root) else []
            for pattern in _name_patterns(self.dated_part):
                folders = [found for at in folders for found in _subfolders(tree, at, pattern)]
        return folders


def _name_patterns(dated_part: str) -> list[re.Pattern[str]]:
    """A pattern for each name on the way down to a day's folder."""
    text, *rest = _DATE.split(dated_part)
    pattern = re.escape(text)
    for date_format, text in zip(rest[::2], rest[1::2], strict=True):
        example = A_DAY.strftime(date_format or _DEFAULT_FORMAT)
        pattern += re.sub(r"\d+|[^\W\d]+|.", _any_like, example) + re.escape(text)
    return [re.compile(name) for name in pattern.split("/") if name not in ("", r"\.")]


def _any_like(found: re.Match[str]) -> str:
    if found[0].isdigit():
        return r" *\d+"
    return r"[^\W\d]+" if found[0][0].isalpha() else re.escape(found[0])


def _subfolders(tree: directories.Tree, folder: str, pattern: re.Pattern[str]) -> Iterator[str]:
    for name, _ in tree.entries(folder):
        path = storage.join(folder, name)
        if pattern.fullmatch(name) and _is_folder(tree, path):
            yield path


def _is_folder(tree: directories.Tree, path: str) -> bool:
    if not storage.is_remote(path) and os.path.islink(path) and not os.path.exists(path):
        raise InputError(
            f"{path} is a symbolic link that leads nowhere: mend it, or delete it to forget "
            "the keys that it led to"
        )
    return tree.is_folder(path)
