"""Canonical bytes for whole Arrow arrays: the twin of `algorithms.keys.canonical`."""

import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from freqbeam.algorithms.arrays import Bytes, Offsets
from freqbeam.algorithms.errors import InputError
from freqbeam.algorithms.keys.canonical import KeyBuffer, canonical
from freqbeam.dataio.keys.lists import is_lists, rows_of_items
from freqbeam.dataio.model.batch import Kind

_TEXT_TYPES = (pa.string(), pa.large_string(), pa.string_view())
_BINARY_TYPES = (pa.binary(), pa.large_binary(), pa.binary_view())
_WORTH_A_KERNEL = 1000
_FIRST_DAY = np.datetime64("0001-01-01")
_LAST_DAY = np.datetime64("9999-12-31")
_NO_MOMENT = -(2**63)  # NumPy's NaT
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def canonicalise(array: pa.Array | pa.ChunkedArray) -> tuple[pa.Array, Kind]:
    """Each value's canonical bytes, as a binary array or, from a dictionary array, one of those."""
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if not pa.types.is_dictionary(array.type):
        text, kind = _canonical_plain(array)
        if text.type != pa.binary():
            text = text.cast(pa.binary())
        return text, kind
    if array.dictionary.null_count:
        return canonicalise(array.dictionary_decode())
    if len(array.dictionary) > len(array):  # the work must not grow with values that no row uses
        used = array.indices.dictionary_encode()
        array = pa.DictionaryArray.from_arrays(used.indices, array.dictionary.take(used.dictionary))
    values, kind = canonicalise(array.dictionary)
    return pa.DictionaryArray.from_arrays(array.indices, values), kind


def check_extension(name: str, storage: pa.DataType) -> None:
    """Refuses a type whose stored numbers are a code, as a pandas Period's ordinals are."""
    is_known = name.startswith("arrow.") and name != "arrow.opaque"
    if not is_known and storage not in (*_TEXT_TYPES, *_BINARY_TYPES):
        raise not_a_key(name)


def not_a_key(type_: object) -> InputError:
    return InputError(
        f"values of type {type_} cannot be a key: use text, bytes, a number, a date or time, "
        "a field of a struct, as in `key='a.b'`, or the items of a list, as in `key='a[]'`"
    )


def to_key_buffer(columns: Sequence[pa.Array]) -> KeyBuffer:
    """The keys made of these spelled columns. One plain column's bytes are not copied."""
    if len(columns) > 1:
        from freqbeam.algorithms.keys.composite import compose  # which loads LLVM

        return compose([to_key_buffer([column]) for column in columns])
    keys = plain(columns[0])
    data = np.frombuffer(keys.buffers()[2] or b"", np.uint8)
    nulls = keys.is_null().to_numpy(zero_copy_only=False) if keys.null_count else None
    return KeyBuffer(data, value_offsets(keys).astype(np.int64), nulls)


def plain(column: pa.Array) -> pa.Array:
    """The column with a dictionary, if it has one, written out."""
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def canonicalise_each(array: pa.Array, convert: Callable[[Any], Any]) -> pa.Array:
    """The slow way, once for each distinct value: what `convert` makes of it, spelled."""
    encoded = array.dictionary_encode()
    spelled = [canonical(convert(value)) for value in encoded.dictionary.to_pylist()]
    return pa.array(spelled, pa.binary()).take(encoded.indices)


def invalid_text_rows(values: pa.Array) -> list[int]:
    """The rows of a binary array, or of lists of such values, that are not UTF-8."""
    if is_lists(values):
        items = invalid_text_rows(values.flatten())
        return rows_of_items(values)[items].tolist() if items else []
    if is_text(values):
        return []
    return [row for row, value in enumerate(values.to_pylist()) if not is_utf8(value or b"")]


def is_utf8(value: bytes) -> bool:
    return value.decode(errors="ignore").encode() == value


def is_text(values: pa.Array) -> bool:
    """Whether each value of a binary array is UTF-8.

    Arrow is slow to check many short values, so it first gets them all as one. They are sound if
    that is, and none begins inside a character.
    """
    data = value_bytes(values)
    if data.max(initial=0) < 0x80:
        return True
    offsets = value_offsets(values)
    first_bytes = data.take(offsets[:-1] - offsets[0], mode="clip")
    if not np.any(first_bytes & 0xC0 == 0x80):
        buffers = [None, pa.py_buffer(np.array([0, len(data)], np.int64)), pa.py_buffer(data)]
        if _casts_to_text(pa.Array.from_buffers(pa.large_binary(), 1, buffers)):
            return True
    return _casts_to_text(values)  # which ignores any bytes that lie under a null


def _casts_to_text(values: pa.Array) -> bool:
    try:
        values.cast(pa.large_string())
    except pa.ArrowInvalid:
        return False
    return True


def value_offsets(column: pa.Array) -> NDArray[np.signedinteger]:
    """Where each value of a binary or string column starts, and where the last one ends."""
    if not len(column):
        return np.zeros(1, np.int32)
    width = np.int64 if pa.types.is_large_binary(column.type) else np.int32
    count = column.offset + len(column) + 1
    offsets: NDArray[Any] = np.frombuffer(column.buffers()[1], width, count)
    return offsets[column.offset :]


def value_bytes(column: pa.Array) -> NDArray[np.uint8]:
    """The values of a binary or string column, end to end."""
    offsets = value_offsets(column)
    return np.frombuffer(column.buffers()[2] or b"", np.uint8)[offsets[0] : offsets[-1]]


def _canonical_plain(array: pa.Array) -> tuple[pa.Array, Kind]:
    type_ = array.type
    if type_ in _TEXT_TYPES:
        values = array.view(pa.binary()) if type_ == pa.string() else array.cast(pa.binary())
        return values, Kind.TEXT if is_text(values) else Kind.BYTES
    if type_ in _BINARY_TYPES or pa.types.is_fixed_size_binary(type_):
        return array, Kind.BYTES
    if pa.types.is_integer(type_):
        too_large = type_ == pa.uint64() and (pc.max(array).as_py() or 0) >= 2**63
        return _canonical_integers(array), Kind.TEXT if too_large else Kind.INTEGER
    if pa.types.is_null(type_):
        return array, Kind.NULL
    if pa.types.is_boolean(type_):
        return array.cast(pa.string()), Kind.BOOLEAN
    if pa.types.is_floating(type_):
        return _canonical_floats(array), Kind.FLOAT
    if pa.types.is_decimal(type_):
        return _canonical_decimals(array), Kind.TEXT
    if pa.types.is_date(type_) or pa.types.is_timestamp(type_):
        return _canonical_moments(array)
    if pa.types.is_time(type_):
        return _canonical_times(array), Kind.TEXT
    if isinstance(type_, pa.BaseExtensionType):
        return _canonical_extension(array)
    if pa.types.is_run_end_encoded(type_):
        return _canonical_plain(pc.run_end_decode(array))
    raise not_a_key(type_)


def _canonical_extension(array: pa.ExtensionArray) -> tuple[pa.Array, Kind]:
    name = array.type.extension_name
    if name == "arrow.uuid":
        return canonicalise_each(array.storage, lambda raw: uuid.UUID(bytes=raw)), Kind.TEXT
    if name == "arrow.bool8":
        return _canonical_plain(array.storage.cast(pa.bool_()))
    check_extension(name, array.type.storage_type)
    return _canonical_plain(array.storage)


def _canonical_decimals(array: pa.Array) -> pa.Array:
    text = array.cast(pa.string())
    has_exponent = _flags(pc.match_substring(text, "E"))
    return _replace_rows(text, has_exponent, array.filter(has_exponent).to_pylist())


def _canonical_integers(array: pa.Array) -> pa.Array:
    if len(array) < _WORTH_A_KERNEL:
        return array.cast(pa.string())
    from freqbeam.algorithms.keys.digits import decimal_text

    return _with_nulls_of(array, *decimal_text(array.drop_null().to_numpy()))


def _with_nulls_of(array: pa.Array, data: Bytes, offsets: Offsets) -> pa.Array:
    """A binary array like this one, from the text of those of its values that are not null."""
    validity = None
    if array.null_count:
        is_valid = _flags(array.is_valid())
        offsets = offsets[np.append(0, np.cumsum(is_valid))]
        validity = pa.py_buffer(np.packbits(is_valid, bitorder="little"))
    buffers = [validity, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_binary(), len(array), buffers).cast(pa.binary())


def _canonical_times(array: pa.Array) -> pa.Array:
    ticks = array.view(pa.int64() if array.type.bit_width == 64 else pa.int32())
    day = 86_400 * _TICKS_PER_SECOND[array.type.unit]
    if pc.any(pc.or_(pc.less(ticks, 0), pc.greater(ticks, day))).as_py():
        raise InputError("a time of day lies outside 00:00:00 to 24:00:00")
    text = _trim_fractions(array.cast(pa.string()), array.type.unit)
    return pc.if_else(pc.equal(ticks, day), "24:00:00", text)


def _canonical_floats(array: pa.Array) -> pa.Array:
    """A kernel spells the floats of few digits, and Arrow the others."""
    if len(array) < _WORTH_A_KERNEL:
        return _floats_by_arrow(array)
    from freqbeam.algorithms.keys.digits import short_float_text

    with np.errstate(invalid="ignore"):
        values = array.drop_null().to_numpy().astype(np.float64, copy=False)
    text = _with_nulls_of(array, *short_float_text(values))
    is_left = pc.equal(pc.binary_length(text), 0).fill_null(False)
    if not is_left.true_count:
        return text
    if 2 * is_left.true_count > len(array):  # merging would cost more than it spares
        return _floats_by_arrow(array)
    return pc.replace_with_mask(text, is_left, _floats_by_arrow(array.filter(is_left)))


def _floats_by_arrow(array: pa.Array) -> pa.Array:
    with np.errstate(invalid="ignore"):
        values = array.to_numpy(zero_copy_only=False).astype(np.float64) + 0.0
        whole = np.isfinite(values) & (values == np.floor(values))
    nulls = _flags(array.is_null())
    text = pa.array(values, mask=nulls).cast(pa.string())
    # Arrow and Python agree on the digits, but not on when to use an exponent.
    exponents = _flags(pc.match_substring(text, "e")) | ((values != 0) & (abs(values) < 1e-4))
    text = pc.binary_join_element_wise(text, pc.if_else(whole, ".0", ""), "")
    return _replace_rows(text, exponents, values[exponents].tolist())


def _canonical_moments(array: pa.Array) -> tuple[pa.Array, Kind]:
    """A kernel spells dates and timestamps, unless a year lies outside 1 to 9999."""
    if len(array) - array.null_count < _WORTH_A_KERNEL:
        return _moments_by_arrow(array)
    from freqbeam.algorithms.keys import moments

    present = array.drop_null()
    if pa.types.is_date(array.type):
        days = present.cast(pa.date32(), safe=False).view(pa.int32()).to_numpy().astype(np.int64)
        if int(days.min()) in moments.DAYS and int(days.max()) in moments.DAYS:
            return _with_nulls_of(array, *moments.date_text(days)), Kind.DATE
        return _moments_by_arrow(array)
    ticks = present.view(pa.int64()).to_numpy()
    per_second = _TICKS_PER_SECOND[array.type.unit]
    per_day = per_second * moments.SECONDS_PER_DAY
    extremes = int(ticks.min()), int(ticks.max())
    if _NO_MOMENT in extremes or any(tick // per_day not in moments.DAYS for tick in extremes):
        return _moments_by_arrow(array)
    text = moments.timestamp_text(ticks, per_second, in_utc=bool(array.type.tz))
    return _with_nulls_of(array, *text), Kind.TEXT


def _moments_by_arrow(array: pa.Array) -> tuple[pa.Array, Kind]:
    is_date = pa.types.is_date(array.type)
    naive = array.cast(pa.date32() if is_date else pa.timestamp(array.type.unit), safe=False)
    moments = naive.to_numpy(zero_copy_only=False)
    if np.isnat(moments).sum() > array.null_count:
        raise InputError("a timestamp is the least 64-bit integer, which is no moment")
    days = moments.astype("datetime64[D]")
    distant = (days < _FIRST_DAY) | (days > _LAST_DAY)
    text = naive.cast(pa.string())
    if is_date:
        kind = Kind.TEXT if distant.any() else Kind.DATE
        return _replace_rows(text, distant, moments[distant]), kind
    text = _trim_fractions(pc.binary_replace_slice(text, 10, 11, "T"), array.type.unit)
    text = _replace_rows(text, distant, moments[distant])
    if array.type.tz:
        text = pc.binary_join_element_wise(text, b"Z", b"")
    return text, Kind.TEXT


def _trim_fractions(text: pa.Array, unit: str) -> pa.Array:
    return text if unit == "s" else pc.ascii_rtrim(pc.ascii_rtrim(text, "0"), ".")


def _replace_rows(text: pa.Array, rows: NDArray[np.bool_], values: Iterable[object]) -> pa.Array:
    """Replaces the few rows that Arrow spells in its own way with `values`, spelled by Python."""
    text = text.cast(pa.binary())
    if not rows.any():
        return text
    return pc.replace_with_mask(text, rows, pa.array(map(canonical, values), pa.binary()))


def _flags(mask: pa.Array) -> NDArray[np.bool_]:
    return mask.fill_null(False).to_numpy(zero_copy_only=False)
