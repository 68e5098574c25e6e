"""Syntax trees of expressions, in the JSON that DuckDB's own parser writes and reads."""

import json
from collections.abc import Callable, Iterator
from typing import Any

from freqbeam.dataio.expressions.database import SqlError, query, quoted

# One node of a tree. Its "class" says which other fields it has.
Node = dict[str, Any]

# A class of our own, for a column of the input. Its "name" is the whole dotted name.
INPUT = "INPUT"

_BARE_SELECT = {"type", "cte_map", "select_list", "from_table", "aggregate_handling"}


def parse(expression: str) -> Node:
    """The tree of exactly one expression. Raises SqlError for anything else."""
    if "\0" in expression or not _is_unicode(expression):
        raise SqlError("it has a character that is not text")
    statement = quoted(f"SELECT {expression}")
    options = "skip_null := true, skip_empty := true, skip_default := true"
    parsed = json.loads(query(f"SELECT json_serialize_sql({statement}, {options})")[0][0])
    if parsed["error"] and parsed["error_type"] == "parser":
        raise SqlError(parsed["error_message"].partition("\n")[0])
    if parsed["error"] or len(parsed["statements"]) != 1:
        raise SqlError("it must be one expression, and not several statements")
    select = parsed["statements"][0]["node"]
    if set(select) != _BARE_SELECT or select["from_table"]["type"] != "EMPTY":
        raise SqlError("it must be an expression, and not a query")
    tree, *others = select["select_list"]
    if others or "alias" in tree:
        raise SqlError("it must be one expression, with nothing after it")
    return tree


def to_sql(tree: Node) -> str:
    select = {
        "type": "SELECT_NODE",
        "cte_map": {},
        "select_list": [tree],
        "from_table": {"type": "EMPTY"},
        "aggregate_handling": "STANDARD_HANDLING",
    }
    statement = quoted(json.dumps({"error": False, "statements": [{"node": select}]}))
    return query(f"SELECT json_deserialize_sql({statement})")[0][0].removeprefix("SELECT ")


def with_children(node: Node, change: Callable[[Node], Node]) -> Node:
    """A copy of a node in which each expression directly below it is changed."""

    def visit(value: Any) -> Any:
        if isinstance(value, list):
            return [visit(item) for item in value]
        if not isinstance(value, dict):
            return value
        return change(value) if "class" in value else with_children(value, change)

    return {field: visit(value) for field, value in node.items()}


def children(node: Node) -> list[Node]:
    """The expressions directly below a node, in the order in which `with_children` meets them."""
    found = []

    def note(child: Node) -> Node:
        found.append(child)
        return child

    with_children(node, note)
    return found


def walk(value: Any) -> Iterator[Node]:
    """Every node of a tree, each before those below it."""
    if isinstance(value, dict):
        if "class" in value:
            yield value
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from walk(item)


def input_names(tree: Node) -> list[str]:
    """The columns of the input that a tree names, each once."""
    return list(dict.fromkeys(node["name"] for node in walk(tree) if node["class"] == INPUT))


def conditions(tree: Node) -> list[Node]:
    """The parts of a predicate that are joined by AND."""
    if tree["type"] != "CONJUNCTION_AND":
        return [tree]
    return [part for child in tree["children"] for part in conditions(child)]


def function_name(node: Node) -> str | None:
    return node["function_name"].lower() if node["class"] == "FUNCTION" else None


def arguments(function: Node) -> list[Node]:
    return [argument["expression"] for argument in function.get("arguments", [])]


def string_literal(node: Node) -> str | None:
    if node["class"] == "CONSTANT" and node["literal"]["kind"] == "STRING":
        return node["literal"].get("text", "")
    return None


def input_column(name: str) -> Node:
    return {"class": INPUT, "type": INPUT, "name": name}


def field_of(struct: Node, field: str) -> Node:
    return {
        "class": "OPERATOR",
        "type": "STRUCT_EXTRACT",
        "children": [struct, parse(quoted(field))],
    }


def _is_unicode(text: str) -> bool:
    return not any("\ud800" <= letter <= "\udfff" for letter in text)
