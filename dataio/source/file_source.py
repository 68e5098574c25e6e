"""Files as a block source."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Self

from freqbeam.algorithms.cost.sizing import block_growth
from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.formats.common.reader import Unit
from freqbeam.dataio.model.batch import Batch
from freqbeam.dataio.model.block_source import BlockLimit, Cutting, SizeEstimate
from freqbeam.dataio.model.files import Files, with_larger_blocks
from freqbeam.dataio.model.listed_file import ListedFile
from freqbeam.dataio.model.openings import Openings
from freqbeam.dataio.model.read_spec import Purpose, ReadSpec
from freqbeam.dataio.source import splits
from freqbeam.dataio.source.agreement import united
from freqbeam.dataio.source.planning import plan_splits
from freqbeam.dataio.source.pruning import listing_of, pruned
from freqbeam.dataio.source.reading import read_split
from freqbeam.dataio.source.roll_up import as_roll_up
from freqbeam.dataio.source.splits import FileSplit
from freqbeam.dataio.source.survey import Survey, survey
from freqbeam.dataio.storage.meter import ReadMeter


class _SurveyedFiles:
    """The files that a survey listed. It is pickled empty, so a plan elsewhere lists them anew."""

    def __init__(self, spec: ReadSpec | None = None, listing: Sequence[ListedFile] = ()) -> None:
        self._spec = spec
        self._listing = listing

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _SurveyedFiles, ()

    def of(self, spec: ReadSpec) -> Sequence[ListedFile]:
        """The files, or none if they were listed for another spec."""
        return self._listing if spec == self._spec else ()


@dataclasses.dataclass(frozen=True)
class FileSource:
    """Files that have been surveyed, as a `BlockSource`. Every job reads these.

    Attributes:
      peers: all the inputs, this one too, whose keys are compared. See `comparable`.
      openings: the headers and footers of the files whose parts this process has read.
      surveyed: the files, for a plan that is made in the process of the survey.
    """

    spec: ReadSpec
    survey: Survey
    peers: tuple[ReadSpec, ...] = ()
    openings: Openings = dataclasses.field(default_factory=Openings, compare=False, repr=False)
    surveyed: _SurveyedFiles = dataclasses.field(
        default_factory=_SurveyedFiles, compare=False, repr=False
    )

    @classmethod
    def open(
        cls, files: Files, purpose: Purpose = Purpose.KEYS, carried: Sequence[str] = ()
    ) -> Self:
        """Surveys the files. Raises InputError for the mistakes that a quick look can show."""
        asked = ReadSpec(files, purpose, tuple(carried))
        listing_notes: list[str] = []
        listing = listing_of(asked, listing_notes.append)
        spec, notes = as_roll_up(asked, listing)
        if spec.files.paths != files.paths:
            listing = listing_of(spec, listing_notes.append)
        to_read = pruned(spec, listing.files())
        found = survey(spec, to_read)

        grown = with_larger_blocks(spec.files, block_growth(found.splits))
        fewer = math.ceil(found.splits * files.block_size / grown.block_size)
        spec = dataclasses.replace(spec, files=grown, agreement=found.agreement)
        found = dataclasses.replace(
            found, splits=fewer, notes=(*notes, *listing_notes, *found.notes)
        )
        return cls(spec, found, surveyed=_SurveyedFiles(spec, to_read.files))

    @property
    def files(self) -> Files:
        return self.spec.files

    @property
    def columns(self) -> Sequence[str]:
        return self.survey.columns

    @property
    def carried(self) -> Sequence[str]:
        return self.spec.carried

    @property
    def weight(self) -> str | None:
        return self.files.weight

    @property
    def has_two_spellings(self) -> bool:
        """Whether version 1 of the spelling gives it other keys than today's does."""
        spells_json = bool(self.files.except_columns) and self.spec.agreement.by_line
        return spells_json or self.files.unit == "paragraphs"

    @property
    def block_limit(self) -> BlockLimit:
        # Far enough above what is planned that only a split such as a gzip file is cut.
        return BlockLimit(round(1.2 * self.files.block_records), 2 * self.files.block_size)

    @property
    def has_short_splits(self) -> bool:
        return self.survey.has_short_splits

    def estimate(self) -> SizeEstimate:
        return SizeEstimate(self.survey.records, self.survey.splits)

    def plan(self) -> Sequence[bytes]:
        planned = plan_splits(self.spec, self.peers, self.surveyed.of(self.spec))
        return [split.to_bytes() for split in planned]

    def recut(self, split: bytes, cutting: Cutting) -> bytes | None:
        planned = FileSplit.from_bytes(split)
        if all(part.unit != Unit.BYTES for part in planned.parts):
            return None
        return dataclasses.replace(planned, cutting=cutting).to_bytes()

    def read(
        self, split: bytes, *, whole: bool = False, meter: ReadMeter | None = None
    ) -> Iterator[Batch]:
        planned = FileSplit.from_bytes(split)
        return read_split(self.spec, planned, whole=whole, meter=meter, openings=self.openings)

    def check_unchanged(self, split: bytes) -> None:
        splits.check_unchanged(FileSplit.from_bytes(split))

    def stored_bytes(self, split: bytes) -> int:
        return FileSplit.size_of(split)

    def describe(self, split: bytes) -> str:
        return FileSplit.from_bytes(split).describe()


def comparable(*sources: FileSource) -> list[FileSource]:
    """The sources, made to give equal keys for equal values, as the files of one source do.

    Their typed files share common types, and their whole records are matched by column name.
    """
    if all(source.spec.is_keyed_by_record for source in sources):
        sources = _with_same_record_columns(sources)
    peers = tuple(source.spec for source in sources)
    return [dataclasses.replace(source, peers=peers) for source in sources]


def _with_same_record_columns(sources: Sequence[FileSource]) -> tuple[FileSource, ...]:
    # An empty input has no say.
    agreements = [one.spec.agreement for one in sources if one.spec.agreement.record_columns]
    if len({agreement.by_line for agreement in agreements}) > 1:
        raise InputError(
            "one input holds lines and another columns, so whole records cannot be compared; "
            "name the columns to compare with `key`"
        )
    names = united(agreement.record_columns for agreement in agreements)
    by_line = any(agreement.by_line for agreement in agreements)

    def with_those_columns(source: FileSource) -> FileSource:
        agreement = source.spec.agreement._replace(record_columns=names, by_line=by_line)
        spec = dataclasses.replace(source.spec, agreement=agreement)
        return FileSource(spec, dataclasses.replace(source.survey, columns=spec.columns))

    return tuple(map(with_those_columns, sources))
