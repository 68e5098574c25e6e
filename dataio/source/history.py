"""Earlier results of `dedup` as a reference, through their stored ids and not their records."""

import dataclasses
import hashlib
import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from freqbeam.algorithms.cost.sizing import RECORDS_PER_BLOCK
from freqbeam.algorithms.encoding import structs
from freqbeam.algorithms.errors import InputChangedError, InputError, MismatchError
from freqbeam.algorithms.keys.rules import differing, rules_of
from freqbeam.dataio import storage
from freqbeam.dataio.discovery.listing import Listing, look_up
from freqbeam.dataio.discovery.result_files import Result
from freqbeam.dataio.formats.common.columns import matching
from freqbeam.dataio.model import progress
from freqbeam.dataio.model.batch import Batch, Kind
from freqbeam.dataio.model.block_source import BlockLimit, Cutting, SizeEstimate
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.model.input_file import InputFile
from freqbeam.dataio.results.manifest import read_summary
from freqbeam.dataio.results.stored_ids import ROLE, StoredIds
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.dataio.source.planning import MAX_FILES, key_types
from freqbeam.dataio.source.survey import Survey
from freqbeam.dataio.storage.failures import naming_failures
from freqbeam.dataio.storage.meter import ReadMeter
from freqbeam.dataio.storage.threads import in_threads

# The first byte of a split says which of the two it reads.
_OF_IDS = b"i"
_OF_RECORDS = b"r"
_PATHS = Sequence[str]


class KeptIds(NamedTuple):
    """The ids of one result. Its files are listed only when the job is planned."""

    folder: str
    run: str
    files: int
    ids: int
    bytes: int


@dataclasses.dataclass(frozen=True)
class History:
    """A block source of stored ids, and of any other files of the same reference.

    Attributes:
      results: those whose ids are read.
      seed: that the ids were hashed with, and that the job must use.
      rest: the part of the reference that is read as records.
    """

    results: tuple[KeptIds, ...]
    seed: int
    columns: Sequence[str]
    rest: FileSource | None
    carried = ()

    @property
    def block_limit(self) -> BlockLimit | None:
        return self.rest.block_limit if self.rest else None

    @property
    def has_short_splits(self) -> bool:
        return self.rest is not None and self.rest.has_short_splits

    @property
    def survey(self) -> Survey:
        own = Survey(
            files=sum(result.files for result in self.results),
            bytes=sum(result.bytes for result in self.results),
            records=sum(result.ids for result in self.results),
            splits=1 + sum(result.ids for result in self.results) // RECORDS_PER_BLOCK,
            columns=tuple(self.columns),
            fingerprint=" ".join(result.run for result in self.results),
        )
        parts = [own, self.rest.survey] if self.rest else [own]
        fingerprints = " ".join(part.fingerprint for part in parts)
        return dataclasses.replace(
            own,
            files=sum(part.files for part in parts),
            bytes=sum(part.bytes for part in parts),
            records=sum(part.records for part in parts),
            splits=sum(part.splits for part in parts),
            fingerprint=hashlib.sha256(fingerprints.encode()).hexdigest(),
        )

    def estimate(self) -> SizeEstimate:
        return SizeEstimate(self.survey.records, self.survey.splits)

    def plan(self) -> Sequence[bytes]:
        splits = [_OF_IDS + structs.pack(paths, _PATHS) for paths in self._id_files_by_block()]
        if self.rest:
            splits += [_OF_RECORDS + split for split in self.rest.plan()]
        return splits

    def _id_files_by_block(self) -> Iterator[list[str]]:
        block: list[str] = []
        filled = 0.0  # the share of a block's ids, or of its files if they are tiny
        for result, paths in zip(self.results, in_threads(_id_files, self.results), strict=True):
            for path in paths:
                block.append(path)
                filled += max(result.ids / result.files / RECORDS_PER_BLOCK, 1 / MAX_FILES)
                if filled >= 1:
                    yield block
                    block = []
                    filled = 0.0
        if block:
            yield block

    def recut(self, split: bytes, cutting: Cutting) -> bytes | None:
        if not self.rest or not split.startswith(_OF_RECORDS):
            return None
        recut = self.rest.recut(split[1:], cutting)
        return recut and _OF_RECORDS + recut

    def read(
        self, split: bytes, *, whole: bool = False, meter: ReadMeter | None = None
    ) -> Iterator[Batch]:
        if self.rest and split.startswith(_OF_RECORDS):
            yield from self.rest.read(split[1:], whole=whole, meter=meter)
            return
        for path in structs.unpack(_PATHS, split[1:]):
            with naming_failures(path):
                listed = look_up(path)
            if listed is None:
                raise InputError(f"{path}: it is gone, yet its result lists it")
            with InputFile(listed, meter).open() as file:
                seed, high, low = StoredIds.from_bytes(file.read(), path)
            if seed != self.seed:
                raise InputError(f"{path} has another seed than its result's summary")
            yield Batch((pa.array(high),), (Kind.NULL,), ids=(high, low))

    def check_unchanged(self, split: bytes) -> None:
        """A file of ids never changes, since its name holds its run."""
        if self.rest and split.startswith(_OF_RECORDS):
            self.rest.check_unchanged(split[1:])

    def stored_bytes(self, split: bytes) -> int:
        if self.rest and split.startswith(_OF_RECORDS):
            return self.rest.stored_bytes(split[1:])
        return 0

    def describe(self, split: bytes) -> str:
        if self.rest and split.startswith(_OF_RECORDS):
            return self.rest.describe(split[1:])
        return structs.unpack(_PATHS, split[1:])[0]


def results_by_path(against: Files) -> dict[str, list[Result]]:
    """The earlier results that each of a reference's paths leads to."""
    return {path: list(one.results_to_read) for path, one in Listing(against.paths).inputs.items()}


def in_old_spelling(inputs: Mapping[str, Sequence[Result]], source: FileSource) -> list[Result]:
    """The results for whose ids a job takes version 1 of the spelling.

    It does so even while their records could stand in. Its own ids then fit the same history,
    which stays of one spelling when those records are moved away.
    """
    results = [
        result for result in _with_ids(inputs).values() if _depends_on_spelling(result, source)
    ]
    old = [result for result in results if result.rules.has_old_spelling]
    newer = [result for result in results if not result.rules.has_old_spelling]
    return old if old and all(map(_has_records, newer)) else []


def _with_ids(inputs: Mapping[str, Sequence[Result]]) -> dict[str, Result]:
    return {
        result.folder: result
        for results in inputs.values()
        for result in results
        if result.is_whole and ROLE in result.summary
    }


def _depends_on_spelling(result: Result, source: FileSource) -> bool:
    """Whether a result has ids that the source's keys match in only one version of the spelling."""
    has_ids = result.summary[ROLE]["count"] > 0
    return has_ids and source.has_two_spellings and result.rules == source.files.rules


def split_off_ids(
    against: Files,
    inputs: Mapping[str, Sequence[Result]],
    source: FileSource,
    seed: int | None,
    *,
    needs_text: bool = False,
) -> tuple[list[Result], Files | None]:
    """The results of a reference whose ids can serve, and the files that are left to read.

    Unless the job has a seed, it takes the one that most of those results have.
    """
    with_ids = _with_ids(inputs)
    if needs_text:
        for result in with_ids.values():
            if not _has_records(result):
                raise MismatchError(
                    "`near` needs the text of {folder}, which has only its ids",
                    folder=result.folder,
                )
        return [], against
    usable = _with_usable_ids(list(with_ids.values()), source, against.key or source.columns, seed)
    usable_folders = {result.folder for result in usable}
    left_to_read: list[str] = []
    for path, results in inputs.items():
        others = [result for result in results if result.folder not in usable_folders]
        if len(others) == len(results):
            left_to_read.append(path)
        else:
            left_to_read += [one for result in others for one in result.as_inputs]
    if not left_to_read:
        return usable, None
    return usable, dataclasses.replace(against, paths=left_to_read)


def _with_usable_ids(
    results: Sequence[Result], source: FileSource, columns: Sequence[str], seed: int | None
) -> list[Result]:
    alike = []
    for result in results:
        _check_same_definitions(result, source)
        if cause := _mismatch(result, source, columns):
            _fall_back_on_records(result, cause)
        else:
            alike.append(result)
    if seed is None and alike:
        seed = statistics.mode(result.summary["seed"] for result in alike)
    for result in alike:
        if result.summary["seed"] != seed:
            _fall_back_on_records(result, "their seeds")
    return [result for result in alike if result.summary["seed"] == seed]


def open_history(results: Sequence[Result], source: FileSource, rest: FileSource | None) -> History:
    """Raises MismatchError unless the source spells its keys as these results did."""
    types = stored_types(source)
    for result in results:
        theirs = result.summary[ROLE]["key_types"]
        if len(theirs) != len(types):
            raise MismatchError(f"{result.folder} has the ids of fewer columns than the reference")
        for name, ours, other in zip(source.columns, types, theirs, strict=True):
            if ours and other and ours != other:
                raise MismatchError(
                    f"the column {name!r} is of type {ours}, and the ids of {result.folder} were "
                    f"made from type {other}; give its records, as {result.folder}/records-*"
                )
    kept = tuple(
        KeptIds(
            result.folder,
            result.summary["run"],
            len(result.names(ROLE)),
            result.summary[ROLE]["count"],
            result.summary[ROLE]["bytes"],
        )
        for result in results
    )
    return History(kept, results[0].summary["seed"], results[0].key_columns, rest)


def stored_types(source: FileSource) -> list[str | None]:
    """The key columns' types as a summary holds them. Equal values of two types have two ids."""
    names: list[str | None] = []
    for key_type in key_types(source.spec, source.peers):
        if key_type is None:
            names.append(None)
        elif key_type.scale:
            names.append(f"{key_type.name}({key_type.scale})")
        else:
            names.append(key_type.name)
    return names


def key_difference(
    summary: Mapping[str, Any], source: FileSource, columns: Sequence[str] = ()
) -> str | None:
    """How a source makes its keys in another way than a result with stored ids did, if it does.

    Args:
      columns: what the result should call the key's columns, if not as the source does.
    """
    if rules_of(summary) != source.files.rules:
        return differing(source.files.rules, rules_of(summary))
    is_whole = source.spec.is_keyed_by_record
    if summary[ROLE]["whole_records"] != is_whole:
        return "whether the key is the whole record"
    if is_whole:  # its columns are whichever the input has
        return None
    return _column_difference(columns or source.columns, summary["key_columns"])


def _check_same_definitions(result: Result, source: FileSource) -> None:
    """A result's records lack those that it took for duplicates, so they are no stand-in here."""
    if result.rules.derivation != source.files.rules.derivation:
        raise MismatchError(
            "this job and {folder} differ in {rules}, so its ids cannot serve; to compare with "
            "just the records that it kept, give {folder}/records-*",
            folder=result.folder,
            rules=differing(source.files.rules, result.rules),
        )


def _mismatch(result: Result, source: FileSource, columns: Sequence[str]) -> str | None:
    """What keeps a result's ids from standing for its records in this job, if anything."""
    if _is_spelled_otherwise(result, source):
        return "the version of the spelling"
    difference = key_difference(result.summary, source, columns)
    return difference or _column_difference(columns, result.key_columns)


def _is_spelled_otherwise(result: Result, source: FileSource) -> bool:
    if result.rules.has_old_spelling == source.files.rules.has_old_spelling:
        return False
    if source.files.unit == "paragraphs" and not _has_records(result):
        return False  # most paragraphs are the same in both, so the ids serve, with a note
    return _depends_on_spelling(result, source)


def _column_difference(ours: Sequence[str], theirs: Sequence[str]) -> str | None:
    pairs = zip(ours, theirs, strict=False)
    if len(ours) == len(theirs) and all(matching(a, [b]) for a, b in pairs):
        return None
    return f"key columns ({', '.join(ours)}; and {', '.join(theirs)})"


def _fall_back_on_records(result: Result, cause: str) -> None:
    differ = f"this job and {result.folder} differ in {cause}"
    if not _has_records(result):
        raise MismatchError(f"{differ}, so its ids cannot serve, and its records are gone")
    progress.tell([f"{differ}, so its records are read in place of its ids"])


def _has_records(result: Result) -> bool:
    return all(in_threads(storage.exists, result.paths()))


def _id_files(result: KeptIds) -> list[str]:
    summary = read_summary(result.folder)
    if summary.get("run") != result.run:
        raise InputChangedError(f"{result.folder} changed while the job ran: it was replaced")
    return [storage.join(result.folder, name) for name in summary["files"].get(ROLE, ())]
