"""The races: one job on one workload, and who runs it with what command."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.workloads import ROOT, WORKLOADS, Workload

# Beam imports boto3 wherever it finds it, so the Makefile times an install without.
PYTHON = os.environ.get("FREQBEAM_PYTHON", sys.executable)
FREQBEAM = [PYTHON, "-m", "freqbeam.pipelines"]
OPT_IN = ("Spark", "datatrove", "Dolma")  # each needs its package, and Spark needs Java
DOLMA_PYTHON = "build/dolma/bin/python"  # it needs NumPy 1, so `make` installs it apart


class Contender(NamedTuple):
    """A freqbeam command line, or a function of `benchmarks.peers` and its arguments.

    Attributes:
      once: not repeated, because it is slow or only its bytes matter.
      beside: the peer whose time its own is compared with.
    """

    name: str
    arguments: Sequence[object]
    is_peer: bool = False
    once: bool = False
    beside: str = "DuckDB"

    def command(self, workload: Workload, folder: Path, scratch: Path) -> list[object]:
        words = [w.materialise(ROOT) if isinstance(w, Workload) else w for w in self.arguments]
        if self.is_peer:
            python = DOLMA_PYTHON if self.name == "Dolma" else sys.executable
            return [python, "-m", "benchmarks.peers", words[0], folder, scratch, *words[1:]]
        key = [] if workload.format == "txt" else ["--key", "text" if workload.has_ids else "key"]
        return [*FREQBEAM, *words, folder, *key, "--output", scratch / "out", "--json"]


class Race(NamedTuple):
    """The first contender is the one that all the others must agree with."""

    workload: Workload
    contenders: Sequence[Contender]


def _count(name: str, *flags: object, rows: str = "none", **options: object) -> Contender:
    return Contender(name, ["count", "--format", rows, *flags], **options)


def _peer(name: str, *arguments: object, once: bool = False) -> Contender:
    return Contender(name, arguments, is_peer=True, once=once)


def _words(n: int, *more: Contender) -> Race:
    rules = "--tokens", "whitespace", "--ngrams", n
    top = "--sort", "count", "--limit", 50_000
    contenders = [
        _count("freqbeam", *rules),
        _peer("DuckDB", "words.duckdb", n),
        _count("freqbeam, the top 50,000", *rules, *top, rows="parquet", once=True),
        _peer("Polars", "words.polars", n, once=True),
        _peer("Counter", "words.counter", n, once=True),
        _peer("(key, count) shuffle", "words.key_count_shuffle", n, once=True),
    ]
    return Race(WORKLOADS["text"], [*contenders, *more])


_COUNT = [_count("freqbeam"), _peer("DuckDB", "count.duckdb_default")]
_ROWS = [
    _count("freqbeam, Parquet rows", rows="parquet", beside="DuckDB COPY"),
    _peer("DuckDB COPY", "count.duckdb_copy"),
]
_POLARS = _peer("Polars", "count.polars", once=True)
_SCAN = _peer("bare scan", "count.bare_scan")
_DEDUP = [Contender("freqbeam", ["dedup"]), _peer("DuckDB", "dedup.duckdb")]
_STREAMING_DEDUP = [
    _peer("awk", "dedup.awk", once=True),
    _peer("Beam Distinct", "dedup.beam_distinct", once=True),
]

_TEST_SET = WORKLOADS["test-set"]
_NGRAMS = "--lower", "--tokens", "words", "--ngrams", 13

RACES = {
    "tail-100m": Race(WORKLOADS["tail-100m"], [*_COUNT, *_ROWS]),
    "dup-100m": Race(WORKLOADS["dup-100m"], _COUNT),
    "integers-100m": Race(WORKLOADS["integers-100m"], _COUNT),
    "groups": Race(
        WORKLOADS["tail-100m"],
        [
            _count("freqbeam", "--by", "host", rows="parquet"),
            _peer("DuckDB", "groups.duckdb"),
            _peer("Dask DataFrame", "groups.dask", once=True),
        ],
    ),
    "newest": Race(
        WORKLOADS["corpus-x10"],
        [Contender("freqbeam", ["dedup", "--keep", "max:time"]), _peer("DuckDB", "corpus.newest")],
    ),
    "lines": Race(
        WORKLOADS["corpus-x10"],
        [
            Contender("freqbeam", ["dedup", "--unit", "lines"]),
            _peer("DuckDB", "corpus.lines"),
            _peer("Dolma", "bloom.lines", once=True),
        ],
    ),
    "overlap": Race(
        WORKLOADS["corpus-x10"],
        [
            Contender("freqbeam", ["filter", "--against", _TEST_SET, *_NGRAMS]),
            _peer("DuckDB", "corpus.overlap", _TEST_SET),
            _peer("Dolma", "bloom.overlap", _TEST_SET, once=True),
        ],
    ),
    "tail": Race(
        WORKLOADS["tail"],
        [
            *_COUNT,
            *_ROWS,
            _SCAN,
            _count("freqbeam, no cache", "--no-cache", once=True),
            _count("freqbeam, broadcast", "--exchange", "broadcast", once=True),
            _count("freqbeam, Avro rows", rows="avro", once=True),
            _count("freqbeam, 1 pass", "--passes", 1, once=True),
            *(_count(f"freqbeam, {n} passes", "--passes", n, once=True) for n in (3, 5, 7)),
            Contender("freqbeam sketch", ["sketch", "--epsilon", 0.05], once=True),
            _peer("DuckDB, 300 MB limit", "count.duckdb_limited", once=True),
            _POLARS,
            _peer("Spark", "count.spark", once=True),
            _peer("Count.PerElement", "count.count_per_element", once=True),
            _peer("(key, count) shuffle", "count.key_count_shuffle", once=True),
        ],
    ),
    **{
        name: Race(WORKLOADS[name], [*_COUNT, _POLARS])
        for name in ("dup", "distinct", "hundred", "long", "tail-text")
    },
    "tail-avro": Race(WORKLOADS["tail-avro"], [_COUNT[0], _POLARS]),  # DuckDB must download Avro
    "small": Race(WORKLOADS["small"], _COUNT),
    "dedup-docs": Race(
        WORKLOADS["docs"],
        [
            *_DEDUP,
            Contender("freqbeam, no cache", ["dedup", "--no-cache"], once=True),
            *_STREAMING_DEDUP,
            _peer("Spark", "dedup.spark", once=True),
            _peer("datatrove", "dedup.datatrove", once=True),
        ],
    ),
    "dedup-docs-gzip": Race(WORKLOADS["docs-gzip"], _DEDUP),
    "dedup-docs-parquet": Race(WORKLOADS["docs-parquet"], _DEDUP),
    "dedup-docs-x10": Race(
        WORKLOADS["docs-x10"], [*_DEDUP, _peer("Dolma", "bloom.documents", once=True)]
    ),
    "dedup-tail-text": Race(WORKLOADS["tail-text"], [*_DEDUP, *_STREAMING_DEDUP]),
    "words": _words(1, _peer("Beam word count", "words.beam_word_count", 1, once=True)),
    "trigrams": _words(3, _peer("Beam word count", "words.beam_word_count", 3, once=True)),
}
