import collections
import gzip
import threading

import apache_beam as beam
import pytest
from apache_beam.portability import common_urns
from apache_beam.runners.pipeline_context import PipelineContext
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.utils.shared import Shared
from harness import write_lines

from freqbeam.dataio.source.file_source import FileSource
from freqbeam.pipelines import LocalRunner
from freqbeam.pipelines.cli import main
from freqbeam.pipelines.launch.local_queue import TakeTurns
from freqbeam.pipelines.launch.on_cores.spill import SpillFiles
from freqbeam.transforms import ExactHistogram, Files
from freqbeam.transforms.engine.passes.splits import _Plan

SHUFFLES = {common_urns.primitives.FLATTEN.urn, common_urns.primitives.GROUP_BY_KEY.urn}


@pytest.mark.parametrize(
    "command",
    ["count --sort count", "count --passes 5 --exchange broadcast", "dedup --exchange routed"],
)
def test_nothing_that_a_runner_stores_is_pickled(command, tmp_path, monkeypatch):
    """Beam's fallback coder would also keep large elements out of the spill file."""
    coders, run = {}, LocalRunner.run_via_runner_api

    def noting_coders(runner, proto, options):
        context, parts = PipelineContext(proto.components), proto.components
        for transform in parts.transforms.values():
            if transform.spec.urn in SHUFFLES:
                for name in (*transform.inputs.values(), *transform.outputs.values()):
                    coder = context.coders[parts.pcollections[name].coder_id]
                    coders[transform.unique_name, name] = repr(coder)
        return run(runner, proto, options)

    monkeypatch.setattr(LocalRunner, "run_via_runner_api", noting_coders)
    (tmp_path / "keys.txt").write_text("a\nb\na\n")
    paths = [str(tmp_path / "keys.txt"), "--output", str(tmp_path / "out")]
    assert main([*command.split(), *paths, "--runner=DirectRunner", "--no-cache"]) == 0
    assert len(coders) > 10
    assert {at: name for at, name in coders.items() if "Fast" in name or "Pickle" in name} == {}


BLOCKS = 12


class _Reads:
    """Who reads what. In each pass, the first block to be read lasts until all others are done."""

    def __init__(self):
        self.by_pass = collections.defaultdict(collections.Counter)
        self._turns, self._changed = collections.Counter(), threading.Condition()

    def note(self, block):
        with self._changed:
            by_thread = self.by_pass[self._turns[block]]
            self._turns[block] += 1
            by_thread[threading.get_ident()] += 1
            is_first = by_thread.total() == 1
            self._changed.notify_all()
            # The limit only ends a test that has failed.
            self._changed.wait_for(lambda: not is_first or by_thread.total() == BLOCKS, 30)


def test_in_every_pass_a_free_thread_takes_the_splits_that_wait():
    """Dealt out in advance, half of the blocks would wait behind the long one."""
    handle = Shared()
    reads = handle.acquire(_Reads)

    def read(block):
        handle.acquire(lambda: None).note(block)
        return [block, "shared"]

    with beam.Pipeline(LocalRunner(workers=2, cache=False)) as pipeline:
        histogram = pipeline | ExactHistogram.FromBlocks(range(BLOCKS), read)
        assert_that(histogram.statistics | beam.Map(lambda s: s.distinct), equal_to([BLOCKS + 1]))
    work = [sorted(by_thread.values()) for by_thread in reads.by_pass.values()]
    assert len(work) >= 2 and work == [[1, BLOCKS - 1]] * len(work)


def test_the_largest_of_uneven_files_is_read_first(tmp_path):
    """A gzip file cannot be cut, so a thread that began it last would be left alone with it."""
    sizes = [1000, 2000, 9000, 3000]
    for number, size in enumerate(sizes):
        lines = b"".join(b"%d\n" % n**3 for n in range(size))
        (tmp_path / f"{number}.txt.gz").write_bytes(gzip.compress(lines))
    source = FileSource.open(Files(tmp_path, block_size=1000))
    planned = [out.value[1] for out in _Plan([source], None).process(b"") if out.tag == "splits"]

    handle = Shared()
    step = TakeTurns(handle)
    step.setup()
    for split in planned:
        step.process(split)
    assert [sizes[out.value.number] for out in step.finish_bundle()] == [9000, 3000, 2000, 1000]
    assert list(step.finish_bundle()) == []


def test_large_elements_wait_in_the_temporary_files(tmp_path, monkeypatch):
    locators, fetch = [], SpillFiles.fetch
    monkeypatch.setattr(SpillFiles, "fetch", lambda s, one: locators.append(one) or fetch(s, one))
    source = write_lines(tmp_path / "in.txt", range(100_000))
    with beam.Pipeline(LocalRunner(workers=2)) as pipeline:
        histogram = pipeline | ExactHistogram.FromFiles(Files(source, block_size=200_000))
        assert_that(histogram.statistics | beam.Map(lambda s: s.distinct), equal_to([100_000]))
    assert any(one[0] for one in locators) and max(map(len, locators)) <= 2**12
