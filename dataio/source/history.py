"""Earlier results of `dedup` as a reference, through their stored ids and not their records."""

import collections
import dataclasses
import hashlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from freqbeam.algorithms.cost.sizing import RECORDS_PER_BLOCK
from freqbeam.algorithms.encoding import structs
from freqbeam.algorithms.errors import InputChangedError, InputError, MismatchError
from freqbeam.algorithms.keys.rules import differing
from freqbeam.dataio import storage
from freqbeam.dataio.discovery.listing import Listing, look_up
from freqbeam.dataio.discovery.result_files import Result
from freqbeam.dataio.formats.common.columns import matching
from freqbeam.dataio.model import progress
from freqbeam.dataio.model.batch import Batch, Kind
from freqbeam.dataio.model.block_source import BlockLimit, SizeEstimate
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

_OF_IDS, _OF_RECORDS = b"i", b"r"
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
      seed: that the ids were hashed with, and that the job must use.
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
        sizes = ("files", "bytes", "records", "splits")
        totals: dict[str, Any] = {size: sum(getattr(one, size) for one in parts) for size in sizes}
        digest = hashlib.sha256(" ".join(one.fingerprint for one in parts).encode()).hexdigest()
        return dataclasses.replace(own, fingerprint=digest, **totals)

    def estimate(self) -> SizeEstimate:
        return SizeEstimate(self.survey.records, self.survey.splits)

    def plan(self) -> Sequence[bytes]:
        runs: list[list[str]] = []
        load = 1.0
        for result, paths in zip(self.results, in_threads(_id_files, self.results), strict=True):
            for path in paths:
                if load >= 1:
                    runs, load = [*runs, []], 0.0
                runs[-1].append(path)
                load += max(result.ids / result.files / RECORDS_PER_BLOCK, 1 / MAX_FILES)
        others = self.rest.plan() if self.rest else ()
        return [
            *(_OF_IDS + structs.pack(paths, _PATHS) for paths in runs),
            *(_OF_RECORDS + split for split in others),
        ]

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


def split_off_ids(
    against: Files, source: FileSource, seed: int | None
) -> tuple[list[Result], Files | None]:
    """The results of a reference whose ids can serve, and the files that are left to read.

    Unless the job has a seed, it takes the one that most of those results have.
    """
    inputs = {path: one.results_to_read for path, one in Listing(against.paths).inputs.items()}
    with_ids = {
        result.folder: result
        for results in inputs.values()
        for result in results
        if result.is_whole and ROLE in result.summary
    }
    columns = against.key or source.columns
    causes = {folder: _mismatch(one, source, columns) for folder, one in with_ids.items()}
    seeds = collections.Counter(
        one.summary["seed"] for at, one in with_ids.items() if not causes[at]
    )
    if seed is None and seeds:
        ((seed, _),) = seeds.most_common(1)
    usable = {}
    for folder, result in with_ids.items():
        if cause := causes[folder] or (result.summary["seed"] != seed and "their seeds"):
            _fall_back_on_records(result, cause)
        else:
            usable[folder] = result
    paths: list[str] = []
    for path, results in inputs.items():
        others = [result for result in results if result.folder not in usable]
        paths += [path] if others == results else [p for one in others for p in one.as_inputs]
    return list(usable.values()), dataclasses.replace(against, paths=paths) if paths else None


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
    return [
        type_ and (f"{type_.name}({type_.scale})" if type_.scale else type_.name)
        for type_ in key_types(source.spec, source.peers)
    ]


def _mismatch(result: Result, source: FileSource, columns: Sequence[str]) -> str | None:
    """What keeps a result's ids from standing for its records in this job, if anything."""
    if result.rules != source.files.rules:
        return differing(source.files.rules, result.rules)
    pairs = zip(columns, result.key_columns, strict=False)
    is_alike = len(columns) == len(result.key_columns) and all(matching(a, [b]) for a, b in pairs)
    if not is_alike:
        return f"key columns ({', '.join(columns)}; and {', '.join(result.key_columns)})"
    if result.summary[ROLE]["whole_records"] != source.spec.is_keyed_by_record:
        return "whether the key is the whole record"
    return None


def _fall_back_on_records(result: Result, cause: str) -> None:
    differ = f"this job and {result.folder} differ in {cause}"
    if not all(in_threads(storage.exists, result.paths())):
        raise MismatchError(f"{differ}, so its ids cannot serve, and its records are gone")
    progress.tell([f"{differ}, so its records are read in place of its ids"])


def _id_files(result: KeptIds) -> list[str]:
    summary = read_summary(result.folder)
    if summary.get("run") != result.run:
        raise InputChangedError(f"{result.folder} changed while the job ran: it was replaced")
    return [storage.join(result.folder, name) for name in summary["files"].get(ROLE, ())]
