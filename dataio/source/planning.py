"""Cuts an input into splits of similar size.

The *load* of some input is the share of a full split that it takes up, by bytes or by records.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

from freqbeam.dataio.formats.common.columns import select_columns
from freqbeam.dataio.formats.common.reader import Amount, Extent, Reader, Unit
from freqbeam.dataio.formats.detection import (
    looks_compact,
    looks_compressed,
    looks_like_text,
    open_reader,
    typed_format,
)
from freqbeam.dataio.keys.value_types import ValueType, common_types
from freqbeam.dataio.model.files import TEXT_FORMATS
from freqbeam.dataio.model.input_file import InputFile
from freqbeam.dataio.model.listed_file import ListedFile
from freqbeam.dataio.model.read_spec import ReadSpec
from freqbeam.dataio.source.expansion import expanded
from freqbeam.dataio.source.pruning import files_to_read
from freqbeam.dataio.source.splits import FilePart, FileSplit
from freqbeam.dataio.storage import is_remote
from freqbeam.dataio.storage.failures import naming_failures
from freqbeam.dataio.storage.threads import in_threads

MAX_FILES = 1000
_FEWEST_SPLITS = 8  # for an input that fills fewer blocks, so that every core has work
_SMALLEST_LOAD = 1 / 32  # below this, a split is not worth what it costs to schedule
_SMALL_FILE = 1 << 20
_GUESSED_EXPANSION = 4
_GUESSED_RECORD_SIZE = 32
_LOCAL_LOOKS_PER_TASK = 100

_Types = Sequence[ValueType | None]
_Found = TypeVar("_Found")


def plan_splits(
    spec: ReadSpec, peers: Sequence[ReadSpec] = (), listing: Sequence[ListedFile] = ()
) -> list[FileSplit]:
    """Splits of similar size that hold every record once. The machine has no say in the plan.

    `peers` are all the inputs, this one too, whose keys will be compared with each other. Without
    a `listing` of the files to read, it makes one.
    """
    listing = listing or files_to_read(spec).files
    large = [listed for listed in listing if may_be_cut(spec, listed)]
    opened = dict(zip(large, _for_each(functools.partial(_measure, spec), large), strict=True))
    widenings = common_types(_all_types(spec, peers, listing, opened), spec.widened(spec.columns))
    extents = {listed: measured.extent for listed, measured in opened.items()}
    return [FileSplit(split.parts, widenings) for split in lay_out(spec, listing, extents)]


def key_types(spec: ReadSpec, peers: Sequence[ReadSpec] = ()) -> list[ValueType | None]:
    """The type in which each key column is spelled. It is None for text, which goes with any."""
    types = _all_types(spec, peers, files_to_read(spec).files, {})
    widest: list[ValueType | None] = [None] * len(spec.columns)
    for _, of_file in types:
        for column, type_ in enumerate(of_file[: len(widest)]):
            if type_ and type_.name != "bytes":
                widest[column] = type_
    for widening in common_types(types, spec.columns):
        widest[widening.column] = widening.to
    return widest


class Measured(NamedTuple):
    """What an open file shows: the columns to read, the key's types, and how much it holds."""

    names: list[str]
    types: _Types
    extent: Extent


def open_listed(spec: ReadSpec, file: InputFile) -> Reader:
    with naming_failures(file.listed.path):
        return open_reader(spec, file)


def _measure(spec: ReadSpec, listed: ListedFile) -> Measured:
    return measure(open_listed(spec, InputFile(listed)))


def measure(reader: Reader) -> Measured:
    names = select_columns(reader).stored
    with naming_failures(reader.listed.path):
        return Measured(names, _types_of(reader), reader.extent(names))


def _types_of(reader: Reader) -> _Types:
    places = select_columns(reader).columns if reader.has_schema else []
    return [reader.value_type(place) if isinstance(place, str) else None for place in places]


def _all_types(
    spec: ReadSpec,
    peers: Sequence[ReadSpec],
    listing: Sequence[ListedFile],
    opened: dict[ListedFile, Measured],
) -> list[tuple[str, _Types]]:
    """The key's types in each typed file of an input and of its peers."""
    types: list[tuple[str, _Types]] = []
    for peer in peers or [spec]:
        if peer == spec:
            types += _key_types(spec, listing, opened)
        else:
            types += _key_types(peer, files_to_read(peer).files, {})
    return types


def _key_types(
    spec: ReadSpec, listing: Sequence[ListedFile], opened: dict[ListedFile, Measured]
) -> list[tuple[str, _Types]]:
    """The key types of each typed file. Names that say text are believed until one turns up."""
    if spec.files.format in TEXT_FORMATS:
        return []

    def types_in(listed: ListedFile) -> _Types:
        if listed in opened:
            return opened[listed].types
        file = InputFile(listed)
        if not listed.size or not typed_format(file):
            return []
        return _types_of(open_listed(spec, file))

    doubtful = [one for one in listing if one in opened or not looks_like_text(one.path)]
    types = dict(zip(doubtful, _for_each(types_in, doubtful), strict=True))
    if spec.agreement.has_schemas or any(types.values()):
        rest = [listed for listed in listing if listed not in types]
        types.update(zip(rest, _for_each(types_in, rest), strict=True))
    return [(listed.path, types[listed]) for listed in listing if listed in types]


def _for_each(
    look: Callable[[ListedFile], _Found], files: Sequence[ListedFile]
) -> Iterator[_Found]:
    """A look at each file, in threads. Local ones go in groups, since a task costs more."""
    size = 1 if any(is_remote(listed.path) for listed in files) else _LOCAL_LOOKS_PER_TASK
    groups = (files[at : at + size] for at in range(0, len(files), size))
    return itertools.chain.from_iterable(in_threads(lambda group: list(map(look, group)), groups))


def may_be_cut(spec: ReadSpec, listed: ListedFile) -> bool:
    """Whether a file is opened to plan its parts. Others are planned by name and size alone."""
    is_small = listed.size <= min(_SMALL_FILE, spec.files.block_size // _GUESSED_EXPANSION)
    return not is_small and not looks_compressed(listed.path)


def _guess_extent(listed: ListedFile) -> Extent:
    decoded = listed.size * (_GUESSED_EXPANSION if looks_compact(listed.path) else 1)
    return Extent([Amount(listed.size, decoded, decoded / _GUESSED_RECORD_SIZE)])


def _load(spec: ReadSpec, amount: Amount) -> float:
    amount = expanded(amount, spec.agreement.expansion)
    return max(amount.decoded / spec.files.block_size, amount.records / spec.files.block_records)


def lay_out(
    spec: ReadSpec, listing: Sequence[ListedFile], extents: dict[ListedFile, Extent]
) -> list[FileSplit]:
    """The splits of these files. A file with no extent is never cut, and its size is guessed."""
    all_extents = [extents.get(listed) or _guess_extent(listed) for listed in listing]
    loads = [_load(spec, extent.total) for extent in all_extents]
    total = sum(max(load, 1 / MAX_FILES) for load in loads)
    target = min(1, max(total / _FEWEST_SPLITS, _SMALLEST_LOAD))
    parts: list[tuple[FilePart, float]] = []
    for listed, extent, load in zip(listing, all_extents, loads, strict=True):
        if extent.unit is None:
            parts.append((FilePart(listed, listed.size), load))
        else:
            parts += _cut(spec, listed, extent, target)
    return list(_pack(parts, target))


def _cut(
    spec: ReadSpec, listed: ListedFile, extent: Extent, target: float
) -> Iterator[tuple[FilePart, float]]:
    """A file in even parts, each with its load."""
    load = _load(spec, extent.total)
    count = math.ceil(load / target - 0.05)  # a little over is better than two halves
    if count <= 1:
        yield FilePart(listed, listed.size), load
    elif extent.unit == Unit.BYTES:
        count = min(count, max(listed.size // extent.least_part, 1))
        edges = (listed.size * index // count for index in range(count + 1))
        for start, stop in itertools.pairwise(edges):
            yield FilePart(listed, stop - start, Unit.BYTES, start, stop), load / count
    else:
        loads = [_load(spec, amount) for amount in extent.amounts]
        for start, stop in _even_runs(loads, count):
            size = Amount.of(extent.amounts[start:stop]).stored
            yield FilePart(listed, size, Unit.ROW_GROUPS, start, stop), sum(loads[start:stop])


def _even_runs(loads: Sequence[float], count: int) -> Iterator[tuple[int, int]]:
    """Up to `count` runs of about equal load. Each item goes to the run that holds its middle."""
    share = sum(loads) / count
    ends = itertools.accumulate(loads)
    runs = [(end - load / 2) // share for load, end in zip(loads, ends, strict=True)]
    starts = [at for at, run in enumerate(runs) if at == 0 or run != runs[at - 1]]
    return itertools.pairwise([*starts, len(loads)])


def _pack(parts: Iterable[tuple[FilePart, float]], target: float) -> Iterator[FileSplit]:
    """Consecutive parts, gathered into splits of about the target's load."""
    packed: list[FilePart] = []
    total = 0.0
    for part, load in parts:
        load = max(load, 1 / MAX_FILES)
        if packed and (total + load > target * 1.05 or len(packed) == MAX_FILES):
            yield FileSplit(tuple(packed))
            packed = []
            total = 0.0
        packed.append(part)
        total += load
    if packed:
        yield FileSplit(tuple(packed))
