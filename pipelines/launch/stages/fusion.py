"""Joins steps into stages, so that elements are stored only where they must be."""

import dataclasses
import graphlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import cloudpickle

from freqbeam.pipelines.launch.stages.program import FusedStep, StageProgram
from freqbeam.pipelines.launch.stages.steps import Channel
from freqbeam.pipelines.launch.stages.translation import Node, Origin


class StageOutput(NamedTuple):
    """What a stage's bundles write to one of its channels."""

    stage: "Stage"
    number: int

    @property
    def channel(self) -> Channel:
        return self.stage.program.channels[self.number]


@dataclasses.dataclass(eq=False)
class Stage:
    """Steps that run together, with nothing stored between them.

    Attributes:
      inputs: what it reads. Each piece is the chunks that were written for it.
      sides: the parts of its side inputs, which every bundle takes whole.
      takes_splits: whether one of its steps may read splits of the input.
    """

    program: StageProgram
    inputs: list[StageOutput]
    sides: list[StageOutput]
    takes_splits: bool

    @property
    def outputs(self) -> list[StageOutput]:
        return [StageOutput(self, number) for number in range(len(self.program.channels))]

    @property
    def needs(self) -> list[StageOutput]:
        """All that must be written before it can start."""
        return self.inputs + self.sides

    @property
    def is_impulse(self) -> bool:
        """Whether it begins with Beam's Impulse, and so runs once and reads no other stage."""
        return self.program.source is None

    @property
    def title(self) -> str:
        """What the dashboard calls it: the outermost transforms that its steps belong to."""
        steps = (step for step in self.program.steps if not isinstance(step.action, Channel))
        labels = ("/".join(step.label.split("/")[:2]) for step in steps)
        return ", ".join(dict.fromkeys(labels)).replace("-", " ")[:120] or "Shuffle"


def fuse(nodes: Sequence[Node], parallelism: int) -> list[Stage]:
    """The stages, each after those that it needs.

    A stage's *head* is its first node. A head that is not a root has been *cut* from its input,
    which a node that is added to the earlier stage must then store.
    """
    heads = _heads(nodes)
    members: dict[Node, list[Node]] = {head: [] for head in heads.values()}
    cuts: dict[Node, Node] = {}  # by head, the node that stores its input
    stores: dict[Origin, Node] = {}
    for node in nodes:
        members[heads[node]].append(node)
        stream = node.input
        if stream and heads[node] is node:
            if stream.origin not in stores:
                stores[stream.origin] = Node(node.label, stream.channel, stream)
                members[heads[stream.node]].append(stores[stream.origin])
            cuts[node] = stores[stream.origin]

    outputs: dict[Node, StageOutput] = {}
    return [
        _stage(members[head], cuts.get(head), outputs, parallelism)
        for head in _in_order(heads, nodes)
    ]


def _in_order(heads: dict[Node, Node], nodes: Sequence[Node]) -> Iterable[Node]:
    """The heads, each after those of the stages that it needs."""
    needs: dict[Node, set[Node]] = {head: set() for head in heads.values()}
    for node in nodes:
        head = heads[node]
        needs[head] |= {heads[needed] for needed in node.needs} - {head}
    return graphlib.TopologicalSorter(needs).static_order()


def _heads(nodes: Sequence[Node]) -> dict[Node, Node]:
    """For each node, the first node of its stage.

    A node joins its input's stage unless one of its side inputs waits for that stage. Going from
    the last node to the first puts each cut as early as it can be: before a read, not after it.
    """
    heads = {node: node for node in nodes}
    members = {node: [node] for node in nodes}

    def waits_for(head: Node, other: Node) -> bool:
        pending = [part for node in members[head] for part in node.side_parts]
        seen = set()
        while pending:
            found = heads[pending.pop()]
            if found is other:
                return True
            if found not in seen:
                seen.add(found)
                pending += (needed for node in members[found] for needed in node.needs)
        return False

    for node in reversed(nodes):
        if node.input and not waits_for(node, node.input.node):
            joining = members.pop(node)
            members[node.input.node] += joining
            heads.update(dict.fromkeys(joining, node.input.node))
    return heads


def _stage(
    nodes: list[Node], cut: Node | None, outputs: dict[Node, StageOutput], parallelism: int
) -> Stage:
    """The stage of these nodes. Also notes its own outputs in `outputs`."""
    if cut:
        source: Channel | None = _channel_of(cut)
        writers: Sequence[Node] = [cut]
        steps, first = _steps(nodes)
    else:
        root, *others = nodes
        source = root.shuffle
        writers = root.writers
        steps, first = _steps(others)
    stage = Stage(
        StageProgram(source, list(steps.values()), first, parallelism),
        inputs=[outputs[writer] for writer in writers],
        sides=[outputs[part] for node in steps for part in node.side_parts],
        takes_splits=any(node.takes_splits for node in nodes),
    )
    channels = [node for node in steps if isinstance(node.action, Channel)]
    for number, node in enumerate(channels):
        outputs[node] = StageOutput(stage, number)
    return stage


def _steps(nodes: Sequence[Node]) -> tuple[dict[Node, FusedStep], list[FusedStep]]:
    """Each node's step, linked to those that it feeds, and the steps that take the input."""
    steps: dict[Node, FusedStep] = {}
    first: list[FusedStep] = []
    for node in nodes:
        assert node.input
        side_coders = [[_channel_of(part).coder for part in side] for side in node.sides]
        action = node.action if isinstance(node.action, Channel) else cloudpickle.dumps(node.action)
        step = FusedStep(node.label, action, side_coders)
        steps[node] = step
        if node.input.node in steps:
            steps[node.input.node].consumers.setdefault(node.input.tag, []).append(step)
        else:
            first.append(step)
    return steps, first


def _channel_of(node: Node) -> Channel:
    assert isinstance(node.action, Channel)
    return node.action
