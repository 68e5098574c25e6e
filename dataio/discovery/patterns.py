"""Globs, matched one name at a time so that a walk knows which folders to enter."""

import fnmatch
import functools
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

WILDCARD = re.compile(r"[*?[]")
_ANY_FOLDERS = "**"

_Parts = tuple[str, ...]


def is_hidden(name: str) -> bool:
    """Dot files, and markers such as `_SUCCESS` and `_temporary`, but not a partition `_x=1`."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


class Pattern(NamedTuple):
    """What is left of a glob at some folder: each way in which the rest of a path may match.

    A folder that matches stands for all below it. A hidden name has to be asked for.
    """

    ways: frozenset[_Parts]

    @classmethod
    def parse(cls, glob: str, *, as_beam: bool = False) -> "Pattern":
        """A glob's pattern. In Beam's, `**` crosses folders within a name too: `logs**.csv`."""
        parts = [part for part in glob.split("/") if part]
        choices = [_crossings(part) if as_beam else [(part,)] for part in parts]
        return _pattern_of(*(tuple(itertools.chain(*way)) for way in itertools.product(*choices)))

    @property
    def is_match(self) -> bool:
        return () in self.ways

    @property
    def takes_everything(self) -> bool:
        return self.is_match or ("*",) in self.ways

    def after(self, name: str, *, even_hidden: bool = False) -> "Pattern":
        """What is left below this name. It has no ways if nothing there can match."""
        hidden = is_hidden(name) and not even_hidden
        if self is EVERYTHING:
            return _NOTHING if hidden else self
        left = []
        for way in self.ways:
            if not way or way[0] == _ANY_FOLDERS:
                if not hidden:
                    left.append(way)
            elif (not hidden or is_hidden(way[0])) and fnmatch.fnmatchcase(name, way[0]):
                left.append(way[1:])
        return _pattern_of(*left)

    def matches(self, path: str) -> bool:
        return functools.reduce(Pattern.after, path.split("/"), self).is_match


EVERYTHING = Pattern(frozenset([()]))
_NOTHING = Pattern(frozenset())


@functools.lru_cache(256)  # it is asked for each file, and has few answers
def _pattern_of(*ways: _Parts) -> Pattern:
    return Pattern(frozenset(shorter for way in ways for shorter in _skipping_folders(way)))


def _skipping_folders(way: _Parts) -> Iterator[_Parts]:
    """A way, and what is left of it if a leading `**` stands for no folder at all."""
    yield way
    if way[:1] == (_ANY_FOLDERS,):
        yield from _skipping_folders(way[1:])


def _crossings(part: str) -> list[_Parts]:
    """The ways to match a name with `**` in it: `a**b` is `a*b`, or `a*/**/*b`."""
    before, stars, after = part.partition(_ANY_FOLDERS)
    if not stars or part == stars:
        return [(part,)]
    rests = _crossings(f"*{after.lstrip('*')}")
    within = [(before + rest[0], *rest[1:]) for rest in rests]
    return within + [(f"{before}*", _ANY_FOLDERS, *rest) for rest in rests]
