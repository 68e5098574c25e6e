"""The launcher's side of a local job: it runs the stages in turn, and hands on their chunks."""

import collections
import itertools
from collections.abc import Sequence

import cloudpickle

from freqbeam.pipelines.launch.on_cores.bundles import Piece, Report, Task, Workers
from freqbeam.pipelines.launch.on_cores.spill import Locator, SpillFiles
from freqbeam.pipelines.launch.stages.fusion import Stage, StageOutput
from freqbeam.pipelines.launch.stages.steps import Group


class Schedule:
    """The stages of a job, and what they have written so far."""

    def __init__(self, stages: Sequence[Stage], workers: Workers, spill: SpillFiles) -> None:
        self._stages = stages
        self._workers = workers
        self._spill = spill
        self._written: dict[StageOutput, dict[int, list[Locator]]] = {}  # by the piece it is for
        self._split_bytes: collections.Counter[int] = collections.Counter()  # by piece

    def run(self) -> None:
        for done, stage in enumerate(self._stages, 1):
            self._run(stage)
            self._forget_all_but_inputs_of(self._stages[done:])

    def _run(self, stage: Stage) -> None:
        for output in stage.outputs:
            self._written[output] = collections.defaultdict(list)
        pieces = self._pieces(stage)
        if pieces:
            self._note(stage, self._workers.run(self._task(stage), pieces))

    def _task(self, stage: Stage) -> Task:
        sides = [list(itertools.chain(*self._written[side].values())) for side in stage.sides]
        cached = self._spill.index.copy() if stage.takes_splits else {}
        return Task(cloudpickle.dumps(stage.program), sides, cached)

    def _note(self, stage: Stage, reports: Sequence[Report]) -> None:
        """Notes what the bundles wrote, in an order that does not depend on the workers."""
        for report in reports:
            self._spill.index.update(report.cached)
        outputs = [output for report in reports for output in report.outputs]
        for output in sorted(outputs, key=lambda output: output.piece):
            for channel, chunks in zip(stage.outputs, output.channels, strict=True):
                written = self._written[channel]
                for piece, locator in chunks.items():
                    written[piece].append(locator)

    def _forget_all_but_inputs_of(self, stages: Sequence[Stage]) -> None:
        needed = {output for stage in stages for output in stage.needs}
        for output in self._written.keys() - needed:
            del self._written[output]

    def _pieces(self, stage: Stage) -> list[Piece]:
        """Those with the largest splits come first, so that no worker ends alone with one."""
        if stage.is_impulse:
            return [Piece(0, [])]
        by_number: dict[int, list[Locator]] = collections.defaultdict(list)
        for output in stage.inputs:
            for number, chunks in self._written[output].items():
                by_number[number] += chunks
        pieces = [Piece(number, by_number[number]) for number in sorted(by_number)]
        if stage.takes_splits:
            follows_the_plan = all(output.stage.is_impulse for output in stage.inputs)
            if follows_the_plan:
                self._weigh(stage, pieces)
            pieces.sort(key=lambda piece: -self._split_bytes[piece.number])
        return pieces

    def _weigh(self, stage: Stage, planned: Sequence[Piece]) -> None:
        """Notes the sizes of splits as they leave the plan. Each keeps its piece's number."""
        source = stage.program.source
        assert isinstance(source, Group)
        for piece in planned:
            for (_key, splits), _time in source.read(map(self._spill.fetch, piece.chunks)):
                self._split_bytes[piece.number] += sum(split.stored_bytes for split in splits)
