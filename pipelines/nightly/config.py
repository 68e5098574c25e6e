"""The nightly job's TOML file. Every mistake in it is reported under its key."""

import dataclasses
import datetime
import difflib
import hashlib
import json
import math
import os
import tomllib
import zoneinfo
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.exact.layout import Method
from freqbeam.algorithms.keys.rules import KeyRules
from freqbeam.algorithms.options import SEED, SWITCH, TEXT, Values, integer, number, options_of
from freqbeam.algorithms.sketches import DEFAULT_CONFIDENCE, DEFAULT_EPSILON, DEFAULT_SEED
from freqbeam.algorithms.sketches.settings import Settings
from freqbeam.dataio import storage
from freqbeam.dataio.model.files import Files
from freqbeam.pipelines.graphs.outputs import CountOutput, RecordOutput
from freqbeam.pipelines.nightly.daily_path import A_DAY, DailyPath
from freqbeam.pipelines.nightly.trend import EMPTY

_REQUIRED = object()
_MOST_DAYS = 100_000  # keeps every date within the calendar


class _Key(NamedTuple):
    values: Values
    default: Any = None


def _are_texts(value: Any) -> bool:
    listed = value if isinstance(value, list) else [value]
    return all(isinstance(item, str) and item for item in listed)


def _between(above: float, most: float) -> Values:
    expected = f"a number above {above}" + (f" and at most {most}" if most < math.inf else "")
    return number(expected, lambda value: above < value <= most)


_COUNTING = {
    option.name: _Key(option.values, option.default)
    for settings in (Method, CountOutput, RecordOutput)
    for option in options_of(settings)
}
_TABLE = _Key(Values("a table", lambda value: isinstance(value, dict)), {})
_COLUMNS = Values("a column or a list of columns", _are_texts)
_TOP_LEVEL = {
    "input": _Key(Values("a path or a list of paths", lambda v: v and _are_texts(v)), _REQUIRED),
    "output": _Key(TEXT, _REQUIRED),
    "key": _Key(_COLUMNS, []),
    "by": _Key(_COLUMNS, []),
    "weight": _Key(TEXT),
    "timezone": _Key(TEXT, "UTC"),
    "format": _COUNTING["row_format"],
    **{name: _COUNTING[name] for name in ("passes", "min_count", "top", "exchange")},
    "epsilon": _Key(_between(0, 0.5), DEFAULT_EPSILON),
    "confidence": _Key(_between(0.5, 0.999999), DEFAULT_CONFIDENCE),
    "seed": _Key(SEED),
    "window_days": _Key(integer(1, _MOST_DAYS), 7),
    "lookback_days": _Key(integer(0, _MOST_DAYS), 0),
    "rolling_exact": _Key(SWITCH, False),
    "beam_flags": _Key(
        Values("a list of strings", lambda value: isinstance(value, list) and _are_texts(value)), []
    ),
    "reading": _TABLE,
    "alert": _TABLE,
    "dedup": _Key(_TABLE.values),
}
_READING = {
    o.name: _Key(o.values)
    for o in options_of(Files)
    if o.name not in _TOP_LEVEL.keys() - {"format"}
}
_ALERT = {
    **dict.fromkeys(("records", "distinct", "f2", "l2_distance"), _Key(_between(0, math.inf))),
    EMPTY: _Key(SWITCH),
}
_RULES = {option.name: _Key(option.values) for option in options_of(KeyRules)}
_DEDUP = {
    "output": _Key(TEXT, _REQUIRED),
    "key": _Key(_COLUMNS),
    "format": _COUNTING["record_format"],
    **_RULES,
}


class DedupConfig(NamedTuple):
    """The table `[dedup]`. `reading` has all the options of its input, with its key."""

    output: DailyPath
    format: str | None
    reading: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class NightlyConfig:
    """The keys of the file, as `docs/nightly.md` lists them."""

    input: list[DailyPath]
    output: DailyPath
    key: list[str]
    by: list[str]
    timezone: str
    format: str
    passes: int
    min_count: int
    top: int
    exchange: str
    epsilon: float
    confidence: float
    window_days: int
    lookback_days: int
    rolling_exact: bool
    beam_flags: list[str]
    reading: dict[str, Any]
    alert: dict[str, float]
    weight: str | None = None
    seed: int | None = None
    dedup: DedupConfig | None = None

    @classmethod
    def load(cls, path: str) -> Self:
        try:
            parsed = tomllib.loads(storage.read_bytes(path).decode("utf-8-sig"))
            values = _checked(parsed, _TOP_LEVEL)
            values["reading"] = _checked(values["reading"], _READING, "reading.")
            values["alert"] = _checked(values["alert"], _ALERT, "alert.")
            for name in ("input", "key", "by"):
                values[name] = [values[name]] if isinstance(values[name], str) else values[name]
            folder = os.path.dirname(storage.absolute(path))
            values["input"] = [DailyPath(template, folder) for template in values["input"]]
            values["output"] = DailyPath(values["output"], folder)
            if "dedup" in values:
                values["dedup"] = _dedup(values["dedup"], values["key"], values["reading"], folder)
            config = cls(**values)
            config._check_meaning()
            return config
        except OSError as error:
            raise OptionError(f"cannot read {path}: {error.strerror or error}") from error
        except ValueError as error:  # ours, TOML's and UTF-8's
            raise OptionError(f"{path}: {error}") from error

    def today(self, now: datetime.datetime) -> datetime.date:
        return now.astimezone(zoneinfo.ZoneInfo(self.timezone)).date()

    def yesterday(self, now: datetime.datetime) -> datetime.date:
        return self.today(now) - datetime.timedelta(days=1)

    def files(self, day: datetime.date) -> Files:
        paths = [path.on(day) for path in self.input]
        return Files(paths, key=self.key, weight=self.weight, **self.reading)

    def count_output(self, day: datetime.date, *, overwrite: bool) -> CountOutput:
        return CountOutput(
            folder=self.output.on(day),
            row_format=self.format,
            min_count=self.min_count,
            top=self.top,
            overwrite=overwrite,
        )

    @property
    def method(self) -> Method:
        return Method(passes=self.passes, seed=self.seed, exchange=self.exchange)

    @property
    def sketch_settings(self) -> Settings:
        """The settings of every day's sketch. Sketches must merge, so their seed is never fresh."""
        seed = DEFAULT_SEED if self.seed is None else self.seed
        return Settings(self.epsilon, self.confidence, seed)

    @property
    def count_digest(self) -> str:
        """A hash of the settings that decide a day's counts. Stored days hold it."""
        counting = self.key, self.weight, self.reading, self.format, self.min_count, self.top
        sketching = self.epsilon, self.confidence, self.sketch_settings.seed
        return digest(*counting, self.passes, *sketching)

    def _check_meaning(self) -> None:
        try:
            zoneinfo.ZoneInfo(self.timezone)
        except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            raise OptionError(
                f"timezone: {self.timezone!r} is not a zone such as UTC or Europe/Paris"
            ) from None
        self._check_daily("output", self.output)
        if not any(path.has_date for path in self.input):
            raise OptionError("input: it needs {date} or a form such as {date:%Y/%m/%d}")
        if self.rolling_exact and (self.format == "none" or self.min_count > 1):
            raise OptionError(
                'rolling_exact: it needs a row for every key, so no min_count or format = "none"'
            )
        reading = {"key": self.key, "weight": self.weight, **self.reading}
        _check_reading(reading, lambda name: "reading." * (name in self.reading) + name)
        if self.dedup:
            self._check_daily("dedup.output", self.dedup.output)
            if self.dedup.output.is_on(A_DAY, self.output.on(A_DAY)):
                raise OptionError("dedup.output: it must differ from output, which has the counts")
            _check_reading(self.dedup.reading, lambda name: f"dedup.{name}")

    def _check_daily(self, name: str, path: DailyPath) -> None:
        if not path.differs_each_day:
            raise OptionError(
                f"{name}: it needs {{date}}, so that each day has a folder of its own"
            )


def digest(*settings: object) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]


def _dedup(
    table: Mapping[str, Any], key: list[str], reading: dict[str, Any], folder: str
) -> DedupConfig:
    """The table with the job's key and rules filled in, unless it names a key of its own."""
    own = _checked(table, _DEDUP, "dedup.")
    output, format = own.pop("output"), own.pop("format", None)
    if "key" in own:
        reading = {name: value for name, value in reading.items() if name not in _RULES}
    return DedupConfig(DailyPath(output, folder), format, {"key": key} | reading | own)


def _check_reading(options: Mapping[str, Any], in_file: Callable[[str], str]) -> None:
    given: dict[str, Any] = {}
    for name, value in options.items():
        given[name] = value  # one more at a time, to tell which is at fault
        try:
            Files("input", **given)
        except OptionError as error:
            raise OptionError(f"{in_file(name)}: {error}") from None


def _checked(
    table: Mapping[str, Any], keys: Mapping[str, _Key], prefix: str = ""
) -> dict[str, Any]:
    """A table with its defaults filled in."""
    for name, value in table.items():
        if name not in keys:
            similar = difflib.get_close_matches(name, keys, n=1)
            hint = f"did you mean {similar[0]}?" if similar else f"the keys are {', '.join(keys)}"
            raise OptionError(f"{prefix}{name}: unknown key; {hint}")
        if not keys[name].values.accepts(value):
            raise OptionError(
                f"{prefix}{name}: expected {keys[name].values.expected}, not {value!r}"
            )
    values = {name: table.get(name, key.default) for name, key in keys.items()}
    for name, value in values.items():
        if value is _REQUIRED:
            raise OptionError(f"{prefix}{name}: missing; it must be {keys[name].values.expected}")
    return {name: value for name, value in values.items() if value is not None}
