"""The options that shape a sketch, and how they meet the settings of a stored one."""

import contextlib
import dataclasses
from typing import TYPE_CHECKING, Any

from freqbeam.algorithms.errors import FreqbeamError, MismatchError, OptionError
from freqbeam.algorithms.keys.derivation import Derivation
from freqbeam.algorithms.keys.rules import KeyRules, differing
from freqbeam.algorithms.messages import Message
from freqbeam.algorithms.options import SEED, SWITCH, check_options, number, one_of, option
from freqbeam.algorithms.sketches import (
    DEFAULT_CONFIDENCE,
    DEFAULT_EPSILON,
    DEFAULT_SEED,
    PROTOCOLS,
)
from freqbeam.dataio.model import progress
from freqbeam.dataio.model.files import Files, with_rules, with_spelling
from freqbeam.dataio.model.read_spec import ReadSpec

if TYPE_CHECKING:
    from freqbeam.algorithms.sketches.settings import Settings

SKETCHING = "the sketch"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Accuracy:
    """None stands for the default, or for the value of a stored sketch that must be fitted."""

    epsilon: float | None = option(
        None,
        number("above 0 and at most 0.5", lambda epsilon: 0 < epsilon <= 0.5),
        f"the relative error, at most 0.5 (default: {DEFAULT_EPSILON})",
        metavar="E",
    )
    confidence: float | None = option(
        None,
        number("at least 0.5 and below 1", lambda confidence: 0.5 <= confidence < 1),
        f"the chance that the error is within E (default: {DEFAULT_CONFIDENCE})",
        metavar="P",
    )

    def __post_init__(self) -> None:
        check_options(self)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sketching(Accuracy):
    set: bool = option(False, SWITCH, "sketch the distinct keys, for set overlap")
    protocol: str | None = option(
        None, one_of(*PROTOCOLS), "of set overlap; implies --set (default: auto)"
    )
    seed: int | None = option(None, SEED, f"of the hashes (default: {DEFAULT_SEED})")

    @property
    def chosen(self) -> dict[str, Any]:
        """The settings that were asked for by name."""
        names = "epsilon", "confidence", "seed", "protocol"
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @property
    def settings(self) -> "Settings":
        from freqbeam.algorithms.sketches.settings import Settings

        implied: dict[str, Any] = {"protocol": "auto"} if self.set else {}
        return Settings(**implied | self.chosen)

    def check_fit(self, rules: KeyRules, stored: "Settings", path: str) -> None:
        """Refuses options and key rules that ask for something else than the sketch at `path`."""
        if (self.set or self.protocol) and stored.protocol is None:
            raise OptionError(
                "{path} is an F2 sketch; set overlap needs one made with `set=True`", path=path
            )
        for name, value in self.chosen.items():
            if value != getattr(stored, name):
                raise OptionError(f"`{name}` is {value}, but {path} has {getattr(stored, name)}")
        own = rules.without_expressions()
        has_other_rules = own and own != stored.rules.without_expressions()
        has_other_key = rules.derivation.of_key and rules.derivation != stored.rules.derivation
        if has_other_rules or has_other_key:
            raise MismatchError(
                f"the options and {path} differ in {differing(rules, stored.rules)}"
            )


def keyed_like(files: Files, settings: "Settings") -> Files:
    """The files with a sketch's key columns, rules and expressions, where they have none.

    They take the columns only if they have such columns. An earlier result keeps its own.
    """
    from freqbeam.dataio.source.roll_up import as_roll_up, has_counts
    from freqbeam.dataio.source.survey import survey

    as_read = as_roll_up(ReadSpec(files))[0].files
    rules = as_read.rules
    if not rules and not (as_read.key and settings.rules.except_columns):
        files = with_rules(files, settings.rules)
        rules = settings.rules.as_of_today()
    if settings.rules.derivation and not has_counts(files):
        files = _with_expressions(files, settings.rules.derivation)
    if not files.key and not files.except_columns and settings.key:
        keyed = dataclasses.replace(files, key=settings.key)
        # Lines of text have none. Any other fault shows again when they are read.
        with contextlib.suppress(FreqbeamError):
            if not keyed.rules.derivation.of_key:
                survey(ReadSpec(keyed))
            files = keyed
    if settings.rules.has_old_spelling and not has_counts(files):
        files = _in_old_spelling(files)
        rules = dataclasses.replace(rules, has_old_spelling=True)
    derivation = as_roll_up(ReadSpec(files))[0].files.rules.derivation
    rules = dataclasses.replace(rules, derivation=derivation)
    settings.check_comparable(dataclasses.replace(settings, key=tuple(files.key), rules=rules))
    return files


def _in_old_spelling(files: Files) -> Files:
    from freqbeam.dataio.source.file_source import FileSource

    files = with_spelling(files, old=True)
    if FileSource.open(files).has_two_spellings:
        renewal = "make that sketch again from its input"
        progress.tell([files.rules.old_spelling_note("the stored sketch", renewal)])
    return files


def _with_expressions(files: Files, stored: Derivation) -> Files:
    if not files.define:
        needed = stored.define if stored.where and not files.where else stored.key_definitions
        files = dataclasses.replace(files, define=needed)
    if stored.where and not files.where:
        note = "the input is read under the sketch's `where`, {where}; `where='true'` reads all"
        progress.tell([Message.of(note, where=stored.where)])
        files = dataclasses.replace(files, where=stored.where)
    return files
