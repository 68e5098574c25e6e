"""The expressions of one input, parsed and checked."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.keys.derivation import split_definition
from freqbeam.algorithms.messages import Message
from freqbeam.dataio.expressions import syntax
from freqbeam.dataio.expressions.database import SqlError
from freqbeam.dataio.expressions.safety import check_safe
from freqbeam.dataio.expressions.syntax import Node

# Those of DuckDB's schemas that hold its functions. Any other name before a function is a column.
_SCHEMAS = (["main"], ["system"], ["system", "main"], ["pg_catalog"])


@dataclasses.dataclass(frozen=True, eq=False)
class Expression:
    """A defined column, or one of the conditions that a predicate joins by AND.

    Attributes:
      name: of the column, or empty for a condition.
      text: the option's SQL, as the user wrote it.
      tree: with each defined column that it names replaced by that column's own tree.
      uses: the definitions that it rests on, as `name=SQL`.
    """

    name: str
    text: str
    tree: Node
    uses: frozenset[str]

    @property
    def is_condition(self) -> bool:
        return not self.name

    @property
    def label(self) -> str:
        """What a message calls it."""
        return f"`define` {self.name!r}" if self.name else "`where`"

    @functools.cached_property
    def inputs(self) -> list[str]:
        """The columns that it needs from the input."""
        return syntax.input_names(self.tree)


class Expressions(NamedTuple):
    """The conditions that a record must meet, and the defined columns by name in lower case."""

    conditions: Sequence[Expression]
    defined: Mapping[str, Expression]

    def definition(self, name: str) -> Expression | None:
        """That of a column, or of the list whose items a name such as `tags[]` stands for."""
        return self.defined.get(name.lower().removesuffix("[]"))

    def inputs(self, names: Iterable[str]) -> list[str]:
        """The columns that the conditions need, and those of these names that are defined."""
        needed = [*self.conditions, *filter(None, map(self.definition, names))]
        return list(dict.fromkeys(name for one in needed for name in one.inputs))

    def definitions_behind(self, names: Iterable[str]) -> frozenset[str]:
        """The definitions on which these columns rest, as `name=SQL`."""
        return frozenset().union(*(one.uses for one in map(self.definition, names) if one))


def as_predicate(given: str | Sequence[str] | None) -> str | None:
    """The value of `where` in one form. Several expressions must all be true."""
    if given is None or isinstance(given, str):
        return given and given.strip()
    if len(given) > 1:
        return " AND ".join(f"({one.strip()})" for one in given)
    return given[0].strip() if given else None


def as_definitions(given: str | Sequence[str] | Mapping[str, str]) -> tuple[str, ...]:
    """The value of `define` in one form: `name=SQL` for each column, in order."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        written = [given] if isinstance(given, str) else given
        pairs = [split_definition(one) for one in written]
    names = set()
    for name, text in pairs:
        if not name.strip() or "=" in name or not text.strip():
            raise OptionError(
                "`define` needs a name and an expression, as in day=ts::date, not {given!r}",
                given=f"{name}={text}" if text else name,
            )
        if name.strip().lower() in names:
            raise OptionError("`define` names the column {name!r} twice", name=name.strip())
        names.add(name.strip().lower())
    return tuple(f"{name.strip()}={text.strip()}" for name, text in pairs)


def refusal(name: str, text: str, cause: str) -> OptionError:
    """The error for an expression that cannot be used. `name` is as an Expression's."""
    label = Message.of("`define` {name!r}", name=name) if name else Message.of("`where`")
    return OptionError("{label} cannot be {text!r}: {cause}", label=label, text=text, cause=cause)


@functools.lru_cache(64)
def parse_expressions(where: str | None, definitions: tuple[str, ...]) -> Expressions:
    """Raises OptionError for one that is not sound, or could depend on more than its record."""
    defined: dict[str, Expression] = {}
    for definition in definitions:
        name, text = split_definition(definition)
        parsed = _parse(name, text, defined)
        defined[name.lower()] = dataclasses.replace(parsed, uses=parsed.uses | {definition})
    if where is None:
        return Expressions([], defined)
    predicate = _parse("", where, defined)
    trees = syntax.conditions(predicate.tree)
    return Expressions([dataclasses.replace(predicate, tree=tree) for tree in trees], defined)


def _parse(name: str, text: str, defined: Mapping[str, Expression]) -> Expression:
    if not text:
        raise refusal(name, text, "it is empty")
    names = _Names(defined)
    try:
        tree = _without_methods(syntax.parse(text))
        check_safe(tree)
        tree = names.resolve(tree)
    except SqlError as error:
        raise refusal(name, text, str(error)) from None
    except RecursionError:
        raise refusal(name, text, "it is nested too deeply") from None
    return Expression(name, text, tree, frozenset(names.used))


def _without_methods(node: Node) -> Node:
    """The tree with `lower(url)` for `url.lower()`, where the parser takes `url` for a schema."""
    node = syntax.with_children(node, _without_methods)
    if node["class"] != "FUNCTION":
        return node
    *qualifiers, name = node["qualified_name"]["path"]
    if not qualifiers or qualifiers in _SCHEMAS:
        return node
    subject = {"class": "COLUMN_REF", "type": "COLUMN_REF", "column_names": qualifiers}
    call = {field: value for field, value in node.items() if field not in ("schema", "catalog")}
    call["qualified_name"] = {"path": [name]}
    call["arguments"] = [{"expression": subject}, *node.get("arguments", [])]
    return call


class _Names:
    """Tells whether each name is a lambda's parameter, a defined column or one of the input."""

    def __init__(self, defined: Mapping[str, Expression]) -> None:
        self._defined = defined
        self.used: set[str] = set()

    def resolve(self, node: Node, parameters: frozenset[str] = frozenset()) -> Node:
        if node["class"] == "COLUMN_REF":
            return node if node["column_names"][0].lower() in parameters else self._column(node)
        if node.get("syntax_type") == "LAMBDA_KEYWORD":  # a bare arrow is the operator of JSON
            declared = (one for one in syntax.walk(node["lhs"]) if one["class"] == "COLUMN_REF")
            parameters |= {one["column_names"][0].lower() for one in declared}
        return syntax.with_children(node, functools.partial(self.resolve, parameters=parameters))

    def _column(self, node: Node) -> Node:
        steps = node["column_names"]
        for length in range(len(steps), 0, -1):
            definition = self._defined.get(".".join(steps[:length]).lower())
            if definition:
                self.used |= definition.uses
                return functools.reduce(syntax.field_of, steps[length:], definition.tree)
        return syntax.input_column(".".join(steps))
