"""datatrove's MinHash, as `python -m benchmarks.near.in_datatrove INPUT SCRATCH TOKENS`.

It has its usual 14 bands of 8. With the tokens `words` it takes those that the judge uses, so
that both tools are asked the same question. With `default` it keeps its own, which come from
spaCy after numbers, accents and punctuation are simplified, and which are slower to find.
"""

import json
import re
import sys
from pathlib import Path

from datatrove.executor import LocalPipelineExecutor
from datatrove.pipeline.dedup import minhash
from datatrove.pipeline.readers import JsonlReader
from datatrove.pipeline.writers import JsonlWriter
from datatrove.utils.text import TextNormConfig
from datatrove.utils.word_tokenizers import WordTokenizer

from benchmarks.peers.support import CORES


class Words(WordTokenizer):
    def word_tokenize(self, text: str) -> list[str]:
        return re.findall(r"\w+", text)

    def sent_tokenize(self, text: str) -> list[str]:
        return [text]

    def span_tokenize(self, text: str) -> list[tuple[int, int]]:
        return [(0, len(text))]


def _signing(folder: str, tokens: str) -> minhash.MinhashDedupSignature:
    if tokens == "default":
        return minhash.MinhashDedupSignature(folder)
    only_lower_case = TextNormConfig(
        norm_whitespace=False,
        remove_punctuation=False,
        norm_unicode_diacritics=False,
        norm_numbers=False,
    )
    config = minhash.MinhashConfig(norm_config=only_lower_case)
    return minhash.MinhashDedupSignature(folder, config, Words())


def main(folder: str, scratch: Path, tokens: str) -> None:
    signatures = str(scratch / "signatures")
    pairs = str(scratch / "pairs")
    clusters = str(scratch / "clusters")
    signing = _signing(signatures, tokens)
    config = signing.config
    files = len(list(Path(folder).iterdir()))
    reader = JsonlReader(folder, id_key="path")
    dropped = JsonlWriter(str(scratch / "dropped"), compression=None)
    stages = [
        (files, [reader, signing]),
        (config.num_buckets, [minhash.MinhashDedupBuckets(signatures, pairs, config=config)]),
        (1, [minhash.MinhashDedupCluster(pairs, clusters, config, save_cluster_id=True)]),
        (
            files,
            [
                reader,
                minhash.MinhashDedupFilter(clusters, dropped, load_cluster_ids=True),
                JsonlWriter(str(scratch / "kept"), compression=None),
            ],
        ),
    ]
    for number, (tasks, steps) in enumerate(stages):
        logs = str(scratch / f"logs-{number}")
        LocalPipelineExecutor(steps, tasks, min(tasks, CORES), logs, start_method="fork").run()

    moved = [path for name in (signatures, pairs, clusters) for path in Path(name).rglob("*.*")]
    print(json.dumps({"shuffle_bytes": sum(path.stat().st_size for path in moved)}))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), sys.argv[3])
