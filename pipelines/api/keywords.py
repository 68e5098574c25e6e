"""The types of the keywords that several functions share, for type checkers and editors.

Only those tools need these lists: a function takes whatever options its job declares. None stands
for an option's default.
"""

import inspect
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol, TypeAlias, TypedDict, TypeVar

from freqbeam.dataio.model.files import PathName
from freqbeam.pipelines.jobs.options import JobOptions

Function = TypeVar("Function", bound=Callable[..., object])


class Frame(Protocol):
    """A pandas or Polars frame, an Arrow table, or whatever else gives a stream of Arrow."""

    @property
    def __arrow_c_stream__(self) -> object: ...


Input: TypeAlias = PathName | Frame
Inputs: TypeAlias = Input | Sequence[Input]
Names: TypeAlias = str | Sequence[str]


class ReadingKeywords(TypedDict, total=False):
    key: Names | None
    where: str | Sequence[str] | None
    define: Mapping[str, str] | Sequence[str] | None
    except_columns: Names | None
    unit: str | None
    match: str | None
    normalize: str | None
    lower: bool
    squeeze: bool
    tokens: str | None
    ngrams: int | None
    input_format: str | None
    encoding: str | None
    delimiter: str | None
    header: bool
    quotes: bool
    escape: str | None
    decimal_mark: str | None
    skip_rows: int | None
    skip_malformed: bool
    block_size: int | None
    max_record_size: int | None


class PlacementKeywords(TypedDict, total=False):
    runner: str | None
    scheduler: str | None
    runner_option: Mapping[str, object] | None
    cache: bool


class OutputKeywords(TypedDict, total=False):
    output: PathName | None
    overwrite: bool
    wait: bool


class MethodKeywords(TypedDict, total=False):
    passes: int | None
    seed: int | None
    fingerprint_bits: int | None
    expected_keys: int | None
    exchange: str | None


class SketchingKeywords(TypedDict, total=False):
    weight: str | None
    epsilon: float | None
    confidence: float | None
    set: bool
    protocol: str | None
    seed: int | None


class RecordKeywords(
    ReadingKeywords, OutputKeywords, MethodKeywords, PlacementKeywords, total=False
):
    weight: str | None
    keep_missing: bool
    count_column: str | None
    against: Inputs | None
    against_key: Names | None
    format: str | None
    write_dropped: bool
    write_matches: bool
    id: str | None
    top: int | None


def with_keywords_of(options: type[JobOptions]) -> Callable[[Function], Function]:
    """Has `help` and notebooks show a job's options in place of a function's `**keywords`."""

    def spell_out(function: Function) -> Function:
        signature = inspect.signature(function)
        *positional, keywords = signature.parameters.values()
        (listed,) = typing.get_args(keywords.annotation)
        spelled_out = [
            inspect.Parameter(
                option.keyword,
                inspect.Parameter.KEYWORD_ONLY,
                default=option.default if option.values.kind == "switch" else None,
                annotation=listed.__annotations__.get(option.keyword, inspect.Parameter.empty),
            )
            for option in options.offered()
        ]
        vars(function)["__signature__"] = signature.replace(parameters=positional + spelled_out)
        return function

    return spell_out
