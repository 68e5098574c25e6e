"""Decides from each use of a column of text how to read it.

In `zip > 5000 and left(zip, 1) = '0'`, the first `zip` is a number and the second is text. Each
becomes an *operand* of its own, which DuckDB gets as a column in the type that it needs.
"""

import dataclasses
import functools
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from freqbeam.dataio.expressions import syntax
from freqbeam.dataio.expressions.database import SqlError
from freqbeam.dataio.expressions.functions import (
    Family,
    family_of,
    parameter_families,
    result_family,
)
from freqbeam.dataio.expressions.readings import Origin, Reading
from freqbeam.dataio.expressions.syntax import INPUT, Node

# What is known of a column: where it comes from if it is text, and otherwise its type's family.
ColumnType = Origin | Family

_EQUALITIES = {
    "COMPARE_EQUAL",
    "COMPARE_NOTEQUAL",
    "COMPARE_DISTINCT_FROM",
    "COMPARE_NOT_DISTINCT_FROM",
    "COMPARE_IN",
    "COMPARE_NOT_IN",
}
_LOGIC = {"CONJUNCTION_AND", "CONJUNCTION_OR", "OPERATOR_NOT"}
_EXTREMES = {"greatest", "least"}
_SEARCHES = {"contains", "list_contains", "list_has", "array_contains", "list_position"}
# The functions of which the catalogue does not tell what every argument is.
_ARGUMENTS = {
    **dict.fromkeys(["+", "-", "add", "subtract", "date_add"], Reading.QUANTITY),
    **dict.fromkeys(["*", "/", "//", "%", "fdiv", "fmod"], Reading.NUMBER),
    **dict.fromkeys(["strftime", "days_in_month"], Reading.TIME),
}
_ORDERS_ITEMS = re.compile(
    r"(list|array)_(max|min|sum|avg|median|product|sort|reverse_sort|grade_up|aggr\w*|std\w+|var\w+)"
)
_READINGS = {
    Family.NUMBER: Reading.NUMBER,
    Family.TIME: Reading.TIME,
    Family.BOOLEAN: Reading.BOOLEAN,
}
_ITEM_TYPES = {
    Reading.NUMBER: "DOUBLE",
    Reading.QUANTITY: "DOUBLE",
    Reading.ORDERED: "DOUBLE",
    Reading.TIME: "TIMESTAMPTZ",
    Reading.BOOLEAN: "BOOLEAN",
}
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?\s*", re.IGNORECASE)
_NUMBER_WITH_COMMA = re.compile(r"[-+]?[\d.]+(,[\d.]+)+")
_TIME = re.compile(r"\d{4}-\d\d?-\d\d?([ T][\d:.]+(?P<zone>.*))?|\d\d?:\d\d(:[\d.]+)?")


class Operand(NamedTuple):
    """A column of the input under one reading. Under TRY, a value that does not fit is null."""

    name: str
    reading: Reading
    is_tried: bool = False


@dataclasses.dataclass(frozen=True)
class _Use:
    """What the place of an expression asks of it.

    Attributes:
      is_list: whether it must be a list. Then the `reading` is that of its items.
      has_zone: whether a time must carry its zone.
    """

    reading: Reading
    is_list: bool = False
    has_zone: bool = False


_AS_TEXT = _Use(Reading.TEXT)
_AS_BOOLEAN = _Use(Reading.BOOLEAN)
_AS_JSON = _Use(Reading.PRESENCE)  # as it is stored, unless it is missing


class Typed(NamedTuple):
    """An expression as DuckDB gets it. Operand `i` is its column `operand_name(i)`."""

    sql: str
    operands: list[Operand]


def operand_name(index: int) -> str:
    return f"#{index}"


def infer(tree: Node, types: Mapping[str, ColumnType], *, is_condition: bool) -> Typed:
    """Raises SqlError for a literal that would be misread."""
    inference = _Inference(types)
    typed = inference.rewrite(tree, _AS_BOOLEAN if is_condition else _AS_TEXT)
    return Typed(syntax.to_sql(typed), inference.operands)


class _Inference:
    """Walks down a tree, telling each node what its place asks of it."""

    def __init__(self, types: Mapping[str, ColumnType]) -> None:
        self._types = types
        self._is_tried = False
        self.operands: list[Operand] = []

    def rewrite(self, node: Node, use: _Use) -> Node:
        if node["class"] == INPUT:
            return self._operand(node["name"], use)
        if node["class"] in ("COMPARISON", "BETWEEN") or node["type"] in _EQUALITIES:
            return self._comparison(node)
        was_tried = self._is_tried
        self._is_tried |= node["type"] == "OPERATOR_TRY" or node.get("try_cast", False)
        uses = iter(self._uses_of_children(node, use))
        node = syntax.with_children(node, lambda child: self.rewrite(child, next(uses, _AS_TEXT)))
        self._is_tried = was_tried
        return node

    def _operand(self, name: str, use: _Use) -> Node:
        origin = self._types[name]
        sql = "{}"
        reading = use.reading
        if isinstance(origin, Family):
            reading = Reading.AS_STORED
        elif self._is_json_list(origin, use):
            reading = Reading.TEXT
            sql = f"{{}}::JSON::{_ITEM_TYPES.get(use.reading, 'VARCHAR')}[]"
        elif use.is_list or (reading is Reading.COMPARABLE and origin is Origin.STRING):
            reading = Reading.TEXT
        elif use.has_zone:
            sql = "{}::TIMESTAMPTZ"
        operand = Operand(name, reading, self._is_tried)
        if operand not in self.operands:
            self.operands.append(operand)
        return syntax.parse(sql.format(f'"{operand_name(self.operands.index(operand))}"'))

    @staticmethod
    def _is_json_list(origin: Origin, use: _Use) -> bool:
        if origin is Origin.JSON_ARRAY:
            return use.reading not in (Reading.PRESENCE, Reading.AS_STORED)
        return use.is_list and origin is not Origin.STRING

    def _uses_of_children(self, node: Node, use: _Use) -> list[_Use]:
        """In the order in which the node holds them. Those that are left out are text."""
        children = syntax.children(node)
        choices = _choices(node)
        if choices:
            if syntax.function_name(node) in _EXTREMES:
                shared = self._shared_use(choices, is_ordered=True)
            else:
                shared = self._use_of_choices(choices, use)
            return [shared if _is_among(child, choices) else _AS_BOOLEAN for child in children]
        if node["class"] == "FUNCTION":
            return self._uses_of_arguments(node, use)
        if node["class"] == "CAST":
            return [_use_in_cast(node["type_expr"])]
        if node["type"] in _LOGIC:
            return [_AS_BOOLEAN] * len(children)
        if node["type"] in ("OPERATOR_IS_NULL", "OPERATOR_IS_NOT_NULL"):
            return [_Use(Reading.PRESENCE)]
        if node["type"] == "STRUCT_EXTRACT":
            return [_Use(_of_items(use.reading))]
        if node["type"] == "ARRAY_EXTRACT":
            return [_Use(_of_items(use.reading), is_list=True), _Use(Reading.NUMBER)]
        if node["class"] == "LAMBDA" and node.get("syntax_type") != "LAMBDA_KEYWORD":
            return [_AS_JSON]
        return []

    def _use_of_choices(self, choices: Sequence[Node], use: _Use) -> _Use:
        """In `coalesce(price, 0)`, the 0 shows that the price is a number."""
        for choice in choices:
            family = self._family(choice)
            if family in _READINGS:
                return _Use(_READINGS[family])
        return use

    def _uses_of_arguments(self, function: Node, use: _Use) -> list[_Use]:
        name = syntax.function_name(function) or ""
        given = syntax.arguments(function)
        if name in _ARGUMENTS:
            return [_Use(_ARGUMENTS[name])] * len(given)
        if name == "timezone" and len(given) == 2:  # AT TIME ZONE
            return [_AS_TEXT, _Use(Reading.TIME, has_zone=True)]
        if name in _SEARCHES and len(given) == 2:
            return self._uses_in_search(name, *given)
        if name.startswith(("json", "->")):
            return [_AS_JSON]
        if _ORDERS_ITEMS.fullmatch(name):
            return [_Use(Reading.NUMBER, is_list=True)]
        if name in ("list_value", "array_value", "row", "struct_pack"):
            return [_Use(_of_items(use.reading))] * len(given)
        if name.startswith(("list_", "array_")):
            return [_Use(Reading.TEXT, is_list=True)]
        families = (parameter_families(name, len(given), at) for at in range(len(given)))
        return [_use_as_parameter(accepted) for accepted in families]

    def _uses_in_search(self, name: str, within: Node, sought: Node) -> list[_Use]:
        """`x in tags` and `contains(tags, x)` compare `x` with each item."""
        items = [within]
        if syntax.function_name(within) == "list_value":
            items = syntax.arguments(within)
        reading = self._use_of_choices([sought, *items], _AS_TEXT).reading
        is_list = name != "contains" or reading is not Reading.TEXT
        return [_Use(reading, is_list=is_list), _Use(reading)]

    def _comparison(self, node: Node) -> Node:
        sides = syntax.children(node)
        use = self._shared_use(sides, is_ordered=node["type"] not in _EQUALITIES)
        is_number = use.reading is Reading.NUMBER
        if is_number and any(map(self._is_untyped, sides)):
            node = syntax.with_children(node, _as_number)
        return syntax.with_children(node, functools.partial(self.rewrite, use=use))

    def _shared_use(self, sides: Sequence[Node], *, is_ordered: bool) -> _Use:
        """How to read the columns of text among some values that are compared."""
        literals = [text for text in map(syntax.string_literal, sides) if text is not None]
        times = [_TIME.fullmatch(text) for text in literals]
        has_zone = any(time and time["zone"] for time in times)
        families = [self._family(side) for side in sides]
        for family in families:
            if family in _READINGS:
                return _Use(_READINGS[family], has_zone=has_zone)
        if is_ordered and any(map(_is_number, literals)):
            return _Use(Reading.NUMBER)
        if times and all(times) and (is_ordered or not self._has_strings(sides)):
            return _Use(Reading.TIME, has_zone=has_zone)
        if literals:
            return _Use(Reading.AS_STORED) if "" in literals else _AS_TEXT
        if is_ordered:
            return _Use(Reading.ORDERED)
        if all(map(self._is_untyped, sides)):
            return _AS_TEXT if self._has_strings(sides) else _Use(Reading.COMPARABLE)
        return _Use(Reading.ORDERED) if any(map(_is_arithmetic, sides)) else _AS_TEXT

    def _has_strings(self, nodes: Sequence[Node]) -> bool:
        """Whether one of them names a column whose own type says that it is text."""
        names = (name for node in nodes for name in syntax.input_names(node))
        return any(self._types[name] is Origin.STRING for name in names)

    def _is_untyped(self, node: Node) -> bool:
        """Whether a node gives text of the input as it is, so that its use decides its type."""
        if node["class"] == INPUT:
            return isinstance(self._types[node["name"]], Origin)
        if node["type"] == "ARRAY_EXTRACT":
            return self._is_untyped(node["children"][0])
        return self._family(node) is Family.OTHER and any(map(self._is_untyped, _choices(node)))

    def _family(self, node: Node) -> Family:
        """The family of a node's type. OTHER if it is not plain, as for a literal in quotes."""
        if node["class"] == INPUT:
            type_ = self._types[node["name"]]
            return type_ if isinstance(type_, Family) else Family.OTHER
        if node["class"] == "CONSTANT":
            return family_of(node["literal"]["kind"].replace("STRING", "LITERAL"))
        if node["class"] == "CAST":
            return family_of(node["type_expr"].get("type_name"))
        if node["class"] in ("COMPARISON", "BETWEEN", "CONJUNCTION"):
            return Family.BOOLEAN
        if _choices(node):
            families = (self._family(choice) for choice in _choices(node))
            return next((one for one in families if one is not Family.OTHER), Family.OTHER)
        name = syntax.function_name(node)
        return result_family(name) if name else Family.OTHER


def _choices(node: Node) -> list[Node]:
    """The children of which a node gives one as its own value, as CASE and COALESCE do."""
    if node["class"] == "CASE":
        return [*(check["then_expr"] for check in node["case_checks"]), node["else_expr"]]
    if node["type"] in ("OPERATOR_COALESCE", "OPERATOR_TRY"):
        return node["children"]
    name = syntax.function_name(node)
    if name == "if":
        return syntax.arguments(node)[1:]
    return syntax.arguments(node) if name in ("nullif", *_EXTREMES) else []


def _is_among(node: Node, others: Sequence[Node]) -> bool:
    return any(node is other for other in others)


def _is_arithmetic(node: Node) -> bool:
    name = syntax.function_name(node)
    if name is None:
        return False
    count = len(syntax.arguments(node))
    families = parameter_families(name, count, 0) if count else set()
    return name in _ARGUMENTS or _use_as_parameter(families).reading is not Reading.TEXT


def _is_number(literal: str) -> bool:
    return bool(_NUMBER.fullmatch(literal) or _NUMBER_WITH_COMMA.fullmatch(literal))


def _as_number(node: Node) -> Node:
    """5.5 for '5.5', which DuckDB would round to compare it with an integer."""
    text = syntax.string_literal(node) or ""
    if _NUMBER_WITH_COMMA.fullmatch(text):
        raise SqlError(f"write a number as in 1200.5, and not as {text!r}")
    return syntax.parse(text) if _NUMBER.fullmatch(text) else node


def _of_items(reading: Reading) -> Reading:
    """How to read the items of a list, one of which is then put to this use."""
    if reading is Reading.NUMBER_TO_CAST or reading in _ITEM_TYPES:
        return reading
    return Reading.TEXT


def _use_in_cast(target: Node) -> _Use:
    family = family_of(target.get("type_name"))
    if family is Family.NUMBER:
        return _Use(Reading.NUMBER_TO_CAST)
    if family in _READINGS:
        return _Use(_READINGS[family])
    return _AS_TEXT


def _use_as_parameter(accepted: set[Family]) -> _Use:
    if Family.TEXT in accepted:
        return _AS_TEXT
    if Family.NUMBER in accepted and Family.TIME in accepted:
        return _Use(Reading.QUANTITY)
    for family, reading in _READINGS.items():
        if family in accepted:
            return _Use(reading)
    return _Use(Reading.TEXT, is_list=Family.LIST in accepted)
