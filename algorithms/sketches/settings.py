"""What two sketches must agree on before they can be merged or compared."""

import dataclasses
import logging
from typing import Any, Self

from freqbeam.algorithms.errors import FormatError, MismatchError
from freqbeam.algorithms.keys.hashing import check_seed
from freqbeam.algorithms.keys.rules import KeyRules, differing, rules_of
from freqbeam.algorithms.sketches import DEFAULT_CONFIDENCE, DEFAULT_EPSILON, DEFAULT_SEED
from freqbeam.algorithms.sketches.grid import Grid, check_accuracy, grid_for

_IN_EVERY_HEADER = ("epsilon", "confidence", "seed", "protocol", "key")
_NOTES = logging.getLogger("freqbeam.notes")


@dataclasses.dataclass(frozen=True)
class Settings:
    """All that decides a sketch besides its keys.

    Attributes:
      epsilon: the error bound.
      confidence: the chance that the bound holds.
      seed: of the hashes.
      protocol: of a set sketch; None for an F2 sketch.
      key: the key columns; empty for lines or a lone column, None for keys not read from files.
      rules: by which records became keys.
    """

    epsilon: float = DEFAULT_EPSILON
    confidence: float = DEFAULT_CONFIDENCE
    seed: int = DEFAULT_SEED
    protocol: str | None = None
    key: tuple[str, ...] | None = None
    rules: KeyRules = dataclasses.field(default_factory=KeyRules)

    def __post_init__(self) -> None:
        check_accuracy(self.epsilon, self.confidence)
        check_seed(self.seed)
        vars(self).update(epsilon=float(self.epsilon), confidence=float(self.confidence))
        _ = self.grid  # refuses an unknown protocol

    @property
    def grid(self) -> Grid:
        return grid_for(self.epsilon, self.confidence, self.protocol)

    @property
    def kind(self) -> str:
        return "F2" if self.protocol is None else "set"

    def check_comparable(self, other: Self) -> None:
        """Refuses settings that do not fit. Key columns may have other names, as in a join."""
        names = ["epsilon", "confidence", "seed", "protocol" if self.kind == other.kind else "kind"]
        pairs = {name: (getattr(self, name), getattr(other, name)) for name in names}
        if self.key is not None and other.key is not None:
            pairs["number of key columns"] = len(self.key) or 1, len(other.key) or 1
        differences = [f"{name} ({a} and {b})" for name, (a, b) in pairs.items() if a != b]
        if self.rules != other.rules:
            differences.append(differing(self.rules, other.rules))
        if differences:
            raise MismatchError(f"the sketches differ in {', '.join(differences)}")
        for caution in sorted(set(self._cautions) ^ set(other._cautions)):
            _NOTES.warning("one of the sketches was %s", caution)

    @property
    def _cautions(self) -> list[str]:
        return self.rules.cautions(self.key or ())

    def merged(self, other: Self) -> Self:
        """The settings of two sketches' sum. Named key columns must be the same ones."""
        self.check_comparable(other)
        if self.key and other.key and _folded(self.key) != _folded(other.key):
            a = ", ".join(self.key)
            b = ", ".join(other.key)
            raise MismatchError(f"the sketches differ in key columns ({a} and {b})")
        named = max(self, other, key=lambda settings: (settings.key is not None, settings.key))
        older = other if len(other._cautions) > len(self._cautions) else self
        rules = older.rules
        if self.rules.derivation.where != other.rules.derivation.where:  # then none describes both
            derivation = dataclasses.replace(rules.derivation, where=None)
            rules = dataclasses.replace(rules, derivation=derivation)
        return dataclasses.replace(named, rules=rules)

    def to_header(self) -> dict[str, Any]:
        header = {name: getattr(self, name) for name in _IN_EVERY_HEADER}
        header["cells"] = self.grid.width
        return header | self.rules.stored_if_any()

    @classmethod
    def from_header(cls, header: dict[str, Any]) -> Self:
        fields = {name: header[name] for name in _IN_EVERY_HEADER}
        key = fields["key"]
        if key is not None:
            if not isinstance(key, list) or not all(isinstance(name, str) for name in key):
                raise FormatError("its key columns are not a list of names")
            fields["key"] = tuple(key)
        settings = cls(**fields, rules=rules_of(header))
        if header["cells"] != settings.grid.width:
            raise FormatError("its size does not match its epsilon and confidence")
        return settings


def _folded(names: tuple[str, ...]) -> list[str]:
    return [name.strip().casefold() for name in names]
