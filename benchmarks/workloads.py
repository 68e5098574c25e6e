"""The benchmark's inputs, generated from fixed seeds and kept under `build/`."""

import dataclasses
import functools
import gzip
from collections.abc import Callable, Iterator
from pathlib import Path

import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

ROOT = Path("build/bench")
ROWS_PER_FILE = 1_250_000
Values = NDArray[np.int64]


def _tail(rng: np.random.Generator, start: int, size: int, rows: int) -> Values:
    """40% of rows are Zipf(1.2), and the rest are uniform over as many values as there are rows."""
    return np.where(rng.random(size) < 0.4, -rng.zipf(1.2, size), rng.integers(0, rows, size))


def _scrambled(values: Values) -> Values:
    """A bijection, so that neither Parquet nor a peer gains from small or ordered numbers."""
    mixed = values.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed ^ (mixed >> np.uint64(32))).view(np.int64)


def _urls(values: Values) -> pa.Array:
    """About 73 bytes each."""
    site, page = (pa.array(v).cast(pa.string()) for v in (values % 1000, _scrambled(values)))
    return pc.binary_join_element_wise(
        "https://www.web", site, ".example/articles/2026/story?ref_id=", page, ""
    ).cast(pa.string())


def _integers(values: Values) -> pa.Array:
    return pa.array(_scrambled(values))


def _documents(values: Values, length: int = 49) -> pa.Array:
    """About 20 bytes for each of `length` words."""
    words = [pa.array(_scrambled(values * 64 + word)).cast(pa.string()) for word in range(length)]
    return pc.binary_join_element_wise(*words, " ")


def _pages(values: Values) -> pa.Array:
    """Four lines of 12 words. The last is boilerplate: one of a thousand.

    The words have no minus signs, which tools cut off in different ways.
    """
    lines = [
        *(_documents(4 * values + line, 12) for line in range(3)),
        _documents(~(values % 1000), 12),
    ]
    return pc.replace_substring(pc.binary_join_element_wise(*lines, "\n"), "-", "0")


@functools.cache
def _vocabulary() -> tuple[pa.Array, NDArray[np.float64]]:
    """A million words, the frequent ones shorter, and their cumulative Zipf(1) frequencies."""
    rng = np.random.default_rng(0)
    ranks = np.arange(1, 10**6 + 1)
    lengths = 2 + np.log10(ranks).astype(np.int64) + rng.integers(0, 3, len(ranks))
    offsets = np.append(0, np.cumsum(lengths)).astype(np.int32)
    letters = rng.integers(ord("a"), ord("z") + 1, offsets[-1], np.uint8)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(letters)]
    frequencies = np.cumsum(1 / ranks)
    return pa.Array.from_buffers(pa.string(), len(ranks), buffers), frequencies / frequencies[-1]


def sentences(lengths: Values) -> pa.Array:
    """Each has so many words, drawn independently."""
    words, frequencies = _vocabulary()
    drawn = frequencies.searchsorted(np.random.default_rng(lengths[:8]).random(lengths.sum()))
    offsets = np.append(0, np.cumsum(lengths)).astype(np.int32)
    return pc.binary_join(pa.ListArray.from_arrays(offsets, words.take(drawn)), " ")


@dataclasses.dataclass(frozen=True)
class Workload:
    name: str
    rows: int
    draw: Callable[[np.random.Generator, int, int, int], Values]
    key_of: Callable[[Values], pa.Array] = _urls
    format: str = "parquet"
    files: int = 16
    has_ids: bool = False  # then the columns are `id` and `text`, and otherwise `key` alone
    has_hosts: bool = False  # a further column, `host`
    has_times: bool = False  # a further column, `time`, within one year

    def scaled(self, factor: float) -> "Workload":
        return dataclasses.replace(self, rows=max(self.files, round(self.rows * factor)))

    def materialise(self, root: Path) -> Path:
        """The folder of this workload's files, written unless it is there already."""
        folder = root / f"{self.name}-{self.rows}"
        if not folder.exists():
            partial = folder.with_suffix(".partial")
            partial.mkdir(parents=True, exist_ok=True)
            for number, keys in enumerate(self.arrays()):
                ids = np.arange(number * len(keys), (number + 1) * len(keys))
                table = pa.table({"id": ids, "text": keys} if self.has_ids else {"key": keys})
                if self.has_hosts:
                    hosts = pc.list_element(pc.split_pattern(keys, "/", max_splits=3), 2)
                    table = table.append_column("host", hosts)
                if self.has_times:
                    seconds = 1_767_225_600 + _scrambled(ids) % (365 * 86_400)
                    table = table.append_column("time", pa.array(seconds, pa.timestamp("s")))
                _WRITERS[self.format](partial / f"part-{number:04d}.{self.format}", table)
            partial.rename(folder)
        return folder

    def arrays(self) -> Iterator[pa.Array]:
        """The keys of each file."""
        return map(self.key_of, self.values())

    def values(self) -> Iterator[Values]:
        """The numbers that those keys are made from."""
        size = self.rows // self.files
        for number in range(self.files):
            rng = np.random.default_rng(number)
            yield self.draw(rng, number * size, size, self.rows)


def _write_parquet(path: Path, table: pa.Table) -> None:
    pq.write_table(table, path, row_group_size=ROWS_PER_FILE)


def _write_text(path: Path, table: pa.Table) -> None:
    path.write_bytes(_lines(table["key"]))


def _write_jsonl(path: Path, table: pa.Table) -> None:
    """The texts are digits, spaces and line ends, of which only the last need an escape."""
    fields = ['{"id": ', table["id"].cast(pa.string())]
    if "time" in table.column_names:
        fields += [', "time": "', table["time"].cast(pa.string()), '"']
    escaped = pc.replace_substring(table["text"], "\n", "\\n")
    text = _lines(*fields, ', "text": "', escaped, '"}')
    path.write_bytes(gzip.compress(text, 1) if path.suffix == ".gz" else text)


def _lines(*parts: pa.ChunkedArray | str) -> bytes:
    lines = pc.binary_join_element_wise(*parts, "\n", "").combine_chunks()
    return lines.buffers()[2].to_pybytes()[: pc.sum(pc.binary_length(lines)).as_py()]


def _write_avro(path: Path, table: pa.Table) -> None:
    schema = {"type": "record", "name": "Row", "fields": [{"name": "key", "type": "string"}]}
    with path.open("wb") as file:
        fastavro.writer(file, schema, table.to_pylist(), codec="snappy", sync_interval=64_000)


_WRITERS = {
    "parquet": _write_parquet,
    "txt": _write_text,
    "avro": _write_avro,
    "jsonl": _write_jsonl,
    "jsonl.gz": _write_jsonl,
}
_DOCS = Workload(
    "docs",
    1_000_000,
    lambda rng, _, size, rows: rng.integers(0, round(1.4 * rows), size),
    functools.partial(_documents, length=46),
    "jsonl",
    has_ids=True,
)

_CORPUS = dataclasses.replace(_DOCS, name="corpus", key_of=_pages, has_times=True)
_DUP = Workload("dup", 20_000_000, lambda rng, _, size, rows: rng.integers(0, rows // 10, size))

WORKLOADS = {
    workload.name: workload
    for workload in (
        Workload("tail", 20_000_000, _tail),
        _DUP,
        Workload("distinct", 20_000_000, lambda _, start, size, __: np.arange(start, start + size)),
        Workload("hundred", 20_000_000, lambda rng, _, size, __: rng.integers(0, 100, size)),
        Workload("long", 2_000_000, _tail, _documents),
        Workload("tail-text", 20_000_000, _tail, format="txt"),
        Workload("tail-avro", 20_000_000, _tail, format="avro"),
        Workload("tail-100m", 100_000_000, _tail, has_hosts=True),
        dataclasses.replace(_DUP, name="dup-100m", rows=100_000_000),
        Workload("tail-1b", 1_000_000_000, _tail, files=800),
        Workload("integers-100m", 100_000_000, _tail, _integers),
        dataclasses.replace(_CORPUS, name="corpus-x10", rows=10_000_000, files=160),
        dataclasses.replace(_CORPUS, name="test-set", rows=10_000, files=1),
        Workload("small", 10_000, _tail, files=1),
        _DOCS,
        dataclasses.replace(_DOCS, name="docs-gzip", format="jsonl.gz"),
        dataclasses.replace(_DOCS, name="docs-parquet", format="parquet"),
        dataclasses.replace(_DOCS, name="docs-x10", rows=10_000_000, files=160),
        Workload(
            "text", 3_200_000, lambda rng, _, size, __: rng.integers(5, 45, size), sentences, "txt"
        ),
    )
}
