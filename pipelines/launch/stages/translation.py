"""Turns Beam's graph into a graph of steps, and refuses by name what cannot run."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import apache_beam as beam
from apache_beam import DoFn, pvalue
from apache_beam.coders import Coder, TupleCoder
from apache_beam.pipeline import AppliedPTransform, PipelineVisitor
from apache_beam.transforms import userstate
from apache_beam.transforms.window import GlobalWindows

from freqbeam.algorithms.errors import OptionError
from freqbeam.pipelines.launch.stages import functions
from freqbeam.pipelines.launch.stages.steps import Channel, Group, RoundRobin, Transformer
from freqbeam.transforms.engine.base import Step
from freqbeam.transforms.engine.passes.splits import Split
from freqbeam.transforms.engine.side_inputs import InOnePlace

# Composites that are translated whole, and not by their parts.
_WHOLE = (beam.CombinePerKey, beam.Reshuffle)

Origin = tuple["Node", str | None]  # a node, and the tag of one of its outputs


class Stream(NamedTuple):
    """One output of a node. A PCollection is several of them after a Flatten."""

    node: "Node"
    tag: str | None
    coder: Coder

    @property
    def origin(self) -> Origin:
        return self.node, self.tag

    @property
    def channel(self) -> Channel:
        """What takes it to a later stage. A split names the files that its own attempt staged."""
        return Channel(self.coder, may_vary=self.coder == beam.coders.registry.get_coder(Split))


@dataclasses.dataclass(eq=False)
class Node:
    """A step of the pipeline.

    Attributes:
      label: Beam's name for it.
      action: None for a root, which is an Impulse or reads a shuffle.
      input: where its elements come from, unless it is a root.
      sides: for each side input, the nodes that store its parts.
      shuffle: how a root's input is stored; None for an Impulse.
      writers: the nodes that store a root's input.
      takes_splits: whether its elements are splits of the input, which it may read.
    """

    label: str
    action: Transformer | Channel | None = None
    input: Stream | None = None
    sides: Sequence[Sequence["Node"]] = ()
    shuffle: Channel | None = None
    writers: Sequence["Node"] = ()
    takes_splits: bool = False

    @property
    def side_parts(self) -> list["Node"]:
        return [part for side in self.sides for part in side]

    @property
    def needs(self) -> list["Node"]:
        """The nodes whose output it takes, as its input or as a side input."""
        feeders = [self.input.node] if self.input else self.writers
        return [*feeders, *self.side_parts]


def translate(pipeline: beam.Pipeline) -> list[Node]:
    """The pipeline's nodes, each after all that it needs."""
    translator = _Translator()
    pipeline.visit(translator)
    return translator.nodes


class _Translator(PipelineVisitor):
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._streams: dict[pvalue.PCollection, list[Stream]] = {}
        self._stores: dict[Origin, Node] = {}
        self._seen: set[AppliedPTransform] = set()

    def enter_composite_transform(self, applied: AppliedPTransform) -> None:
        if isinstance(applied.transform, (*_WHOLE, beam.ExternalTransform)):
            self.visit_transform(applied)

    def visit_transform(self, applied: AppliedPTransform) -> None:
        if applied in self._seen or _is_part_of_whole(applied):
            return
        self._seen.add(applied)
        transform = applied.transform
        label = applied.full_label
        if isinstance(transform, beam.ExternalTransform):
            _refuse(label, "cross-language transforms")
        if not all(getattr(output, "is_bounded", True) for output in applied.outputs.values()):
            _refuse(label, "unbounded input")
        streams = [stream for one in applied.inputs for stream in self._streams.get(one, ())]
        if isinstance(transform, beam.ParDo) and not isinstance(transform, beam.WindowInto):
            nodes = self._process(applied, streams)
            for tag, output in applied.outputs.items():
                self._streams[output] = [Stream(node, tag, _coder(output)) for node in nodes]
            return
        for output in applied.outputs.values():
            # A composite with no parts only passes its input on.
            if output.producer is applied or isinstance(transform, _WHOLE):
                self._streams[output] = self._primitive(applied, streams, _coder(output))

    def _primitive(
        self, applied: AppliedPTransform, streams: list[Stream], coder: Coder
    ) -> list[Stream]:
        transform = applied.transform
        label = applied.full_label
        if isinstance(transform, beam.Impulse):
            return [Stream(self._add(Node(label)), None, coder)]
        if isinstance(transform, beam.Flatten):
            return streams
        if isinstance(transform, beam.WindowInto):
            if not isinstance(transform.windowing.windowfn, GlobalWindows):
                _refuse(label, f"windows ({type(transform.windowing.windowfn).__name__})")
            if not transform.windowing.is_default():
                _refuse(label, "triggers and other settings of the global window")
            return streams
        if isinstance(transform, beam.Reshuffle):
            return self._shuffle(label, streams, RoundRobin(_coder(applied.inputs[0])), coder)
        if isinstance(transform, beam.GroupByKey):
            return self._shuffle(label, streams, _grouping(applied), coder)
        if isinstance(transform, beam.CombinePerKey):
            return self._combine(applied, streams, coder)
        _refuse(label, f"the transform {type(transform).__name__}")

    def _process(self, applied: AppliedPTransform, streams: list[Stream]) -> list[Node]:
        fn = applied.transform.fn
        label = applied.full_label
        if not isinstance(fn, Step):  # ours are known to run, and the check is slow
            _check_supported(fn, label)
        if provider := functions.restriction_provider(fn):
            coder = TupleCoder([_coder(applied.inputs[0]), provider.restriction_coder()])
            split = functions.Process(functions.SplitRestrictions(provider))
            streams = self._apply(label, split, streams, coder)
            streams = self._shuffle(label, streams, RoundRobin(coder), coder)
        sides: list[list[Node]] = []

        def placeholder(arg: object) -> object:
            if not isinstance(arg, pvalue.AsSideInput):
                return arg
            view = functions.view_of(arg)
            if view is None:
                _refuse(label, f"the side input {type(arg).__name__}")
            sides.append(list(map(self._stored, self._streams[arg.pvalue])))
            return functions.SideInput(len(sides) - 1, view)

        args, kwargs = applied.transform.raw_side_inputs
        args = [placeholder(arg) for arg in args]
        kwargs = {name: placeholder(arg) for name, arg in kwargs.items()}
        action = functions.Process(fn, args, kwargs)
        takes_splits = applied.inputs[0].element_type is Split
        nodes = (Node(label, action, one, sides, takes_splits=takes_splits) for one in streams)
        return list(map(self._add, nodes))

    def _combine(
        self, applied: AppliedPTransform, streams: list[Stream], coder: Coder
    ) -> list[Stream]:
        transform = applied.transform
        label = applied.full_label
        combiner = transform.fn, transform.args, transform.kwargs
        group = dataclasses.replace(_grouping(applied), coder=transform.fn.get_accumulator_coder())
        accumulate = functions.Accumulate(*combiner, group.stable_coder)
        streams = self._apply(label, accumulate, streams, coder)
        streams = self._shuffle(label, streams, group, coder)
        return self._apply(label, functions.MergeAccumulators(*combiner), streams, coder)

    def _apply(
        self, label: str, action: Transformer, streams: list[Stream], coder: Coder
    ) -> list[Stream]:
        return [Stream(self._add(Node(label, action, one)), None, coder) for one in streams]

    def _shuffle(
        self, label: str, streams: list[Stream], how: Channel, coder: Coder
    ) -> list[Stream]:
        writers = [self._add(Node(label, how, stream)) for stream in streams]
        return [Stream(self._add(Node(label, shuffle=how, writers=writers)), None, coder)]

    def _stored(self, stream: Stream) -> Node:
        """The node that stores a stream, for all the side inputs that it is a part of."""
        if stream.origin not in self._stores:
            node = Node(stream.node.label, stream.channel, stream)
            self._stores[stream.origin] = self._add(node)
        return self._stores[stream.origin]

    def _add(self, node: Node) -> Node:
        self.nodes.append(node)
        return node


def _is_part_of_whole(applied: AppliedPTransform) -> bool:
    parent = applied.parent
    return bool(parent) and (isinstance(parent.transform, _WHOLE) or _is_part_of_whole(parent))


def _coder(collection: pvalue.PCollection) -> Coder:
    return beam.coders.registry.get_coder(collection.element_type or beam.typehints.Any)


def _grouping(applied: AppliedPTransform) -> Group:
    label = applied.full_label
    pair = beam.typehints.typehints.coerce_to_kv_type(applied.inputs[0].element_type, label)
    key, value = map(beam.coders.registry.get_coder, pair.tuple_types)
    is_gathered = isinstance(applied.parent.transform, InOnePlace)
    return Group(value, key, key.as_deterministic_coder(label), is_gathered=is_gathered)


def _check_supported(fn: DoFn, label: str) -> None:
    state, timers = userstate.get_dofn_specs(fn)
    if state or timers:
        _refuse(label, "timers" if timers else "state")
    if type(fn).process is DoFn.process and type(fn).process_batch is not DoFn.process_batch:
        _refuse(label, "DoFns that have only `process_batch`")
    if getattr(fn.process, "_beam_yields_batches", False):
        _refuse(label, "DoFns that yield batches")
    for name, parameter in functions.beam_parameters(fn).items():
        is_restriction = isinstance(parameter, DoFn.RestrictionParam)
        if parameter.param_id not in functions.PARAMETERS and not is_restriction:
            _refuse(label, f"the parameter {name}={parameter.param_id}")


def _refuse(label: str, what: str) -> NoReturn:
    raise OptionError(f"the Dask runner does not support {what}, which step {label!r} uses")
