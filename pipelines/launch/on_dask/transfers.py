"""Brings what one stage's bundles wrote to the bundles that read it.

A small output comes from the launcher, which has it from the report. A large one for a single
reader is a dependency of that reader. All others go through Dask's peer-to-peer shuffle, whose
tasks grow with the number of writers plus that of readers, and not with their product.
"""

import collections
import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from freqbeam.pipelines.launch.on_dask.bundles import (
    BundleResult,
    LargeOutput,
    PackedStage,
    verified,
)
from freqbeam.pipelines.launch.stages.steps import Chunks

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd
    from distributed import Client, Future

    from freqbeam.pipelines.launch.stages.fusion import StageOutput

RETRIES = 2

# Each chunk has its writer's rank, so that a reader takes them in one order in every attempt.
Ranked = list[tuple[int, bytes]]


class OnWorker(NamedTuple):
    """A large output of a bundle, with the future of that bundle's result."""

    result: "Future"
    output: "StageOutput"
    first: LargeOutput


Written = Chunks | OnWorker


@dataclasses.dataclass
class Delivery:
    """A bundle's input: the chunks that the launcher has, and futures of frames of the others."""

    held: Ranked = dataclasses.field(default_factory=list)
    frames: list["Future"] = dataclasses.field(default_factory=list)


def staying_key(name: str) -> str:
    """A key for a task that no idle worker is to take from the one that it is given to.

    Dask's setting `default-task-durations` calls tasks of this prefix too quick to be worth moving.
    """
    return f"split-stage-{os.urandom(12).hex()}0-{name}"


def to_readers(client: "Client", outputs: Sequence[Written]) -> dict[int, Delivery]:
    """The input of each bundle that has any, by its number."""
    from distributed import futures_of

    deliveries: dict[int, Delivery] = collections.defaultdict(Delivery)
    shuffled: list[Future] = []
    readers: set[int] = set()
    for rank, output in enumerate(outputs):
        if not isinstance(output, OnWorker):
            for reader, chunk in output.items():
                deliveries[reader].held.append((rank, chunk))
        elif len(output.first.readers) == 1:
            deliveries[output.first.readers[0]].frames.append(_pick(client, rank, output))
        else:
            shuffled.append(_pick(client, rank, output))
            readers.update(output.first.readers)
    if shuffled:
        numbers = sorted(readers)
        for partition in futures_of(client.persist(routed(shuffled, numbers), retries=RETRIES)):
            _name, index = partition.key
            deliveries[numbers[index]].frames.append(partition)
    return dict(sorted(deliveries.items()))


def to_all(client: "Client", outputs: Sequence[Written]) -> "Future":
    """A future of all the chunks, in order. A worker fetches it once, for all its bundles."""
    held: Ranked = []
    frames: list[Future] = []
    for rank, output in enumerate(outputs):
        if isinstance(output, OnWorker):
            frames.append(_pick(client, rank, output))
        else:
            held += ((rank, chunk) for chunk in output.values())
    return submit(client, functools.partial(_in_order, held), *frames, name="side input")


def run_bundle(
    bundle: int,
    held: Ranked,
    stage: PackedStage,
    frames: Sequence["pd.DataFrame"],
    sides: Sequence[Sequence[bytes]],
) -> BundleResult:
    """A bundle's task."""
    return stage.run(bundle, _in_order(held, *frames), sides)


def _in_order(held: Ranked, *frames: "pd.DataFrame") -> list[bytes]:
    """The chunks of a delivery, on its worker."""
    ranked = list(held)
    for frame in frames:
        ranked += zip(frame["rank"], frame["chunk"], strict=True)
    return [chunk for _rank, chunk in sorted(ranked)]


def submit(
    client: "Client", call: Callable[..., object], *futures: "Future", name: str
) -> "Future":
    """A quick task. Its other arguments are bound in `call`, where Dask does not search them."""
    return client.submit(call, *futures, key=staying_key(name), priority=1)


def routed(frames: Sequence["Future"], readers: list[int]) -> "dd.DataFrame":
    """The frames' rows, in one partition for each of the readers."""
    import dask.dataframe as dd

    written = dd.from_delayed(frames, meta=as_frame(0, {}), verify_meta=False)
    return written.set_index("reader", divisions=[*readers, readers[-1]], shuffle_method="p2p")


def as_frame(rank: int, chunks: Chunks) -> "pd.DataFrame":
    import pandas as pd
    import pyarrow as pa

    data = pd.array(list(chunks.values()), pd.ArrowDtype(pa.large_binary()))
    return pd.DataFrame({"reader": pd.Series(list(chunks), dtype=int), "rank": rank, "chunk": data})


def _pick(client: "Client", rank: int, written: OnWorker) -> "Future":
    """A future of the output as a frame, made on the worker that has it."""
    output = written.output
    first = None if output.channel.may_vary else written.first
    call = functools.partial(_picked, rank, output.number, first, output.stage.title)
    return submit(client, call, written.result, name="output")


def _picked(
    rank: int, number: int, first: LargeOutput | None, stage: str, result: BundleResult
) -> "pd.DataFrame":
    return as_frame(rank, verified(result, number, first, stage))
