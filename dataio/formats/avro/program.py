"""Turns an Avro schema into a short program that walks one record and notes the wanted values."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from freqbeam.dataio.formats.avro.schema import FIXED_SIZES, AvroType, Schema, child_path, is_empty
from freqbeam.dataio.keys.lists import ITEMS, innermost_list
from freqbeam.dataio.model.files import LINE_COLUMN

NO_SLOT = -1
_ARGUMENT = 1  # its place in an instruction


class Op(enum.IntEnum):
    """What an instruction does.

    An instruction is (op, argument, slot, listed). The first three note their value in the slot.

    `listed` marks the values in the list whose items are wanted, and the ITEM that ends each.
    """

    NUMBER = 0  # a zigzag varint
    SIZED = 1  # a length, then that many bytes; with `argument`, the value includes the length
    FIXED = 2  # `argument` bytes
    UNION = 3  # a branch number below `argument`; one JUMP for each branch follows
    JUMP = 4
    BLOCK = 5  # the header of a block of array or map items; after the last, go to `argument`
    ITEM = 6  # the end of an item of the BLOCK at `argument`
    CALL = 7  # walk a record that holds nothing wanted
    RETURN = 8
    NEXT_ITEM = 9  # the values that follow are those of one more item


class Leaf(NamedTuple):
    """One type that a wanted column can take. A union gives a column several."""

    column: str
    schema: AvroType
    is_listed: bool


class Program:
    """The instructions for one schema, and the leaves that their slots stand for.

    `listed` are those of the wanted columns that are items, all of one list. With `with_lengths`,
    the span of a string begins at its length.

    Raises:
      TypeError: a wanted column can hold a record, an array or a map.
    """

    def __init__(
        self,
        schema: Schema,
        wanted: Sequence[str],
        listed: Sequence[str] = (),
        *,
        with_lengths: bool = False,
    ) -> None:
        self._with_lengths = with_lengths
        self.has_list = bool(listed)
        self._listed = listed
        self._list = innermost_list(listed[0]) + ITEMS if listed else ""
        self.leaves: list[Leaf] = []
        self._wanted = wanted
        self._code: list[list[int]] = []
        self._calls: list[tuple[int, AvroType]] = []
        self._walk(schema, "")
        self._emit(Op.RETURN)
        self._link_calls()
        self.code = np.array(self._code, np.int64)

    def _link_calls(self) -> None:
        """Adds the instructions of each record that is called, once, and points its CALLs there."""
        entries: dict[int, int] = {}
        while self._calls:
            call, record = self._calls.pop()
            if id(record) not in entries:
                entries[id(record)] = len(self._code)
                for _, field in record["fields"]:
                    self._walk(field, None)
                self._emit(Op.RETURN)
            self._code[call][_ARGUMENT] = entries[id(record)]

    def _emit(self, op: Op, argument: int = 0, slot: int = NO_SLOT, listed: bool = False) -> int:
        listed = listed or (slot != NO_SLOT and self.leaves[slot].is_listed)
        self._code.append([op, argument, slot, listed])
        return len(self._code) - 1

    def _point_here(self, instruction: int) -> None:
        self._code[instruction][_ARGUMENT] = len(self._code)

    def _walk(self, schema: Schema, path: str | None) -> None:
        """Adds the instructions for one value. `path` is None where nothing can be wanted."""
        if isinstance(schema, list):
            self._walk_union(schema, path)
            return
        kind = schema["type"]
        column = LINE_COLUMN if path == "" and kind != "record" else path
        slot = NO_SLOT
        if column is not None and column in self._wanted and kind != "null":
            slot = self._add_leaf(column, schema)
        if kind == "record":
            self._walk_record(schema, path)
        elif kind in ("array", "map"):
            self._walk_items(schema, column)
        elif kind in ("int", "long", "enum"):
            self._emit(Op.NUMBER, slot=slot)
        elif kind in ("bytes", "string"):
            self._emit(Op.SIZED, self._with_lengths, slot)
        elif kind != "null":
            self._emit(Op.FIXED, FIXED_SIZES.get(kind) or schema["size"], slot)

    def _add_leaf(self, column: str, schema: AvroType) -> int:
        """Gives a wanted value its slot."""
        kind = schema["type"]
        if kind in ("record", "array", "map"):
            hint = f", but its items can, as in `key='{column}[]'`" if kind == "array" else ""
            raise TypeError(f"column {column!r}: an Avro {kind} cannot be a key{hint}")
        self.leaves.append(Leaf(column, schema, column in self._listed))
        return len(self.leaves) - 1

    def _walk_items(self, schema: AvroType, column: str | None) -> None:
        """Adds the loop over an array or a map."""
        items = f"{column}{ITEMS}"
        is_named_array = schema["type"] == "array" and column is not None
        leads_to_list = is_named_array and self._list.startswith(items)
        is_the_list = leads_to_list and items == self._list
        block = self._emit(Op.BLOCK)
        if is_the_list:
            self._emit(Op.NEXT_ITEM)
        if schema["type"] == "map":
            self._emit(Op.SIZED)  # the entry's name
        self._walk(schema["items"], items if leads_to_list else None)
        self._emit(Op.ITEM, block, listed=is_the_list)
        self._point_here(block)

    def _holds_wanted(self, path: str) -> bool:
        return not path or any(name.startswith(f"{path}.") for name in self._wanted)

    def _walk_record(self, record: AvroType, path: str | None) -> None:
        if path is None or not self._holds_wanted(path):
            if not is_empty(record):  # records of such records could take for ever to walk
                self._calls.append((self._emit(Op.CALL), record))
            return
        for name, field in record["fields"]:
            self._walk(field, child_path(path, name))

    def _walk_union(self, branches: list[AvroType], path: str | None) -> None:
        self._emit(Op.UNION, len(branches))
        entries = [self._emit(Op.JUMP) for _ in branches]
        exits = []
        for entry, branch in zip(entries, branches, strict=True):
            self._point_here(entry)
            self._walk(branch, path)
            exits.append(self._emit(Op.JUMP))
        for jump in exits:
            self._point_here(jump)
