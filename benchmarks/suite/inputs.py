"""The suite's inputs: a generated web log, generated articles, and Linux's source."""

import dataclasses
import gzip
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks import linux
from benchmarks.workloads import ROOT, WORKLOADS, sentences

_FILES = 16
_ARTICLES = 100_000
_NEW_YEAR = 1_767_225_600
_STATUSES = {200: 0.85, 301: 0.04, 304: 0.04, 404: 0.04, 500: 0.02, 503: 0.01}


@dataclasses.dataclass(frozen=True)
class Input:
    """`data` is `log`, `articles` or `linux`, and `format` is the end of its files' names."""

    data: str
    format: str

    def folder(self, scale: float) -> Path:
        """The folder of this input's files, written unless it is there already."""
        folder = ROOT / f"{self.data}-{scale:g}-{self.format}"
        if not folder.exists():
            partial = folder.with_name(f"{folder.name}.partial")
            shutil.rmtree(partial, ignore_errors=True)
            partial.mkdir(parents=True)
            self._write(partial, scale)
            partial.rename(folder)
        return folder

    def _write(self, folder: Path, scale: float) -> None:
        if self.format == "c":
            _link_c_files(folder, scale)
            return
        for number, rows in enumerate(self._parts(scale)):
            _write_file(folder / f"part-{number:02d}.{self.format}", rows)

    def _parts(self, scale: float) -> Iterator[pa.Table]:
        if self.format != "parquet":
            made = dataclasses.replace(self, format="parquet").folder(scale)
            return map(pq.read_table, sorted(made.iterdir()))
        return {"log": _log, "articles": _articles, "linux": _linux}[self.data](scale)


def _log(scale: float) -> Iterator[pa.Table]:
    """A month of requests by a million users, for the URLs of the workload `tail`."""
    tail = WORKLOADS["tail"].scaled(scale)
    countries = pa.array([chr(65 + n // 26) + chr(65 + n % 26) for n in range(200)])
    agents = pa.array([_user_agent(n) for n in range(500)])
    seconds_per_file = 30 * 86_400 // tail.files
    for number, urls in enumerate(tail.arrays()):
        rng = np.random.default_rng([1, number])
        size = len(urls)
        start = _NEW_YEAR + number * seconds_per_file
        seconds = start + np.sort(rng.integers(0, seconds_per_file, size))
        yield pa.table(
            {
                "ts": pa.array(seconds, pa.timestamp("s")),
                "visitor": rng.integers(0, 1_000_000, size),
                "url": urls,
                "country": countries.take(rng.zipf(1.3, size) % len(countries)),
                "status": rng.choice(list(_STATUSES), size, p=list(_STATUSES.values())),
                "amount": rng.integers(1, 100_000, size) / 100,
                "agent": agents.take(rng.zipf(1.3, size) % len(agents)),
            }
        )


def _user_agent(number: int) -> str:
    return f"Mozilla/5.0 (X11; Linux x86_64) Gecko/20100101 Firefox/{number // 4}.{number % 4}"


def _articles(scale: float) -> Iterator[pa.Table]:
    """Texts of about 200 words. Many differ from another in their last word alone.

    So any two are very near or very far, and every sound method finds the same near-duplicates.
    """
    size = round(_ARTICLES * scale)
    rng = np.random.default_rng(2)
    bodies = sentences(rng.integers(150, 250, size)).take(rng.integers(0, size, size))
    ids = pa.array(np.arange(size))
    texts = pc.binary_join_element_wise(bodies, ids.cast(pa.string()), " ")
    articles = pa.table({"id": ids, "text": texts})
    for rows in np.array_split(np.arange(size), _FILES):
        yield articles.take(rows)


def _every(scale: float) -> int:
    return max(1, round(1 / scale))


def _linux(scale: float) -> Iterator[pa.Table]:
    """One record for each source file."""
    documents = list(linux.documents())[:: _every(scale)]
    for number in range(_FILES):
        yield pa.Table.from_pylist([document._asdict() for document in documents[number::_FILES]])


def _link_c_files(folder: Path, scale: float) -> None:
    """The C files as they are, in their own folders."""
    paths = [document.path for document in linux.documents() if document.path.endswith(".c")]
    for path in paths[:: _every(scale)]:
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        os.link(linux.SOURCE / path, folder / path)


def _write_file(path: Path, rows: pa.Table) -> None:
    match path.name.partition(".")[2]:
        case "parquet":
            pq.write_table(rows, path)
        case "zstd.parquet":
            pq.write_table(rows, path, compression="zstd")
        case "txt":
            texts = pc.utf8_rtrim(rows["text"], "\n").to_pylist()
            path.write_text("".join(f"{text}\n" for text in texts), encoding="utf-8")
        case "csv" | "jsonl" | "jsonl.zst":
            duckdb.from_arrow(rows).query("rows", f"COPY rows TO '{path}'")
        case "csv.gz" | "jsonl.gz":
            plain = path.with_suffix("")
            _write_file(plain, rows)
            path.write_bytes(gzip.compress(plain.read_bytes(), compresslevel=3))
            plain.unlink()
