"""Calls users' DoFns and CombineFns as Beam's model says, for the global window."""

import collections
import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam import DoFn, pvalue
from apache_beam.coders import Coder
from apache_beam.io.iobase import RestrictionTracker
from apache_beam.transforms.core import RestrictionProvider, get_function_arguments
from apache_beam.transforms.window import GlobalWindow, GlobalWindows, TimestampedValue
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import PANE_INFO_UNKNOWN, WindowedValue

from freqbeam.pipelines.launch.stages.steps import (
    END_OF_WINDOW,
    Element,
    Outlets,
    Receiver,
    SideElements,
    Transformer,
)

_MOST_ACCUMULATORS = 100_000
_BEAM_PARAMETER = type(DoFn.ElementParam)
# What a DoFn gets for each of Beam's parameters, from its element and that element's time.
PARAMETERS: dict[str, Callable[[Element, Timestamp], object]] = {
    "ElementParam": lambda value, _: value,
    "KeyParam": lambda value, _: value[0],
    "TimestampParam": lambda _, time: time,
    "WindowParam": lambda *_: GlobalWindow(),
    "PaneInfoParam": lambda *_: PANE_INFO_UNKNOWN,
    "WindowedValueParam": GlobalWindows.windowed_value,
}

View = Callable[[SideElements], object]  # makes a side input's value from its elements
_BoundProcess = Callable[[Element, Timestamp], Iterable[Element] | None]


class SideInput(NamedTuple):
    """Stands for a side input among a DoFn's arguments."""

    number: int
    view: View


def view_of(side: pvalue.AsSideInput) -> View | None:
    """The view for a side input, or None if its kind is unknown."""
    if isinstance(side, pvalue.AsSingleton):
        default = side.default_value
        if type(default) is object:  # Beam's mark for no default
            default = pvalue.EmptySideInput()
        return lambda elements: _only(elements, default)
    views: dict[type, View] = {
        pvalue.AsIter: lambda elements: elements,
        pvalue.AsList: list,
        pvalue.AsDict: dict,
        pvalue.AsMultiMap: _by_key,
    }
    return views.get(type(side))


def _only(elements: SideElements, default: object) -> Element:
    first = list(itertools.islice(elements, 2))
    if len(first) > 1:
        raise ValueError("a side input with more than one element is used as a singleton")
    return first[0] if first else default


def _by_key(pairs: SideElements) -> dict[Element, list[Element]]:
    values = collections.defaultdict(list)
    for key, value in pairs:
        values[key].append(value)
    return values


def beam_parameters(fn: DoFn) -> dict[str, Any]:
    """The parameters of `process` that the runner fills in, by name."""
    names, defaults = get_function_arguments(fn, "process")
    parameters = {}
    for name, default in zip(reversed(names[1:]), reversed(defaults), strict=False):
        if default is DoFn.BundleFinalizerParam:  # the others are written as instances
            parameters[name] = default()
        elif isinstance(default, _BEAM_PARAMETER):
            parameters[name] = default
    return parameters


def restriction_provider(fn: DoFn) -> RestrictionProvider | None:
    """What splits the work of a splittable DoFn; None for any other."""
    for parameter in beam_parameters(fn).values():
        if isinstance(parameter, DoFn.RestrictionParam):
            return parameter.restriction_provider or fn
    return None


@dataclasses.dataclass(frozen=True)
class Process(Transformer):
    """A ParDo. A splittable one takes (element, restriction) pairs."""

    fn: DoFn
    args: Sequence[object] = ()
    kwargs: Mapping[str, object] = dataclasses.field(default_factory=dict)

    @contextlib.contextmanager
    def open(self, outlets: Outlets, sides: Sequence[SideElements]) -> Iterator[Receiver]:
        def filled(arg: object) -> object:
            return arg.view(sides[arg.number]) if isinstance(arg, SideInput) else arg

        @functools.cache  # a bundle with no elements decodes no side input
        def bound() -> _BoundProcess:
            kwargs = {name: filled(arg) for name, arg in self.kwargs.items()}
            return self._bind(list(map(filled, self.args)), kwargs)

        self.fn.setup()
        try:
            self.fn.start_bundle()
            yield lambda value, time: _emit(bound()(value, time), time, outlets)
            _emit(self.fn.finish_bundle(), END_OF_WINDOW, outlets)
        finally:
            self.fn.teardown()

    def _bind(self, args: list[object], kwargs: dict[str, object]) -> _BoundProcess:
        """The DoFn's `process`, as a function of an element and its time alone."""
        process = self.fn.process
        parameters = beam_parameters(self.fn)
        if not parameters:
            return lambda value, _: process(value, *args, **kwargs)
        positional, named = self._by_position_and_name(args, parameters)
        named |= kwargs
        makers = {name: PARAMETERS.get(one.param_id) for name, one in parameters.items()}

        def call(
            value: Element, time: Timestamp, tracker: RestrictionTracker | None = None
        ) -> Iterable[Element] | None:
            given = {name: make(value, time) if make else tracker for name, make in makers.items()}
            return process(value, *positional, **named, **given)

        provider = restriction_provider(self.fn)
        if provider is None:
            return call

        def call_restricted(pair: tuple[Element, object], time: Timestamp) -> Iterator[Element]:
            value, restriction = pair
            tracker = provider.create_tracker(restriction)
            yield from call(value, time, tracker) or ()
            tracker.check_done()

        return call_restricted

    def _by_position_and_name(
        self, args: list[object], parameters: Collection[str]
    ) -> tuple[list[object], dict[str, object]]:
        """Beam's parameters go by name, so the arguments that stand after one must too."""
        (_element, *names), _defaults = get_function_arguments(self.fn, "process")
        first = min(map(names.index, parameters))
        later = [name for name in names[first:] if name not in parameters]
        return args[:first], dict(zip(later, args[first:], strict=False))


def _emit(results: Iterable[Element] | None, time: Timestamp, outlets: Outlets) -> None:
    """Hands each of a DoFn's results to the steps that take its tag."""
    if results is None:
        return
    try:
        for result in results:
            tag = None
            if isinstance(result, pvalue.TaggedOutput):
                tag = result.tag
                result = result.value
            if isinstance(result, WindowedValue | TimestampedValue):
                outlets[tag](result.value, result.timestamp)
            else:
                outlets[tag](result, time)
            del result  # it may be a block, and the next is about to be read
    finally:
        if isinstance(results, Generator):  # if a later step has failed, it may have a file open
            results.close()


class SplitRestrictions(DoFn):
    """Element -> (element, restriction) for each part that a splittable DoFn cuts it into."""

    def __init__(self, provider: RestrictionProvider) -> None:
        self._provider = provider

    def process(self, element: Element) -> Iterator[tuple[Element, Any]]:
        for part in self._provider.split(element, self._provider.initial_restriction(element)):
            yield element, part


@dataclasses.dataclass(frozen=True)
class _Combining(Transformer):
    """A half of a CombinePerKey. Each method of `fn` also takes the user's arguments."""

    fn: beam.CombineFn
    args: Sequence[object]
    kwargs: Mapping[str, object]

    def _call(self, method: Callable[..., Any], *first: object) -> Any:
        return method(*first, *self.args, **self.kwargs)

    @contextlib.contextmanager
    def _set_up(self) -> Iterator[None]:
        self._call(self.fn.setup)
        try:
            yield
        finally:
            self._call(self.fn.teardown)


@dataclasses.dataclass(frozen=True)
class Accumulate(_Combining):
    """(key, value) -> (key, accumulator): the half of a combiner that runs before the shuffle."""

    key_coder: Coder

    @contextlib.contextmanager
    def open(self, outlets: Outlets, sides: Sequence[SideElements]) -> Iterator[Receiver]:
        held: dict[bytes, tuple[Element, object]] = {}  # each key with its accumulator

        def flush() -> None:
            for key, accumulator in held.values():
                outlets[None]((key, self._call(self.fn.compact, accumulator)), END_OF_WINDOW)
            held.clear()

        def receive(pair: tuple[Element, Element], _: Timestamp) -> None:
            key, value = pair
            encoded = self.key_coder.encode(key)
            if encoded in held:
                _, accumulator = held[encoded]
            else:
                accumulator = self._call(self.fn.create_accumulator)
            held[encoded] = key, self._call(self.fn.add_input, accumulator, value)
            if len(held) >= _MOST_ACCUMULATORS:
                flush()

        with self._set_up():
            yield receive
            flush()


class MergeAccumulators(_Combining):
    """(key, accumulators) -> (key, output): the half that runs after it."""

    @contextlib.contextmanager
    def open(self, outlets: Outlets, sides: Sequence[SideElements]) -> Iterator[Receiver]:
        def receive(group: tuple[Element, list[object]], time: Timestamp) -> None:
            key, accumulators = group
            merged = self._call(self.fn.merge_accumulators, accumulators)
            outlets[None]((key, self._call(self.fn.extract_output, merged)), time)

        with self._set_up():
            yield receive
