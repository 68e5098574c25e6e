"""A quick look at an input before a job starts: its size, and what its files agree on."""

import dataclasses
import functools
import hashlib
import json
import math
from collections.abc import Sequence

from freqbeam.algorithms.keys.rules import KeyRules
from freqbeam.dataio.formats.common.reader import Amount, Extent, Reader, Unit
from freqbeam.dataio.formats.json.reader import SEARCHED_BYTES
from freqbeam.dataio.keys.value_types import common_types
from freqbeam.dataio.model.block_source import Cutting
from freqbeam.dataio.model.input_file import InputFile
from freqbeam.dataio.model.listed_file import ListedFile
from freqbeam.dataio.model.read_spec import Agreement, Expansion, ReadSpec
from freqbeam.dataio.source.agreement import agree, check_definitions, check_names, check_rules
from freqbeam.dataio.source.expansion import sample_expansion
from freqbeam.dataio.source.planning import Measured, lay_out, may_be_cut, measure, open_listed
from freqbeam.dataio.source.pruning import Pruned, files_to_read
from freqbeam.dataio.source.splits import FileSplit
from freqbeam.dataio.storage.threads import in_threads

_SURVEYED_FILES = 16
_SEARCHED_FILES = 5000  # for a column that those lack, before it is taken for a typing mistake
_ESTIMATE_MARGIN = 1.25

_Sample = dict[ListedFile, Measured]


@dataclasses.dataclass(frozen=True)
class Survey:
    """What a quick look at an input shows.

    Attributes:
      files: how many there are.
      bytes: their stored size.
      records: an estimate of the keys that go into one histogram, which errs high. It is exact for
        a few Parquet files with one key a record.
      splits: about how many `plan_splits` makes.
      columns: the names of the key columns in the output.
      fingerprint: changes when any path, size or modification time does.
      notes: what the user should be told about it.
      rules: by which its records become keys.
      agreement: what it decided for all the files.
      skipped_files: how many more files there are, which `where` rules out unread.
      sampled: the files that it opened.
      has_short_splits: whether one of those is cut into parts shorter than their look ahead.
    """

    files: int
    bytes: int
    records: int
    splits: int
    columns: tuple[str, ...]
    fingerprint: str
    notes: tuple[str, ...] = ()
    rules: KeyRules = dataclasses.field(default_factory=KeyRules)
    agreement: Agreement = dataclasses.field(default_factory=Agreement)
    skipped_files: int = 0
    sampled: tuple[ListedFile, ...] = ()
    has_short_splits: bool = False


def survey(spec: ReadSpec, to_read: Pruned | None = None) -> Survey:
    """Opens a few files, so that most mistakes show before a job starts.

    It lists the input first, unless it is given the files `to_read`.
    """
    notes: list[str] = []
    listing, skipped = to_read or files_to_read(spec, notes.append)
    filled = [listed for listed in listing if listed.size]
    chosen = _spread(filled, _SURVEYED_FILES)
    spec, readers = _agree(spec, chosen, filled)
    sample = dict(zip(chosen, in_threads(measure, readers), strict=True))
    extents = [measured.extent for measured in sample.values()]

    is_all = len(chosen) == len(filled)
    is_searched = is_all and all(extent.total.decoded <= SEARCHED_BYTES for extent in extents)
    notes += check_names(spec, readers, is_all=is_searched)
    notes += check_rules(spec)
    notes += check_definitions(spec)
    notes += [reader.caution for reader in readers if reader.caution][:1]

    expansion = sample_expansion(readers, extents)
    spec = dataclasses.replace(spec, agreement=spec.agreement._replace(expansion=expansion))
    columns = _output_columns(spec, sample)
    types = [(listed.path, measured.types) for listed, measured in sample.items()]
    common_types(types, spec.widened(columns))  # it raises if there are none

    size = sum(listed.size for listed in listing)
    splits = _likely_splits(spec, listing, sample)
    return Survey(
        files=len(listing),
        bytes=size,
        records=_estimate_keys(extents, expansion, size, is_all=is_all),
        splits=len(splits),
        columns=columns,
        fingerprint=_fingerprint(listing),
        notes=tuple(notes),
        rules=spec.files.rules,
        agreement=spec.agreement,
        skipped_files=skipped,
        sampled=tuple(chosen),
        has_short_splits=_has_short_part(splits, sample),
    )


def _output_columns(spec: ReadSpec, sample: _Sample) -> tuple[str, ...]:
    """The key columns. A file's only column, counted for want of a key, gives its own name."""
    if not spec.files.key and not spec.is_keyed_by_record:
        for measured in sample.values():
            if measured.names:
                return (measured.names[0],)
    return spec.columns


def _estimate_keys(
    extents: Sequence[Extent], expansion: Expansion | None, size: int, *, is_all: bool
) -> int:
    """The keys in an input of `size` bytes, of which some files, or all, have these extents."""
    sampled = Amount.of(extent.total for extent in extents)
    keys = sampled.records
    if expansion:
        keys = max(keys, sampled.decoded * expansion.histogram_keys)
    if is_all and not expansion and all(extent.exact for extent in extents):
        return math.ceil(keys)
    scale = size / max(sampled.stored, 1)
    return math.ceil(keys * (scale * _ESTIMATE_MARGIN))


def _likely_splits(
    spec: ReadSpec, listing: Sequence[ListedFile], sample: _Sample
) -> list[FileSplit]:
    sampled = Amount.of(measured.extent.total for measured in sample.values())
    extents = {
        listed: sample[listed].extent if listed in sample else _scaled(sampled, listed)
        for listed in listing
        if may_be_cut(spec, listed)
    }
    return lay_out(spec, listing, extents)


def _has_short_part(splits: Sequence[FileSplit], sample: _Sample) -> bool:
    cut = (part for split in splits for part in split.parts if part.unit and part.listed in sample)
    return any(part.size < sample[part.listed].extent.look_ahead for part in cut)


def _fingerprint(listing: Sequence[ListedFile]) -> str:
    facts = [(one.path, one.size, one.modified_ns, one.is_result) for one in sorted(listing)]
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()


def sample_readers(spec: ReadSpec) -> list[Reader]:
    """Readers of the files that a survey opens."""
    chosen = _spread([one for one in files_to_read(spec).files if one.size], _SURVEYED_FILES)
    return list(in_threads(functools.partial(open_listed, spec), map(InputFile, chosen)))


def _agree(
    spec: ReadSpec, chosen: Sequence[ListedFile], listing: Sequence[ListedFile]
) -> tuple[ReadSpec, list[Reader]]:
    """The spec with what the files agree on, and the chosen ones opened with that in mind."""
    files = list(map(InputFile, chosen))
    sample = list(in_threads(functools.partial(open_listed, spec), files))
    searched = _spread(listing, _SEARCHED_FILES) if len(listing) > len(chosen) else []
    others = in_threads(lambda listed: open_listed(spec, InputFile(listed)), searched)
    spec = dataclasses.replace(spec, agreement=agree(spec, sample, others))
    guessing = dataclasses.replace(spec, cutting=Cutting.GUESSED)  # good enough for an estimate
    return spec, list(in_threads(functools.partial(open_listed, guessing), files))


def _spread(listing: Sequence[ListedFile], count: int) -> list[ListedFile]:
    """So many files from all over the input, the largest among them, in input order."""
    if len(listing) <= count:
        return list(listing)
    steps = count - 2
    chosen = {step * (len(listing) - 1) // steps for step in range(steps + 1)}
    chosen.add(max(range(len(listing)), key=lambda at: listing[at].size))
    return [listing[at] for at in sorted(chosen)]


def _scaled(sampled: Amount, listed: ListedFile) -> Extent:
    """The extent of a file that is like those sampled."""
    scale = listed.size / sampled.stored
    amount = Amount(listed.size, sampled.decoded * scale, sampled.records * scale)
    return Extent([amount], Unit.BYTES)
