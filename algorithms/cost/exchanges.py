"""Which exchange a job should use."""

import math

from freqbeam.algorithms.cost import sizing

_REPLY_BITS = 2
_REPLY_HEADER_BITS = 64
_COUNT_AND_CODE_BITS = 6
# With the longest cells that a repair can leave, a large count and a distant owner.
_MOST_BYTES_PER_SHARED_CELL = 12


def choose_exchange(
    *, records: int, keys: float | None, blocks: int, processes: int, histograms: int = 1
) -> str:
    """The one whose replies are predicted to be smaller, and never a broadcast that may be unsafe.

    Args:
      records: an upper estimate. It alone decides what is safe, since `keys` may be far too low.
      keys: the expected distinct keys, if the user has said.
      processes: each receives its own copy of a broadcast.
    """
    if histograms * records / 2 * _MOST_BYTES_PER_SHARED_CELL > sizing.SHARED_CELLS_LIMIT:
        return "routed"
    entries = min(records, (keys or records) * blocks)
    # Where nothing is known, take it that one record in eight starts a key that recurs elsewhere.
    shared = min(keys or records / 8, records / 2) if blocks > 1 else 0
    cell_bits = sizing.recovery_fingerprint_bits(blocks) + math.log2(max(1, blocks))
    broadcast = shared * (cell_bits + _COUNT_AND_CODE_BITS) * min(processes, blocks)
    replies = blocks * 2 ** sizing.partition_bits_for(max(1, math.ceil(entries)))
    routed = entries * _REPLY_BITS + replies * _REPLY_HEADER_BITS
    return "broadcast" if broadcast <= routed else "routed"
