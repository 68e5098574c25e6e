"""What a reader is told besides its file: the options, the purpose, and what a survey found."""

import dataclasses
import enum
from collections.abc import Sequence
from typing import NamedTuple

from freqbeam.algorithms.keys.rules import KeyRules
from freqbeam.dataio.expressions.expressions import Expressions, parse_expressions
from freqbeam.dataio.model.block_source import Cutting
from freqbeam.dataio.model.files import LINE_COLUMN, Files


class Purpose(enum.Enum):
    """What a job reads an input for."""

    KEYS = enum.auto()
    # Keys are only looked for, so how often each occurs does not matter.
    REFERENCE = enum.auto()
    # A reference in which each key column gives keys of its own, and all those go into one pool.
    POOLED_REFERENCE = enum.auto()
    # Each key column is counted on its own, as if it were the only one.
    EACH_COLUMN = enum.auto()
    # Records are given back. Blocks are sized by them, and with no key columns each is its own key.
    RECORDS = enum.auto()


class Expansion(NamedTuple):
    """What comes of each decoded byte of an input.

    Attributes:
      keys: how many keys.
      bytes: how many bytes of keys.
      histogram_keys: how many of the keys go into the largest histogram, if there are several.
    """

    keys: float
    bytes: float
    histogram_keys: float


class Agreement(NamedTuple):
    """What a survey decided for all the files of an input, and no one file can tell.

    Attributes:
      record_columns: the key columns, where the key is the whole record.
      by_line: whether such a key is a line of text, and not a row of columns.
      neighbours: the key columns that some file has, and the other columns of such files. A file
        may lack only those, since any other name could be a typing mistake.
      backslashes: whether a CSV file was seen to escape quotes with a backslash.
      has_schemas: whether a file of a typed format was seen.
      has_json: whether a file of JSON records was seen.
      expansion: from a sample, where a record can give several keys.
    """

    record_columns: tuple[str, ...] = ()
    by_line: bool = False
    neighbours: frozenset[str] = frozenset()
    backslashes: bool = False
    has_schemas: bool = False
    has_json: bool = False
    expansion: Expansion | None = None


class Applied(NamedTuple):
    """The expressions that the rows of an earlier result have already been through."""

    folder: str
    where: str | None
    definitions: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class ReadSpec:
    """How every file of one input is to be read.

    Attributes:
      files: the user's options.
      purpose: the job's.
      carried: columns that are read beside the key, and that no key rule touches.
      ruled_folders: the earlier results among the paths, whose keys the rules have already made.
      applied: the same for expressions.
      is_matched: whether it is a reference whose records a match may name.
      agreement: from the survey, and empty while that is still being made.
      cutting: that of the split which is being read.
    """

    files: Files
    purpose: Purpose = Purpose.KEYS
    carried: tuple[str, ...] = ()
    ruled_folders: frozenset[str] = frozenset()
    applied: tuple[Applied, ...] = ()
    is_matched: bool = False
    agreement: Agreement = dataclasses.field(default_factory=Agreement)
    cutting: Cutting = Cutting.TRUSTED

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the key columns in the output."""
        return tuple(self.files.key) or self.agreement.record_columns or (LINE_COLUMN,)

    def widened(self, columns: Sequence[str]) -> tuple[str, ...]:
        """The columns that need one type in all files: these key columns, and any groups."""
        if self.tells_provenance:
            return tuple(columns)
        return (*columns, *self.carried)

    @property
    def wants_whole_records(self) -> bool:
        return self.purpose is Purpose.RECORDS

    @property
    def tells_provenance(self) -> bool:
        """Whether each batch says where its records are, and so holds those of one file only."""
        return self.wants_whole_records or self.is_matched

    @property
    def spells_nested(self) -> bool:
        """Whether a whole list or struct can be a key. It can where keys are only compared."""
        return self.is_keyed_by_record or self.wants_whole_records or self.is_reference

    @property
    def is_reference(self) -> bool:
        return self.purpose in (Purpose.REFERENCE, Purpose.POOLED_REFERENCE)

    @property
    def pools_columns(self) -> bool:
        return self.purpose is Purpose.POOLED_REFERENCE

    @property
    def is_keyed_by_record(self) -> bool:
        """Whether the key is the whole record, less any columns that are excepted."""
        if self.files.key:
            return False
        return self.wants_whole_records or bool(self.files.except_columns)

    @property
    def has_separate_columns(self) -> bool:
        """Whether there are several key columns, each counted on its own."""
        return self.purpose is Purpose.EACH_COLUMN and len(self.files.key) > 1

    @property
    def joins_columns(self) -> bool:
        """Whether the key columns make one key together, rather than keys of their own."""
        return not self.pools_columns and not self.has_separate_columns

    def rules_for(self, path: str) -> KeyRules:
        """The rules that are still to be applied to one file."""
        folder = path.rpartition("/")[0]
        return KeyRules() if folder in self.ruled_folders else self.files.rules

    def expressions_for(self, path: str) -> Expressions:
        """The expressions that are still to be applied to one file."""
        folder = path.rpartition("/")[0]
        done = next((one for one in self.applied if one.folder == folder), None)
        if done is None:
            return self.files.expressions
        where = None if self.files.predicate == done.where else self.files.predicate
        rest = tuple(one for one in self.files.definitions if one not in done.definitions)
        return parse_expressions(where, rest)
