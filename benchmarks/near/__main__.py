"""Finds near-duplicates among Linux's small source files, and judges what each tool dropped."""

import argparse
import json
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import freqbeam
from benchmarks import linux
from benchmarks.contenders import FREQBEAM
from benchmarks.measure import Measurement, measure
from benchmarks.near import exact
from benchmarks.results import moved_bytes, table
from benchmarks.workloads import ROOT

_DATATROVE = ["build/datatrove/bin/python", "-m", "benchmarks.near.in_datatrove"]
_NEAR = ["--key", "text", "--near", 0.8, "--lower", "--tokens", "words", "--ngrams", exact.NGRAM]
_MAX_BYTES = 12_000
_FILES = 16
_SURELY_NEAR = 0.85
_SURELY_FAR = 0.72
_COLOURS = ["#1f5fa8", "#c8501e", "#777777"]


class Corpus(NamedTuple):
    """The documents in order, with each one's exact index to its nearest earlier and other one."""

    folder: Path
    texts: dict[str, str]
    with_earlier: exact.Floats
    with_any: exact.Floats


class Run(NamedTuple):
    """`matches` gives, for the path of each dropped document, the path that it was dropped for."""

    measurement: Measurement
    matches: dict[str, str]

    def dropped(self, corpus: Corpus) -> np.ndarray:
        return np.array([path in self.matches for path in corpus.texts])


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.near", description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("docs/images/near-dropped.png"))
    parser.add_argument("--no-peer", action="store_true", help="leave out datatrove")
    args = parser.parse_args()

    corpus = _corpus()
    _run_freqbeam(corpus)  # compiles its kernels
    runs = {"freqbeam": _run_freqbeam(corpus)}
    if not args.no_peer:
        runs["datatrove, the same words"] = _run_datatrove(corpus, "words")
        runs["datatrove, its own tokens"] = _run_datatrove(corpus, "default")

    columns = [_figures(corpus, run) for run in runs.values()]
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    print(table([f"{len(corpus.texts):,} documents", *runs], rows))
    _plot(corpus, runs, args.plot)


def _corpus() -> Corpus:
    documents = list(linux.documents(_MAX_BYTES))
    texts = {document.path: document.text for document in documents}
    folder = ROOT / "linux-small"
    indexes = ROOT / "linux-small-indexes.npy"
    if not indexes.exists():
        folder.mkdir(parents=True, exist_ok=True)
        for number, part in enumerate(np.array_split(np.arange(len(documents)), _FILES)):
            lines = "".join(documents[at].json_line() for at in part)
            (folder / f"part-{number:02d}.jsonl").write_text(lines, encoding="utf-8")
        np.save(indexes, exact.nearest(list(texts.values())))
    return Corpus(folder, texts, *np.load(indexes))


def _run_freqbeam(corpus: Corpus) -> Run:
    with tempfile.TemporaryDirectory(dir=ROOT) as scratch:
        output = f"{scratch}/out"
        flags = [*_NEAR, "--write-matches", "--id", "path", "--output", output, "--json"]
        measurement = measure([*FREQBEAM, "dedup", corpus.folder, *flags])
        matches = freqbeam.open_result(output).to_arrow("matches").to_pylist()
    return Run(measurement, {match["id"]: match["match_id"] for match in matches})


def _run_datatrove(corpus: Corpus, tokens: str) -> Run:
    """datatrove names no match, so that is the document that stays of the cluster."""
    with tempfile.TemporaryDirectory(dir=ROOT) as scratch:
        measurement = measure([*_DATATROVE, corpus.folder, scratch, tokens])
        kept = _clusters(Path(scratch, "kept"))
        dropped = _clusters(Path(scratch, "dropped"))
    survivors = {cluster: path for path, cluster in kept.items()}
    return Run(measurement, {path: survivors[cluster] for path, cluster in dropped.items()})


def _clusters(folder: Path) -> dict[str, int]:
    lines = (line for path in folder.iterdir() for line in path.read_bytes().splitlines())
    return {
        record["id"]: record["metadata"]["minhash_cluster_id"] for record in map(json.loads, lines)
    }


def _figures(corpus: Corpus, run: Run) -> dict[str, str]:
    dropped = run.dropped(corpus)
    indexes = [exact.jaccard(corpus.texts[a], corpus.texts[b]) for a, b in run.matches.items()]
    # A tool may keep a later document in place of the earliest. That counts as found.
    found = dropped | np.isin(list(corpus.texts), _kept_for_earlier(corpus, run))
    recall = found[corpus.with_earlier >= _SURELY_NEAR].mean()
    alone = (corpus.with_any[dropped] < _SURELY_FAR).mean()
    moved = moved_bytes(run.measurement.answer) / len(corpus.texts)
    return {
        "dropped": f"{dropped.sum():,}",
        "true index of the worst match": f"{min(indexes):.3f}",
        f"dropped with no other document at {_SURELY_FAR} or more": f"{alone:.1%}",
        f"found, of those with an earlier document at {_SURELY_NEAR} or more": f"{recall:.1%}",
        "bytes moved for each document": f"{moved:,.0f}",
        "wall s": f"{run.measurement.wall:.1f}",
        "CPU s": f"{run.measurement.cpu:.1f}",
    }


def _kept_for_earlier(corpus: Corpus, run: Run) -> list[str]:
    position = {path: at for at, path in enumerate(corpus.texts)}
    return [match for path, match in run.matches.items() if position[path] < position[match]]


def _plot(corpus: Corpus, runs: dict[str, Run], path: Path) -> None:
    import matplotlib.pyplot as plt

    bins = np.linspace(0.3, 1, 29)
    documents, _ = np.histogram(corpus.with_earlier, bins)
    figure, axes = plt.subplots(figsize=(8, 4.2), layout="constrained")
    for (name, run), colour in zip(runs.items(), _COLOURS, strict=False):
        dropped, _ = np.histogram(corpus.with_earlier[run.dropped(corpus)], bins)
        middles = (bins[:-1] + bins[1:]) / 2
        axes.plot(middles, 100 * dropped / documents, "o-", color=colour, markersize=4, label=name)
    axes.axvline(0.8, color="#bbbbbb", lw=1, zorder=0)
    axes.set_xlabel("true Jaccard index with the nearest earlier document")
    axes.set_ylabel("documents dropped, %")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main()
