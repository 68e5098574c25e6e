"""The files in which `dedup` keeps the ids of its keys. `docs/formats.md` describes them."""

from typing import NamedTuple

import numpy as np

from freqbeam.algorithms.arrays import Words
from freqbeam.algorithms.encoding import envelope, wire
from freqbeam.algorithms.encoding.packing import PackedSorted

ROLE = "ids"
SUFFIX = ".fqi"


class StoredIds(NamedTuple):
    """Whole ids in ascending order, and the seed that they were hashed with."""

    seed: int
    high: Words
    low: Words

    def to_bytes(self) -> bytes:
        payload = PackedSorted.of(self.high).to_bytes() + self.low.astype("<u8").tobytes()
        return envelope.seal(ROLE, {"seed": self.seed}, payload)

    @classmethod
    def from_bytes(cls, data: bytes, name: str) -> "StoredIds":
        with envelope.unsealed(data, name, ROLE) as sealed:
            cursor = wire.Cursor(sealed.payload)
            high = PackedSorted.read(cursor)
            low = np.frombuffer(cursor.take(8 * len(high)), "<u8").astype(np.uint64)
            cursor.finish()
            return cls(sealed.header["seed"], high.unpack(), low)
