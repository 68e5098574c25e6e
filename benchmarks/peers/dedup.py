"""Deduplicating records. Each peer writes those that it keeps, and gives their number."""

import json
import subprocess
from pathlib import Path

from benchmarks.peers.support import (
    COPY_OPTIONS,
    CORES,
    Answer,
    duckdb_lines,
    files_in,
    lines_in,
    measured_beam,
    open_duckdb,
    spark_session,
)


def duckdb(folder: Path, scratch: Path) -> Answer:
    """Any record of each key, in no order."""
    database = open_duckdb(scratch)
    (files, file_format) = files_in(folder)
    if file_format == "txt":
        rows = duckdb_lines(database, files)
        key = "key"
    else:
        read = database.read_parquet if file_format == "parquet" else database.read_json
        rows = read(files)
        key = "text"
    rows.create_view("records")
    options = f"{COPY_OPTIONS[file_format]}, PER_THREAD_OUTPUT"
    copy = f"COPY (SELECT DISTINCT ON ({key}) * FROM records) TO ? ({options})"
    return {"kept": database.execute(copy, [str(scratch / "kept")]).fetchone()[0]}


def awk(folder: Path, scratch: Path) -> Answer:
    """The first of each line. In these JSON Lines, the text is the sixth field between quotes."""
    files, file_format = files_in(folder)
    key = ["-F", '"', "!seen[$6]++"] if file_format == "jsonl" else ["!seen[$0]++"]
    with (scratch / "kept").open("wb") as kept:
        subprocess.run(["awk", *key, *files], stdout=kept, check=True)
    return {"kept": lines_in(scratch / "kept")}


def beam_distinct(folder: Path, scratch: Path) -> Answer:
    """`Distinct` for lines, and for documents what it does within: one value for each key."""
    import apache_beam as beam

    files, file_format = files_in(folder)
    distinct = beam.Distinct()
    if file_format == "jsonl":
        keyed = beam.Map(lambda line: (json.loads(line)["text"], line))
        distinct = keyed | beam.CombinePerKey(lambda lines: next(iter(lines), "")) | beam.Values()
    with measured_beam() as (pipeline, shuffled):
        lines = pipeline | beam.Create(files) | beam.io.ReadAllFromText()
        _ = lines | distinct | beam.io.WriteToText(str(scratch / "kept"))
    return {"kept": lines_in(*scratch.glob("kept*")), "shuffle_bytes": sum(shuffled)}


def spark(folder: Path, scratch: Path) -> Answer:
    with spark_session(scratch) as (session, shuffled):
        documents = session.read.schema("id long, text string").json(str(folder))
        documents.dropDuplicates(["text"]).write.json(str(scratch / "kept"))
        return {"kept": lines_in(*scratch.glob("kept/part-*")), "shuffle_bytes": shuffled()}


def datatrove(folder: Path, scratch: Path) -> Answer:
    """Its three stages of exact deduplication, which trust a 64-bit hash."""
    from datatrove.executor import LocalPipelineExecutor
    from datatrove.pipeline.dedup import exact_dedup
    from datatrove.pipeline.readers import JsonlReader
    from datatrove.pipeline.writers import JsonlWriter

    config = exact_dedup.ExactDedupConfig(content_getter=_text_of)
    signatures, duplicates, kept = (str(scratch / name) for name in ("sigs", "dups", "kept"))
    tasks = len(files_in(folder)[0])
    stages = [
        (tasks, [JsonlReader(str(folder)), exact_dedup.ExactDedupSignature(signatures, config)]),
        (1, [exact_dedup.ExactFindDedups(signatures, duplicates, config)]),
        (
            tasks,
            [
                JsonlReader(str(folder)),
                exact_dedup.ExactDedupFilter(duplicates, config),
                JsonlWriter(kept, compression=None),
            ],
        ),
    ]
    for number, (tasks, steps) in enumerate(stages):
        logs = str(scratch / f"logs-{number}")
        LocalPipelineExecutor(steps, tasks, min(tasks, CORES), logs).run()
    moved = (path for name in (signatures, duplicates) for path in Path(name).rglob("*.*"))
    return {
        "kept": lines_in(*Path(kept).iterdir()),
        "shuffle_bytes": sum(path.stat().st_size for path in moved),
    }


def _text_of(document: object) -> bytes:
    return document.text.encode()
