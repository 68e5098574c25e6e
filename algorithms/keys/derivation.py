"""The SQL expressions under which an input was read, as results and sketches remember them."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

from freqbeam.algorithms.errors import FormatError


@dataclasses.dataclass(frozen=True)
class Derivation:
    """Two are equal if they define the key alike. Other expressions make the same keys.

    Attributes:
      where: the predicate that the records had to meet.
      define: each defined column as `name=SQL`, in order.
      of_key: those definitions on which the key rests.
    """

    where: str | None = dataclasses.field(default=None, compare=False)
    define: tuple[str, ...] = dataclasses.field(default=(), compare=False)
    of_key: frozenset[str] = frozenset()

    def __bool__(self) -> bool:
        return self.where is not None or bool(self.define)

    @property
    def key_definitions(self) -> tuple[str, ...]:
        """`of_key`, in order."""
        return tuple(one for one in self.define if one in self.of_key)

    def stored(self) -> dict[str, Any]:
        """The field of a summary or of a sketch's header, if there is any expression."""
        if not self:
            return {}
        expressions = {
            "where": self.where,
            "define": [list(split_definition(one)) for one in self.define],
            "key": [split_definition(one)[0] for one in self.key_definitions],
        }
        return {"expressions": expressions}

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> Self:
        if "expressions" not in stored:
            return cls()
        try:
            expressions = stored["expressions"]
            by_name = {name: f"{name}={text}" for name, text in expressions["define"]}
            of_key = frozenset(by_name[name] for name in expressions["key"])
            where = expressions["where"]
        except (KeyError, TypeError, ValueError):
            raise FormatError("its expressions are damaged or too new") from None
        return cls(None if where is None else str(where), tuple(by_name.values()), of_key)


def split_definition(definition: str) -> tuple[str, str]:
    """The name and the SQL of `name=SQL`."""
    name, _, text = definition.partition("=")
    return name, text
