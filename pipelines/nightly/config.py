"""The nightly job's TOML file, as the options of the jobs that a night runs.

Its plain keys are those of `Schedule` and the options of `count`, and `[dedup]` has those of
`dedup`. So a new option of either job needs nothing here, unless a night has to set it itself.
"""

import contextlib
import dataclasses
import datetime
import functools
import math
import os
import tomllib
import zoneinfo
from collections.abc import Iterator, Sequence
from typing import Any, Self

from freqbeam.algorithms.errors import FreqbeamError, OptionError
from freqbeam.algorithms.messages import NamedOption, Part
from freqbeam.algorithms.options import (
    INPUTS,
    PATH,
    SWITCH,
    TEXT,
    TEXTS,
    all_options_of,
    from_options,
    integer,
    number,
    option,
    options_of,
)
from freqbeam.algorithms.sketches import DEFAULT_SEED
from freqbeam.algorithms.sketches.settings import Settings
from freqbeam.dataio import storage
from freqbeam.dataio.model import progress
from freqbeam.dataio.model.files import Files
from freqbeam.pipelines.jobs.count import CountOptions
from freqbeam.pipelines.jobs.dedup import DedupOptions
from freqbeam.pipelines.jobs.sketching import Sketching
from freqbeam.pipelines.nightly.daily_path import A_DAY, DailyPath
from freqbeam.pipelines.nightly.days import GROUPS_FOLDER
from freqbeam.pipelines.nightly.job_settings import (
    ANY_DAY,
    METHOD,
    READING,
    Given,
    JobSettings,
    inherited_by_dedup,
    names_of,
    only,
    without,
)
from freqbeam.pipelines.nightly.toml_table import TomlTable, by_keyword, spell_in
from freqbeam.pipelines.nightly.trend import EXPECT_UNIQUE

_MOST_DAYS = 100_000  # keeps every date within the calendar
_THRESHOLD = number("a number above 0", lambda change: 0 < change < math.inf)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Schedule:
    """The plain keys that are no options of `count`."""

    input: Sequence[str] = option((), INPUTS, "a path with {date} in it, or a list of them")
    output: str = option("", PATH, "each day's result folder, with {date} in it")
    timezone: str = option("UTC", TEXT, "where yesterday is reckoned")
    window_days: int = option(7, integer(1, _MOST_DAYS), "the length of the window")
    lookback_days: int = option(0, integer(0, _MOST_DAYS), "earlier days to bring up to date")
    rolling_exact: bool = option(False, SWITCH, "count the window's distinct keys")
    beam_flags: Sequence[str] = option((), TEXTS, "where the jobs run")


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Alert:
    """The TOML table `[alert]`."""

    records: float | None = option(None, _THRESHOLD, "the largest normal change in records")
    distinct: float | None = option(None, _THRESHOLD, "the same in distinct keys")
    f2: float | None = option(None, _THRESHOLD, "the same in F2")
    l2_distance: float | None = option(None, _THRESHOLD, "the same in the counts, by L2 distance")
    empty: bool = option(True, SWITCH, "whether a day with no records alerts")


_ACCURACY = {"epsilon", "confidence"}
_SET_BY_THE_NIGHT = {"output", "overwrite", "each", "against", "against_key", "keep_ids"}

_PLAIN_KEYS = by_keyword(
    [
        *options_of(Schedule),
        *(one for one in all_options_of(CountOptions) if one.name not in _SET_BY_THE_NIGHT),
        *(one for one in options_of(Sketching) if one.name in _ACCURACY),
    ]
)
_READING_KEYS = {one.name: one for one in options_of(Files) if one.name in READING}
_ALERT_KEYS = by_keyword(options_of(_Alert))
_DEDUP_KEYS = by_keyword(
    one
    for one in all_options_of(DedupOptions)
    if one.name == "output" or one.name not in _SET_BY_THE_NIGHT | METHOD
)


@dataclasses.dataclass(frozen=True)
class NightlyConfig:
    """The file's TOML tables, which `docs/nightly.md` explains, and the folder that it is in."""

    folder: str
    plain: TomlTable
    reading: TomlTable
    alert: TomlTable
    dedup: TomlTable | None

    @classmethod
    def load(cls, path: str) -> Self:
        try:
            parsed = tomllib.loads(storage.read_bytes(path).decode("utf-8-sig"))
            config = cls._of(parsed, os.path.dirname(storage.absolute(path)))
            config._check()
        except OSError as error:
            cause = error.strerror or error
            raise OptionError("cannot read {path}: {cause}", path=path, cause=cause) from error
        except ValueError as error:  # ours, TOML's and UTF-8's
            raise OptionError("{path}: {cause}", path=path, cause=error) from error
        return config

    @classmethod
    def _of(cls, parsed: dict[str, Any], folder: str) -> Self:
        reading = TomlTable.read("reading", _READING_KEYS, parsed.pop("reading", {}))
        alert = TomlTable.read("alert", _ALERT_KEYS, parsed.pop("alert", {}))
        dedup = None
        if "dedup" in parsed:
            dedup = TomlTable.read("dedup", _DEDUP_KEYS, parsed.pop("dedup"))
            dedup.require("output")
        plain = TomlTable.read("", _PLAIN_KEYS, parsed)
        plain.require("input", "output")
        return cls(folder, plain, reading, alert, dedup)

    @property
    def schedule(self) -> Schedule:
        return from_options(Schedule, self.plain.values)

    @property
    def thresholds(self) -> dict[str, float]:
        """What raises an alert: `[alert]`, and `expect_unique`."""
        return dict(self.alert.values) | only(self.plain.values, {EXPECT_UNIQUE})

    @property
    def counts_folder(self) -> DailyPath:
        return DailyPath(self.schedule.output, self.folder)

    @property
    def first_seen_folder(self) -> DailyPath | None:
        return DailyPath(self.dedup.values["output"], self.folder) if self.dedup else None

    @functools.cached_property
    def jobs(self) -> JobSettings:
        return JobSettings.of(self._counting, self._deduplicating)

    def today(self, now: datetime.datetime) -> datetime.date:
        return now.astimezone(zoneinfo.ZoneInfo(self.schedule.timezone)).date()

    def yesterday(self, now: datetime.datetime) -> datetime.date:
        return self.today(now) - datetime.timedelta(days=1)

    def count_options(self, date: datetime.date, *, overwrite: bool = False) -> CountOptions:
        given = self.jobs.counts | {"output": self.counts_folder.on(date), "overwrite": overwrite}
        return CountOptions.of(paths=self._input(date), **given)

    def group_options(self, date: datetime.date, *, overwrite: bool = False) -> CountOptions:
        output = storage.join(self.counts_folder.on(date), GROUPS_FOLDER)
        given = self.jobs.groups | {"output": output, "overwrite": overwrite}
        return CountOptions.of(paths=self._input(date), **given)

    def dedup_options(self, date: datetime.date, **of_tonight: object) -> DedupOptions:
        """The options of `[dedup]`, with any that depend on the history."""
        assert self.first_seen_folder is not None
        given = self.jobs.first_seen | of_tonight | {"output": self.first_seen_folder.on(date)}
        return DedupOptions.of(paths=self._input(date), keep_ids=True, **given)

    @property
    def sketch_settings(self) -> Settings:
        """The settings of every day's sketch. Sketches must merge, so their seed is never fresh."""
        seed = self.plain.values.get("seed", DEFAULT_SEED)
        return Settings(seed=seed, **only(self.plain.values, _ACCURACY))

    def spell(self, named: NamedOption) -> Part:
        """An option of the day's count, as the file has it or would have it."""
        return spell_in([self.plain, self.reading], named)

    @contextlib.contextmanager
    def spelling_as_dedup(self) -> Iterator[None]:
        """A block whose errors and notes are about the options of `[dedup]`."""
        assert self.dedup is not None
        try:
            with progress.spelling_notes(self.dedup.spell):
                yield
        except FreqbeamError as error:
            error.respell(self.dedup.spell)
            raise

    def _input(self, date: datetime.date) -> list[str]:
        return [DailyPath(template, self.folder).on(date) for template in self.schedule.input]

    @property
    def _counting(self) -> Given:
        given = without(self.plain.values, {*names_of(Schedule), *_ACCURACY, EXPECT_UNIQUE})
        return given | dict(self.reading.values)

    @property
    def _deduplicating(self) -> Given:
        if self.dedup is None:
            return {}
        return inherited_by_dedup(self._counting, without(self.dedup.values, {"output"}))

    def _check(self) -> None:
        try:
            self._check_schedule()
            self._check_counts()
            if self.first_seen_folder:
                with self.spelling_as_dedup():
                    self._check_dedup(self.first_seen_folder)
        except OptionError as error:
            error.respell(self.spell)
            raise

    def _check_schedule(self) -> None:
        schedule = self.schedule
        try:
            zoneinfo.ZoneInfo(schedule.timezone)
        except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            raise OptionError(
                "`timezone` must be a zone such as UTC or Europe/Paris, not {zone!r}",
                zone=schedule.timezone,
            ) from None
        if not any(DailyPath(template, self.folder).has_date for template in schedule.input):
            raise OptionError("`input` needs {date}, or a form such as {date:%Y/%m/%d}")
        _check_daily(self.counts_folder)

    def _check_counts(self) -> None:
        if twice := self.reading.values.keys() & self.plain.values.keys():
            raise OptionError(f"`{min(twice)}` is given twice: also in [reading]")
        without_dedup = JobSettings.of(self._counting, {})  # whose mistakes are spelled its own way
        rows = CountOptions.of(**ANY_DAY, **without_dedup.counts).rows
        leaves_keys_out = rows.min_count > 1 or rows.max_count or rows.limit or not rows.has_rows
        if self.schedule.rolling_exact and (leaves_keys_out or rows.spreadsheet_safe):
            raise OptionError(
                "`rolling_exact` needs a row for every key as it is, so no `min_count`, "
                "`max_count`, `limit`, `spreadsheet_safe` or `row_format='none'`"
            )

    def _check_dedup(self, folder: DailyPath) -> None:
        _check_daily(folder)
        if folder.is_on(A_DAY, self.counts_folder.on(A_DAY)):
            raise OptionError("`output` must differ from the folder of the counts")
        self.dedup_options(A_DAY)


def _check_daily(folder: DailyPath) -> None:
    if not folder.differs_each_day:
        raise OptionError("`output` needs {date}, so that each day has a folder of its own")
