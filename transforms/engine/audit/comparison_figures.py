"""The figure that describes the keys of an exact comparison."""

import dataclasses

from freqbeam.transforms.engine.audit.figures import Sums


@dataclasses.dataclass(frozen=True)
class KeysCompared(Sums):
    """The keys of two inputs by how their counts differ, and the sums of those counts."""

    added: int = 0
    removed: int = 0
    changed: int = 0
    unchanged: int = 0
    before: int = 0
    after: int = 0
