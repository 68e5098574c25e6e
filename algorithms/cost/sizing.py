"""The sizes that follow from an input's own. `plan` shares them, so this imports no kernel."""

import math

RECORDS_PER_BLOCK = 2_000_000
BYTES_PER_BLOCK = 128 << 20
# A partition this size sorts in a few tens of megabytes, and is one stored file.
ENTRIES_PER_PARTITION = 2**20
RECOVERY_SECTIONS = 5

# What a job may put in side inputs, 256 MB in all. Every runner that we know of can take that.
SHARED_CELLS_LIMIT = 192_000_000
FINDINGS_LIMIT = 64_000_000

# Every block sends a partial to every partition, so both grow once there are many of them.
# The re-read holds a block's keys, and larger blocks would take a thread past a gigabyte.
_MANY_BLOCKS = 4000
_MOST_BLOCK_GROWTH = 2
_MANY_PARTITIONS = 64
_MOST_PARTITION_GROWTH = 8
_NON_ZEROS_PER_TABLE = 1000

# Kept keys are shuffled once and held up to three times, which must cost well under a read.
_BYTES_PER_KEPT_BYTE = 16
MOST_KEPT_BYTES_PER_BLOCK = 4 << 20
_MOST_KEPT_BYTES_PER_SPLIT = 64 << 20  # a split is one element


def room_for_kept_keys(split_bytes: int, already_kept: int = 0) -> int:
    """How many bytes of distinct keys a block may keep, to spare its split a second read."""
    for_split = min(split_bytes // _BYTES_PER_KEPT_BYTE, _MOST_KEPT_BYTES_PER_SPLIT)
    return min(for_split - already_kept, MOST_KEPT_BYTES_PER_BLOCK)


def block_growth(blocks: float) -> float:
    """How much larger blocks should be, for an input that fills this many of the usual size."""
    return min(_MOST_BLOCK_GROWTH, max(1, math.sqrt(blocks / _MANY_BLOCKS)))


def partition_bits_for(entries: int) -> int:
    growth = math.sqrt(max(1, entries / ENTRIES_PER_PARTITION / _MANY_PARTITIONS))
    size = ENTRIES_PER_PARTITION * min(_MOST_PARTITION_GROWTH, growth)
    return (math.ceil(entries / size) - 1).bit_length()


def recovery_fingerprint_bits(blocks: int) -> float:
    """The fingerprint bits at which two passes send least.

    A further bit costs a bit for each entry, and halves the recovery table that every block sends.
    """
    return math.log2(max(1, blocks)) + 7


def colliding_keys(occupied: float, cells: float) -> float:
    """How many keys share their cell, if this many of the cells are occupied."""
    keys_per_cell = -math.log1p(-min(occupied / cells, 0.99))
    return cells * keys_per_cell * -math.expm1(-keys_per_cell)


def recovery_table_bits(colliding: float, partition_bits: int) -> int:
    """The top bits of an id that name its recovery table.

    Tiny ones waste slots and fail often, so one spans partitions until it is worth having.
    """
    return min(partition_bits, int(colliding // _NON_ZEROS_PER_TABLE).bit_length())


def recovery_slots(colliding: float, tables: int) -> int:
    """A size at which all the recovery tables peel, in all but about one job in 500.

    Peeling five sections takes 1.43 slots an id. The margins come from a simulation.
    """
    deviations = math.sqrt(3.1**2 + 2 * math.log(tables))
    most = colliding + deviations * math.sqrt(2 * colliding)  # colliding keys come in pairs
    return RECOVERY_SECTIONS * round((1.45 * most + 15) / RECOVERY_SECTIONS)


def prefix_width(ids: int, strangers: float) -> int:
    """The bits to keep of some ids, so that any of the strangers matches with chance 1 in 64."""
    return min(64, ids.bit_length() + int(strangers + 1).bit_length() + 5)
