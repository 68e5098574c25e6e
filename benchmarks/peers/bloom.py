"""Cleaning a corpus in Dolma, whose Bloom filter makes its answers approximate.

Each job marks spans with `dolma dedupe`, and then writes what stays with `dolma mix`.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from benchmarks.peers.support import CORES, Answer, lines_in

_MARK = "marked"
_FALSE_POSITIVES = 1e-6
_WITHOUT_MARKED = {"filter": {"syntax": "jq", "exclude": [f".attributes.{_MARK} | length > 0"]}}
_BYTES_PER_RECORD = 950
_LINES_PER_RECORD = 4
_NGRAMS_PER_RECORD = 36


def documents(folder: Path, scratch: Path) -> Answer:
    by_text = {"documents": {"attribute_name": _MARK, "key": "$.text"}}
    files = _laid_out(folder, scratch / "input")
    _mark(files, scratch, by_text, _records_in(folder))
    return _mix(files, scratch, _WITHOUT_MARKED)


def lines(folder: Path, scratch: Path) -> Answer:
    by_line = {"paragraphs": {"attribute_name": _MARK}}
    files = _laid_out(folder, scratch / "input")
    _mark(files, scratch, by_line, _LINES_PER_RECORD * _records_in(folder))
    removal = {"span": f"$.attributes.{_MARK}", "min_score": 0.5, "replacement": ""}
    return _mix(files, scratch, {"span_replacement": [removal]})


def overlap(folder: Path, scratch: Path, test: Path) -> Answer:
    """A separator that never occurs makes each text one paragraph, so n-grams span its lines."""
    ngrams = {"ngram_length": 13, "stride": 1, "overlap_threshold": 0.001}
    paragraphs = {"attribute_name": _MARK, "by_ngram": ngrams, "paragraph_separator": "@@@"}
    # A record has many chances of a false positive, so the filter is sized as for many more.
    keys = _NGRAMS_PER_RECORD * _records_in(test) * 10
    _mark(_laid_out(test, scratch / "test"), scratch, {"paragraphs": paragraphs}, keys)
    files = _laid_out(folder, scratch / "input")
    _mark(files, scratch, {"paragraphs": paragraphs}, keys, read_only=True)
    return _mix(files, scratch, _WITHOUT_MARKED)


def _records_in(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.iterdir()) // _BYTES_PER_RECORD


def _laid_out(folder: Path, root: Path) -> list[str]:
    """The files under a folder called `documents`, beside which Dolma writes its marks."""
    (root / "documents").mkdir(parents=True)
    for path in folder.iterdir():
        os.link(path, root / "documents" / path.name)
    return [str(root.resolve() / "documents" / "*.jsonl")]


def _mark(
    files: list[str], scratch: Path, unit: dict[str, Any], keys: int, *, read_only: bool = False
) -> None:
    bloom_filter = {
        "file": str(scratch / "filter.bin"),
        "read_only": read_only,
        "estimated_doc_count": keys,
        "desired_false_positive_rate": _FALSE_POSITIVES,
    }
    settings = {"documents": files, "dedupe": {"name": _MARK, **unit}, "bloom_filter": bloom_filter}
    _run("dedupe", settings, scratch)


def _mix(files: list[str], scratch: Path, rule: dict[str, Any]) -> Answer:
    output = {
        "path": str(scratch / "kept"),
        "max_size_in_bytes": 2**27,
        "discard_fields": ["attributes"],
        "min_text_length": 1,
    }
    stream = {"name": "kept", "documents": files, "attributes": [_MARK], "output": output, **rule}
    _run("mix", {"streams": [stream | {"compression": {"output": "none"}}]}, scratch)
    return {"kept_approximately": lines_in(*(scratch / "kept").iterdir())}


def _run(command: str, settings: dict[str, Any], scratch: Path) -> None:
    """Dolma would download a tokenizer that it does not use here, and look for AWS credentials."""
    (scratch / "tokenizers" / "punkt" / "PY3").mkdir(parents=True, exist_ok=True)
    offline = {
        "NLTK_DATA": str(scratch),
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ENDPOINT_URL": "http://127.0.0.1:9",
        "AWS_REGION": "us-east-1",
    }
    (scratch / "settings.json").write_text(json.dumps(settings | {"processes": CORES}))
    words = [Path(sys.executable).with_name("dolma"), "-c", scratch / "settings.json", command]
    subprocess.run(words, env=os.environ | offline, stdout=sys.stderr, check=True)
