"""Canonical bytes for values of any type, for the jobs that compare whole records.

A nested value is written much as JSON is, with every scalar in quotes: `{"tags":["a",null]}`.
Fields come in the order of their names and null ones are left out, so that a record stays the
same when a later file gives a struct one more field.
"""

import operator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freqbeam.dataio.keys.lists import as_lists, offsets_of
from freqbeam.dataio.keys.spelling import canonicalise, plain
from freqbeam.dataio.model.batch import Kind

_SPELLED_TYPES = ("arrow.uuid", "arrow.bool8")
_ZEROS_TO_NANOSECONDS = {"s": b"000000000", "ms": b"000000", "us": b"000", "ns": b""}


def canonicalise_any(array: pa.Array) -> tuple[pa.Array, Kind]:
    """Each value's canonical bytes, also for the types that `canonicalise` refuses."""
    type_ = array.type
    if isinstance(type_, pa.BaseExtensionType) and type_.extension_name not in _SPELLED_TYPES:
        return canonicalise_any(array.storage)
    if pa.types.is_run_end_encoded(type_):
        return canonicalise_any(pc.run_end_decode(array))
    if pa.types.is_dictionary(type_):
        values, kind = canonicalise_any(array.dictionary)
        return plain(values).take(array.indices), kind
    if is_nested(type_):
        return canonicalise(_nested(array).view(pa.string()))
    if pa.types.is_duration(type_):
        ticks, _ = canonicalise(array.view(pa.int64()))
        scaled = joined(ticks, _ZEROS_TO_NANOSECONDS[type_.unit] + b"ns")
        return pc.if_else(pc.equal(ticks, b"0"), b"0ns", scaled), Kind.TEXT
    if pa.types.is_interval(type_):
        stored = pa.binary(type_.byte_width)
        raw = pa.Array.from_buffers(stored, len(array), array.buffers(), offset=array.offset)
        return canonicalise(raw)
    return canonicalise(array)


def is_nested(type_: pa.DataType) -> bool:
    return pa.types.is_nested(getattr(type_, "storage_type", type_))


def _nested(array: pa.Array) -> pa.Array:
    array = getattr(array, "storage", array)
    if pa.types.is_union(array.type):
        return _union(array)
    written = _struct(array) if pa.types.is_struct(array.type) else _list(array)
    return pc.if_else(array.is_valid(), written, None) if array.null_count else written


def _member(array: pa.Array) -> pa.Array:
    """Values as they stand inside another. Null stays null."""
    array = plain(array)
    if pa.types.is_run_end_encoded(array.type):
        array = pc.run_end_decode(array)
    values, _ = canonicalise_any(array)
    if is_nested(array.type):
        return values
    if pa.types.is_floating(array.type) or pa.types.is_decimal(array.type):
        values = without_trailing_zeros(values)
    return quoted(values)


def without_trailing_zeros(numbers: pa.Array) -> pa.Array:
    """1, 1.0 and 1.00 are one number, whichever type each file chose."""
    return pc.replace_substring_regex(numbers, r"\.0*$|(\.\d*[1-9])0*$", r"\1")


def quoted(values: pa.Array) -> pa.Array:
    escaped = pc.replace_substring(pc.replace_substring(values, "\\", "\\\\"), '"', '\\"')
    return joined(b'"', escaped, b'"')


def _struct(array: pa.StructArray) -> pa.Array:
    names = [field.name for field in array.type]
    labels = quoted(pa.array(names, pa.binary())).to_pylist()
    fields = sorted(zip(labels, array.flatten(), strict=True), key=operator.itemgetter(0))
    members = [pa.repeat(pa.scalar(b""), len(array))]
    for label, field in fields:
        member = joined(b"," + label + b":", _member(field))
        # Only its place tells a field from another of the same name.
        if_null = b",null" if labels.count(label) > 1 else b""
        members.append(member.fill_null(if_null))
    without_first_comma = pc.binary_replace_slice(joined(*members), 0, 1, "")
    return joined(b"{", without_first_comma, b"}")


def _list(array: pa.Array) -> pa.Array:
    if pa.types.is_map(array.type):
        entry = pa.struct([array.type.key_field, array.type.item_field])
        array = array.view(pa.list_(pa.field("entries", entry, nullable=False)))
    items = _member(array.flatten()).fill_null(b"null")
    return joined(b"[", pc.binary_join(as_lists(offsets_of(array), items), b","), b"]")


def _union(array: pa.UnionArray) -> pa.Array:
    array = array.take(np.arange(len(array)))  # a slice's codes and offsets are not sliced
    written = pa.nulls(len(array), pa.binary())
    if not len(array):
        return written
    for index, code in enumerate(array.type.type_codes):
        chosen = pc.equal(array.type_codes, code)
        branch = joined(b"%d:" % code, _member(array.field(index)))
        if array.type.mode == "dense":
            branch = branch.take(pc.if_else(chosen, array.offsets, None))
        written = pc.if_else(chosen, branch, written)
    return written


def joined(*parts: pa.Array | bytes) -> pa.Array:
    """For each row, the parts end to end. It is null if any of them is."""
    return pc.binary_join_element_wise(*parts, b"")
