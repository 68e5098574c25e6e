"""The types that `typed_keys` gives to the columns of rows."""

from collections.abc import Sequence

import pyarrow as pa

from freqbeam.dataio.formats.input_types import input_type
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.dataio.source.survey import sample_readers


def key_types(sources: Sequence[FileSource], *, with_keys: bool = True) -> dict[str, pa.DataType]:
    """The input's types of the rows' columns, by name. A key that a rule has made is text.

    Args:
      with_keys: whether the rows have the key's columns, beside any group's.
    """
    first = sources[0]
    sample = [reader for source in sources for reader in sample_readers(source.spec)]
    types_keys = with_keys and not first.files.rules.changes_values
    types = {}
    for column, name in enumerate([*first.columns, *first.carried]):
        is_group = column >= len(first.columns)
        type_ = input_type(sample, column) if is_group or types_keys else None
        if type_ is not None:
            types[name] = type_
    return types
