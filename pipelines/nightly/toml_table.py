"""One table of the config file, whose keys are options that the jobs declare."""

import dataclasses
import difflib
import json
from collections.abc import Iterable, Mapping
from typing import Any, Self

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.messages import NamedOption, Part
from freqbeam.algorithms.options import Option


@dataclasses.dataclass(frozen=True)
class TomlTable:
    """The checked values of a table.

    Attributes:
      title: as between its brackets, or "" for the keys above all tables.
      offered: the options that it takes, by their keys in the file.
      values: of those that it gives, by the options' names.
    """

    title: str
    offered: Mapping[str, Option]
    values: Mapping[str, Any]

    @classmethod
    def read(cls, title: str, offered: Mapping[str, Option], parsed: object) -> Self:
        if not isinstance(parsed, dict):
            raise OptionError("{title} must be a table, [{title}]", title=title)
        values: dict[str, Any] = {}
        table = cls(title, offered, values)
        for key, value in parsed.items():
            if key not in offered:
                raise table._unknown(key)
            try:
                offered[key].check(value)
            except OptionError as error:
                error.respell(table.spell)
                raise
            values[offered[key].name] = value
        return table

    def require(self, *keys: str) -> None:
        for key in keys:
            option = self.offered[key]
            if option.name not in self.values:
                raise OptionError(f"{self._prefix}{key} is missing: {option.help}")

    def spell(self, named: NamedOption) -> Part:
        """An option as this table would give it, such as `[dedup] format = "csv"`."""
        for key, option in self.offered.items():
            if option.name == named.name:
                return self._prefix + key + _as_toml(named.value)
        return named

    @property
    def _prefix(self) -> str:
        return f"[{self.title}] " if self.title else ""

    def _unknown(self, key: str) -> OptionError:
        similar = difflib.get_close_matches(key, self.offered, n=1, cutoff=0.7)
        hint = f"did you mean {similar[0]}?" if similar else f"they are {', '.join(self.offered)}"
        return OptionError("{key} is not among the keys; {hint}", key=self._prefix + key, hint=hint)


def by_keyword(options: Iterable[Option]) -> dict[str, Option]:
    """Options under the keys that are also their keywords in Python."""
    return {option.keyword: option for option in options}


def spell_in(tables: Iterable[TomlTable], named: NamedOption) -> Part:
    """An option as the first of the tables that gives it, or else the first that could."""
    givers_first = sorted(tables, key=lambda table: named.name not in table.values)
    spellings = (table.spell(named) for table in givers_first)
    return next((spelled for spelled in spellings if spelled != named), named)


def _as_toml(python_value: str | None) -> str:
    if python_value is None:
        return ""
    if python_value.startswith("'"):
        return f" = {json.dumps(python_value[1:-1])}"
    return f" = {python_value.lower()}"
