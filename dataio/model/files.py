"""What to read, and how to find the key in it."""

import codecs
import dataclasses
import functools
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

from freqbeam.algorithms.cost.sizing import BYTES_PER_BLOCK, RECORDS_PER_BLOCK
from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.keys.derivation import Derivation
from freqbeam.algorithms.keys.rules import DefaultInteger, KeyRules
from freqbeam.algorithms.options import (
    NAMES,
    SWITCH,
    TEXT,
    TEXTS,
    Values,
    check_options,
    integer,
    one_of,
    option,
    options_of,
)
from freqbeam.dataio import storage
from freqbeam.dataio.expressions.expressions import (
    Expressions,
    as_definitions,
    as_predicate,
    parse_expressions,
)
from freqbeam.dataio.model.regex import check_regex
from freqbeam.dataio.values.forms import MARKS

TEXT_FORMATS = ("lines", "csv", "tsv", "jsonl")
FORMATS = (*TEXT_FORMATS, "parquet", "avro", "arrow", "orc")
LINE_COLUMN = "key"
LINE_IN_EXPRESSIONS = "line"  # what a job that has expressions may call a line of text
_LARGEST_RECORD_SIZE = 512 << 20  # a batch must stay within Arrow's 32-bit offsets

PathName = str | os.PathLike[str]


def _rule(name: str) -> Any:
    """A field for the option of this name that `KeyRules` declares."""
    fields = {field.name: field for field in dataclasses.fields(KeyRules)}
    return dataclasses.field(default=fields[name].default, metadata=fields[name].metadata)


def _are_definitions(value: object) -> bool:
    if isinstance(value, Mapping):
        value = [*value.keys(), *value.values()]
    return TEXTS.accepts(value)


_DEFINITIONS = Values("SQL for each name, or texts such as day=ts::date", _are_definitions, "texts")


@dataclasses.dataclass(frozen=True)
class Files:
    """An input that can be read more than once. `docs/input.md` has the rules in full.

    Attributes:
      paths: files, folders or globs; local, or URLs that Beam's FileSystems know.
      key: the columns that make up the key; `a.b` names a nested field, and `a[]` each item of a
        list. With none, text is counted by line, and a file with columns by its only one.
      where: a SQL expression, or several. Only the records for which all are true are read.
      define: further columns, each a SQL expression by its name. See `docs/expressions.md`.
      except_columns: in place of `key`, makes the key of every column but these.
      unit: cuts each value into keys: "lines" or "paragraphs".
      match: a regular expression in RE2's syntax. The key is its first match, or its first group.
      normalize: puts keys in a normal form of Unicode: "nfc" or "nfkc".
      lower: whether to put keys in lower case.
      squeeze: whether to trim white space, and make each run of it one space.
      tokens: cuts each value into keys: "whitespace", "words" or "chars".
      ngrams: each run of this many tokens is a key. `docs/keys.md` has more on these rules.
      weight: a column of non-negative integers that says how often each record counts.
      format: one of `FORMATS`; None detects it for each file.
      encoding: of text with no byte-order mark; None is UTF-8.
      delimiter: between CSV fields; None detects it for each file.
      header: whether CSV columns have names. Without them they are called 1, 2, 3…
      quotes: whether a CSV field may be quoted. If not, `"` is an ordinary character.
      escape: what comes before a quote inside a quoted field: "quote" or "backslash". None
        detects it for each file.
      decimal_mark: of numbers in text, "point" or "comma"; None detects it for each column.
      skip_rows: lines to pass over at the top of each text file; None detects a CSV title.
      skip_malformed: set unreadable records aside, in place of stopping at the first.
      block_size: decoded bytes in one unit of work; 128 MiB by default, more for a huge input.
      max_record_size: the longest record of text or Avro to accept, in bytes.

    Example:
      >>> users = Files("visits.csv", key="user", lower=True)
      >>> with beam.Pipeline(LocalRunner()) as pipeline:
      ...     histogram = pipeline | ExactHistogram.FromFiles(users)
      ...     _ = histogram.rows | beam.Map(lambda batch: print(batch.to_pydict()))
      {'user': ['ada', 'bo'], 'count': [2, 1]}
    """

    paths: Any  # one or several as given, and a tuple of absolute ones from then on
    _: dataclasses.KW_ONLY
    key: Sequence[str] = option(
        (), NAMES, "a key column, or a list's items as in 'tags[]'; repeat for more", metavar="COL"
    )
    where: str | Sequence[str] | None = option(
        None, TEXTS, "read only the records for which this SQL is true", metavar="SQL"
    )
    define: Mapping[str, str] | Sequence[str] = option(
        (), _DEFINITIONS, "add a column, as in day=ts::date; repeat for more", metavar="NAME=SQL"
    )
    except_columns: Sequence[str] = _rule("except_columns")
    unit: str | None = _rule("unit")
    match: str | None = _rule("match")
    normalize: str | None = _rule("normalize")
    lower: bool = _rule("lower")
    squeeze: bool = _rule("squeeze")
    tokens: str | None = _rule("tokens")
    ngrams: int = _rule("ngrams")
    weight: str | None = option(
        None, TEXT, "a column of non-negative integers to add up", metavar="COL"
    )
    format: str | None = option(
        None, one_of(*FORMATS), "detected by default", flag="--input-format"
    )
    encoding: str | None = option(
        None, TEXT, "of text without a byte-order mark (default: UTF-8)", metavar="NAME"
    )
    delimiter: str | None = option(None, TEXT, "of CSV; detected by default", metavar="CHAR")
    header: bool = option(True, SWITCH, "CSV has no header: its columns are 1, 2, ...")
    quotes: bool = option(True, SWITCH, "quotes in CSV or TSV are ordinary characters")
    escape: str | None = option(
        None, one_of("quote", "backslash"), "what escapes a quote in CSV; detected by default"
    )
    decimal_mark: str | None = option(
        None, one_of(*MARKS), "of numbers in text, as in 1.5 or 1,5; detected by default"
    )
    skip_rows: int | None = option(None, integer(0), "lines above the header")
    skip_malformed: bool = option(False, SWITCH, "count and set aside unreadable records")
    block_size: int = option(
        DefaultInteger(BYTES_PER_BLOCK),
        integer(1, kind="size"),
        "input per unit of work, as in 64M",
    )
    max_record_size: int = option(
        DefaultInteger(128 << 20),
        integer(1, _LARGEST_RECORD_SIZE, kind="size"),
        "the longest record accepted",
    )

    _has_old_spelling: ClassVar[bool] = False

    def __post_init__(self) -> None:
        key = (self.key,) if isinstance(self.key, str) else tuple(self.key)
        # The class is frozen, so the checked values go in through its dictionary.
        vars(self).update(paths=_absolute_paths(self.paths), key=key)
        check_options(self)
        vars(self).update(where=as_predicate(self.where), define=as_definitions(self.define))
        vars(self).update(
            except_columns=self.rules.except_columns,
            encoding=None if self.encoding is None else _codec_name(self.encoding),
            delimiter=None if self.delimiter is None else _delimiter(self.delimiter),
        )
        if self.rules.match is not None:
            check_regex(self.rules.match)
        self._check_columns()

    def _check_columns(self) -> None:
        if len(set(self.key)) < len(self.key):
            raise OptionError(f"`key` names a column twice: {', '.join(self.key)}")
        if self.key and self.except_columns:
            raise OptionError("`key` and `except_columns` both choose the key's columns; give one")
        if self.format == "lines" and self.except_columns:
            raise OptionError("`format='lines'` has no columns: leave out `except_columns`")
        has_columns = self.key or self.weight is not None
        if self.format == "lines" and has_columns and not self.has_expressions:
            raise OptionError("`format='lines'` has no columns: leave out `key` and `weight`")

    @functools.cached_property
    def rules(self) -> KeyRules:
        """How a record's value becomes its keys."""
        of_key = self.expressions.definitions_behind(self.key)
        derivation = Derivation(self.predicate, self.definitions, of_key)
        rules = {rule.name: getattr(self, rule.name) for rule in options_of(KeyRules)}
        return KeyRules(**rules, derivation=derivation, has_old_spelling=self._has_old_spelling)

    @property
    def predicate(self) -> str | None:
        """`where`, as one expression."""
        return as_predicate(self.where)

    @property
    def definitions(self) -> tuple[str, ...]:
        """`define`, as `name=SQL` for each column."""
        return tuple(self.define)

    @property
    def has_expressions(self) -> bool:
        return self.where is not None or bool(self.define)

    @property
    def expressions(self) -> Expressions:
        return parse_expressions(self.predicate, self.definitions)

    def stored_columns(self, carried: Iterable[str] = ()) -> list[str]:
        """The input's own columns behind the key, the weight, `where` and these further ones."""
        named = [*self.key, *carried]
        if self.weight is not None:
            named.append(self.weight)
        expressions = self.expressions
        as_stored = [name for name in named if not expressions.definition(name)]
        return list(dict.fromkeys([*as_stored, *expressions.inputs(named)]))

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the key columns in the output."""
        return tuple(self.key) or (LINE_COLUMN,)

    @property
    def block_records(self) -> int:
        """About the most records in a block. Each takes memory, however short it is."""
        return RECORDS_PER_BLOCK * max(self.block_size, BYTES_PER_BLOCK) // BYTES_PER_BLOCK


class _FilesInOldSpelling(Files):
    """Files whose keys are made in version 1 of the spelling, to match keys that were stored."""

    _has_old_spelling = True


def with_spelling(files: Files, *, old: bool) -> Files:
    """The same files, with their keys in version 1 of the spelling or in today's."""
    if files.rules.has_old_spelling == old:
        return files
    values = {field.name: getattr(files, field.name) for field in dataclasses.fields(files)}
    return _FilesInOldSpelling(**values) if old else Files(**values)


def as_files(files: Files | PathName) -> Files:
    """Files as they are, or those of a path, which stands for its lines or its only column."""
    return files if isinstance(files, Files) else Files(files)


def with_larger_blocks(files: Files, factor: float) -> Files:
    """The files with blocks so many times as large, unless the user chose their size."""
    if not isinstance(files.block_size, DefaultInteger):
        return files
    return dataclasses.replace(files, block_size=round(factor * files.block_size))


def with_rules(files: Files, rules: KeyRules) -> Files:
    """The files under other rules. Where they name their key columns, none is left to except."""
    values = {rule.name: getattr(rules, rule.name) for rule in options_of(rules)}
    if files.key:
        values["except_columns"] = ()
    return with_spelling(dataclasses.replace(files, **values), old=rules.has_old_spelling)


def _absolute_paths(paths: PathName | Sequence[PathName]) -> tuple[str, ...]:
    given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not given:
        raise OptionError("no input: give at least one file, folder or glob")
    for path in given:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise OptionError(f"{path!r} is not a path")
    return tuple(storage.absolute(os.fspath(path)) for path in given)


def _codec_name(encoding: str) -> str:
    try:
        "a".encode(encoding)  # refuses codecs that are not for text, such as base64
    except (LookupError, ValueError):
        raise OptionError(f"`encoding` {encoding!r} is unknown; try cp1252 or utf-16-le") from None
    return codecs.lookup(encoding).name.removesuffix("-sig")


def _delimiter(delimiter: str) -> str:
    if delimiter in ("tab", r"\t"):
        return "\t"
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
        raise OptionError(
            f"`delimiter` is one ASCII character other than a quote or line end, not {delimiter!r}"
        )
    return delimiter
