"""How a record's value becomes its keys. Results and sketches record these rules.

A rule either *respells* a value, as `lower` does, or *cuts* keys out of it, as `tokens` does. This
file declares the rules, and `dataio/keys/extraction.py` applies them to whole columns.
"""

import dataclasses
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

from freqbeam.algorithms.errors import FormatError, OptionError
from freqbeam.algorithms.keys.derivation import Derivation
from freqbeam.algorithms.options import (
    NAMES,
    SWITCH,
    TEXT,
    check_options,
    integer,
    one_of,
    option,
    options_of,
)

TOKENS = ("whitespace", "words", "chars")
UNITS = ("lines", "paragraphs")
NORMAL_FORMS: dict[str, Literal["NFC", "NFKC"]] = {"nfc": "NFC", "nfkc": "NFKC"}
_OLD_WORDS = (
    "made when `tokens='words'` still cut words at combining marks, so a word that has one, as in "
    "Hindi or Thai, is counted there in pieces; count that input again to make them agree"
)
_OLD_PARAGRAPHS = (
    "made when `unit='paragraphs'` still kept CRLF inside a paragraph, and cut plain text into "
    "lines, so such paragraphs match none of today's; read that input again to make them agree"
)
_OLD_JSON = (
    "made when `except_columns` still compared JSON as it was written, so keys that came from JSON "
    "match none of today's; read that input again to make them agree"
)
_SPELLING_VERSION = 2  # 1 is what the two notes above describe, and was not recorded
_LONGEST_NGRAM = 10_000
_WORDS_VERSION = 2  # 1 was `\w+` of Python's `re`, and was not recorded


class DefaultInteger(int):
    """A default that can be told from the same number given on purpose."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class KeyRules:
    """The steps from a value to its keys, which apply in this order.

    Attributes:
      except_columns: the key is every column but these, which are kept in sorted order.
      unit: each line or paragraph of a value is a key, unless it is blank. The later rules take
        each for a value of its own.
      match: a regular expression in RE2's syntax. The key is its first match, or that match's
        first group if it has any; a group that takes no part is empty. Other records are dropped.
      normalize: a normal form of Unicode, "nfc" or "nfkc". It applies again after `lower`, since
        some letters combine with a mark only in lower case.
      lower: whether to apply `str.lower()`.
      squeeze: whether to trim white space, and make each run of it one space.
      tokens: "whitespace" cuts as `str.split()` does, "words" into runs of Unicode's word
        characters (UTS #18), and "chars" into code points.
      ngrams: each run of this many tokens within a record is a key. They are joined by a space,
        or by nothing for "chars".
      derivation: the expressions that were applied before any rule. They are no rule themselves.
      has_old_words: whether stored keys were cut into words in the first way, which knew no
        combining marks. They still go together with today's, with a note.
      has_old_spelling: whether paragraphs, and JSON under `except_columns`, are in version 1 of
        the spelling. Stored keys may be, and so are the keys that a job makes to match them.
    """

    except_columns: Sequence[str] = option(
        (), NAMES, "the key is all other columns; repeat for more", flag="--except", metavar="COL"
    )
    unit: str | None = option(None, one_of(*UNITS), "each line or paragraph of a value is a key")
    match: str | None = option(
        None, TEXT, "the key is the first match, or its first group (RE2)", metavar="REGEX"
    )
    normalize: str | None = option(None, one_of(*NORMAL_FORMS), "put keys in a Unicode normal form")
    lower: bool = option(False, SWITCH, "put keys in lower case")
    squeeze: bool = option(False, SWITCH, "trim white space, and make each run of it one space")
    tokens: str | None = option(None, one_of(*TOKENS), "cut each record into keys")
    ngrams: int = option(
        DefaultInteger(1), integer(1, _LONGEST_NGRAM), "runs of N tokens are the keys"
    )
    derivation: Derivation = dataclasses.field(default_factory=Derivation, repr=False)
    has_old_words: bool = dataclasses.field(default=False, compare=False, repr=False)
    has_old_spelling: bool = dataclasses.field(default=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        check_options(self)
        names = self.except_columns
        vars(self).update(  # so that equal rules are equal in JSON too
            except_columns=(names,) if isinstance(names, str) else tuple(sorted(set(names))),
            lower=bool(self.lower),
            squeeze=bool(self.squeeze),
            ngrams=int(self.ngrams),
        )
        if self.ngrams > 1 and self.tokens is None:
            raise OptionError(f"`ngrams` needs `tokens`, one of {', '.join(TOKENS)}")

    def __bool__(self) -> bool:
        """Whether there is any rule at all."""
        return self.changes_values or bool(self.except_columns)

    @property
    def changes_values(self) -> bool:
        """Whether a key can be anything but a value as it was read."""
        return self.respells or self.cutting is not None

    @property
    def respells(self) -> bool:
        """Whether there is a rule that applies to every key column, and to look-ups."""
        return bool(self.normalize or self.lower or self.squeeze)

    @property
    def one_key_at_most(self) -> bool:
        """Whether no record gives more than one key."""
        return self.tokens is None and self.unit is None

    @property
    def cutting(self) -> str | None:
        """The name of a rule that takes a value apart, and so applies to one column only."""
        given = (name for name in ("tokens", "match", "unit") if getattr(self, name) is not None)
        return next(given, None)

    def respell(self, part: bytes | None) -> bytes | None:
        """One column of a key that is looked up, after `normalize`, `lower` and `squeeze`."""
        if part is None:
            return None
        text = self._normalized(part.decode(errors="surrogateescape"))
        if self.lower:
            text = self._normalized(text.lower())
        if self.squeeze:
            text = " ".join(text.split())
        return text.encode(errors="surrogateescape")

    def _normalized(self, text: str) -> str:
        return unicodedata.normalize(NORMAL_FORMS[self.normalize], text) if self.normalize else text

    def as_dict(self) -> dict[str, Any]:
        """The rules that are set, as JSON holds them."""
        rules = {}
        for declared in options_of(self):
            value = getattr(self, declared.name)
            if value != declared.default:
                rules[declared.name] = list(value) if isinstance(value, tuple) else value
        return rules

    def stored(self) -> dict[str, Any]:
        """The fields of a summary or a sketch's header from which `rules_of` reads the rules."""
        fields: dict[str, Any] = {"key_rules": self.as_dict()}
        if self.tokens == "words" and not self.has_old_words:
            fields["words_version"] = _WORDS_VERSION
        if _has_two_spellings(self) and not self.has_old_spelling:
            fields["spelling_version"] = _SPELLING_VERSION
        return fields | self.derivation.stored()

    def stored_if_any(self) -> dict[str, Any]:
        """The same for a file's header, which has no such fields without rules or expressions."""
        return self.stored() if self or self.derivation else {}

    def without_expressions(self) -> "KeyRules":
        return dataclasses.replace(self, derivation=Derivation())

    def as_of_today(self) -> "KeyRules":
        """The same rules, for keys that are made now. Those can still have the old spelling."""
        return dataclasses.replace(self, has_old_words=False)

    def old_spelling_note(self, stored: str, renewal: str) -> str:
        """Tells that a job makes its keys as those in `stored` were made, and how to move on."""
        if self.unit == "paragraphs":
            how = "a paragraph with CRLF differs from the same with LF, and plain text has lines"
        else:
            how = "JSON under `except_columns` is compared as it is written"
        return (
            f"to match {stored}, keys are in version 1 of the spelling, in which {how}; "
            f"to move to version {_SPELLING_VERSION}, {renewal}"
        )

    def cautions(self, key_columns: Sequence[str]) -> list[str]:
        """How stored keys of these columns differ from those that the same rules make today."""
        cautions = []
        if self.has_old_words:
            cautions.append(_OLD_WORDS)
        if self.has_old_spelling and self.unit == "paragraphs":
            cautions.append(_OLD_PARAGRAPHS)
        may_be_json = not key_columns or key_columns[0] == "key"
        if self.has_old_spelling and self.except_columns and may_be_json:
            cautions.append(_OLD_JSON)
        return cautions

    def describe(self) -> str:
        """The rules in words, such as "lower case, then 3-grams of words"."""
        return ", then ".join(self._steps()) or "whole values"

    def _steps(self) -> Iterator[str]:
        yield from self.derivation.key_definitions
        if self.except_columns:
            yield f"every column but {', '.join(map(repr, self.except_columns))}"
        if self.unit:
            yield self.unit
        if self.match is not None:
            yield f"the first match of '{self.match}'"
        if self.normalize:
            yield NORMAL_FORMS[self.normalize]
        if self.lower:
            yield "lower case"
        if self.squeeze:
            yield "squeezed white space"
        if self.tokens:
            names = {"whitespace": "tokens between white space", "chars": "characters"}
            runs = f"{self.ngrams}-grams of " if self.ngrams > 1 else ""
            yield runs + names.get(self.tokens, self.tokens)


def differing(a: KeyRules, b: KeyRules) -> str:
    """Two sets of rules in words, for a message that refuses to mix them."""
    return f"key rules ({a.describe()}; and {b.describe()})"


def rules_of(stored: Mapping[str, Any]) -> KeyRules:
    """The rules in a summary or a sketch's header. Older ones record none, and had none."""
    words = stored.get("words_version")
    if words not in (None, _WORDS_VERSION):
        raise FormatError(f"the words are of version {words!r}, which is damaged or too new")
    spelling = stored.get("spelling_version")
    if spelling not in (None, _SPELLING_VERSION):
        raise FormatError(f"the spelling is of version {spelling!r}, which is damaged or too new")
    try:
        rules = KeyRules(**stored.get("key_rules", {}), has_old_words=False, has_old_spelling=False)
    except (TypeError, OptionError):
        raise FormatError(f"the key rules {stored['key_rules']} are damaged or too new") from None
    return dataclasses.replace(
        rules,
        derivation=Derivation.of(stored),
        has_old_words=rules.tokens == "words" and words is None,
        has_old_spelling=_has_two_spellings(rules) and spelling is None,
    )


def _has_two_spellings(rules: KeyRules) -> bool:
    """Whether version 1 of the spelling gave these rules other keys than version 2 does."""
    return rules.unit == "paragraphs" or bool(rules.except_columns)
