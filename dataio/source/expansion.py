"""Estimates from a sample how many keys an input gives, where a record can give several."""

import collections
import contextlib
import itertools
from collections.abc import Iterator, Sequence

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.formats.common.columns import has_lists, select_columns
from freqbeam.dataio.formats.common.reader import Amount, Extent, Reader, Unit
from freqbeam.dataio.model.read_spec import Expansion
from freqbeam.dataio.source.batching import to_batches
from freqbeam.dataio.storage.failures import naming_failures

_PLACES = 16  # in the whole input, and at least one in each sampled file
_MOST_ROW_GROUPS = 4
_BYTES_PER_PLACE = 32 << 10


def sample_expansion(readers: Sequence[Reader], extents: Sequence[Extent]) -> Expansion | None:
    """The expansion of a sample of files, or None if no record gives more than one key."""
    if not any(map(_may_expand, readers)):
        return None
    decoded = max(sum(extent.total.decoded for extent in extents), 1)
    keys = histogram_keys = size = 0.0
    for reader, extent in zip(readers, extents, strict=True):
        places = max(1, round(_PLACES * extent.total.decoded / decoded))
        own_keys, own_size = _keys_of_file(reader, extent, places)
        keys += max(sum(own_keys), extent.total.records)
        histogram_keys += max([*own_keys, extent.total.records])
        size += own_size
    return Expansion(keys / decoded, size / decoded, histogram_keys / decoded)


def _may_expand(reader: Reader) -> bool:
    rules = reader.files.rules
    if rules.cutting and reader.spec.has_separate_columns:
        return True
    return not rules.one_key_at_most or has_lists(reader, select_columns(reader))


def expanded(amount: Amount, expansion: Expansion | None) -> Amount:
    """An amount with keys in place of records, and with their bytes if those are more."""
    if expansion is None:
        return amount
    keys = max(amount.records, amount.decoded * expansion.keys)
    return Amount(amount.stored, amount.decoded * max(1, expansion.bytes), keys)


def _keys_of_file(reader: Reader, extent: Extent, places: int) -> tuple[list[float], float]:
    """About how many keys a file gives to each histogram, and the bytes of them all."""
    selection = select_columns(reader)
    if not selection.columns:
        return [], 0
    keys: collections.Counter[int | None] = collections.Counter()
    size = records = decoded = 0
    for part in _parts(extent, places):
        # The job itself reports what is wrong with a record, and reports the first such.
        with contextlib.suppress(InputError), naming_failures(reader.listed.path):
            for found in itertools.islice(reader.read(selection.stored, part), 1):
                for batch in to_batches(reader, selection, (), found):
                    keys[batch.only_column] += len(batch)
                    size += sum(column.nbytes for column in batch.columns)
                records += found.count
                decoded += found.size
    # Columnar files know their rows. The others know their bytes better.
    if extent.unit == Unit.ROW_GROUPS:
        scale = extent.total.records / max(records, 1)
    else:
        scale = extent.total.decoded / max(decoded, 1)
    return [count * scale for count in keys.values()], size * scale


def _parts(extent: Extent, places: int) -> Iterator[range | None]:
    """Small parts from so many places in a file. None is the whole file."""
    size = extent.total.stored
    groups = len(extent.amounts)
    if extent.unit == Unit.ROW_GROUPS:
        places = min(places, groups, _MOST_ROW_GROUPS)
        for place in range(places):
            group = (2 * place + 1) * groups // (2 * places)
            yield range(group, group + 1)
    elif extent.unit is None or size <= places * _BYTES_PER_PLACE:
        yield None
    else:
        for place in range(places):
            start = place * size // places
            yield range(start, start + _BYTES_PER_PLACE)
