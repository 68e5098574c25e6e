"""Runs small jobs of every kind, so that each kernel is compiled before a worker starts."""

import contextlib
import io
import json
import sys
import tempfile
from pathlib import Path

import fastavro
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from freqbeam.algorithms.kernels.compilation import start_numba
from freqbeam.pipelines.cli import main

# With so short a fingerprint many keys share a cell, and the repairs run too.
SMALL = "--overwrite --block-size 16k --fingerprint-bits 3 --seed 1"
COUNT, SELECT = f"count --output counts {SMALL}", f"--output records {SMALL}"
COMMANDS = [
    f"{COUNT} keys.txt",
    f"{COUNT} keys.txt --passes 1",
    f"{COUNT} keys.txt --passes 3 --sort count",
    f"{COUNT} keys.txt --passes 5 --exchange routed",
    f"{COUNT} keys.csv --key text --key number",
    f"{COUNT} keys.csv --key text --by number",
    f"{COUNT} keys.jsonl --key text --weight number",
    f"{COUNT} keys.avro --key text --key number",
    f"{COUNT} keys.parquet --key text",
    f"{COUNT} keys.txt --lower --tokens words --ngrams 2",
    f"{COUNT} keys.txt --tokens chars",
    f"{COUNT} keys.csv --key text --where number>2",
    "lookup counts 1",
    f"{COUNT} keys.txt --normalize nfkc --squeeze",
    f"{COUNT} lists.json --key items[]",
    f"{COUNT} end-to-end.jsonl --key text",
    f"{COUNT} keys.tsv --key text",
    f"{COUNT} keys.parquet --key number",
    f"{COUNT} large.parquet --key text",
    f"{COUNT} typed.parquet --key day --key moment --key price --block-size 1M",
    f"{COUNT} keys.txt --unit paragraphs --block-size 1M",
    *(f"dedup keys.{kind} {SELECT}" for kind in ("txt", "csv", "jsonl", "avro", "parquet")),
    f"dedup keys.jsonl --key text --against keys.avro --exchange routed {SELECT}",
    f"dedup keys.jsonl --except number {SELECT}",
    f"dedup keys.csv --key text --keep last {SELECT}",
    f"dedup keys.csv --key text --keep max:number {SELECT}",
    f"dedup keys.csv --key text --keep max:number --keep min:text --keep last {SELECT}",
    f"dedup keys.csv --key text --write-matches --id number {SELECT}",
    f"dedup keys.csv --key text --near 0.6 --tokens chars --ngrams 2 --keep last {SELECT}",
    f"dedup documents.csv --key text --unit lines {SELECT}",
    f"filter keys.csv --key text --min-count 2 --count-column n --exchange routed {SELECT}",
    f"filter keys.jsonl --key text --min-count 2 --count-column n {SELECT}",
    f"filter keys.avro --key text --min-count 2 --count-column n {SELECT}",
    "sketch keys.txt --epsilon 0.1 --output f2.sketch",
    "sketch keys.txt --epsilon 0.1 --set --output set.sketch",
    "compare f2.sketch f2.sketch",
    "compare set.sketch set.sketch",
]


def write_inputs() -> None:
    rows = [{"text": f'cle\u0301 "{n * n % 7919}"', "number": n % 5} for n in range(8000)]
    Path("keys.txt").write_text("".join(f"{row['text']}\n" for row in rows), "utf-8")
    Path("keys.jsonl").write_text("".join(f"{json.dumps(row)}\n" for row in rows))
    Path("lists.json").write_text(json.dumps([{"items": ["a", "b"]}] * 2))
    Path("end-to-end.jsonl").write_text('{"text": "a"}\n' * 2000 + '{"text": "b"}' * 2)
    Path("keys.tsv").write_text('text\tnumber\n"a\tb\nc\nd"\t1\n')
    Path("documents.csv").write_text('text,number\n"a\nb",1\n"b\nc",2\n')
    pyarrow.csv.write_csv(pa.Table.from_pylist(rows), "keys.csv")
    pyarrow.parquet.write_table(pa.Table.from_pylist(rows), "keys.parquet")
    large = pa.table({"text": [f"{n:0200}" for n in range(8000)]})
    pyarrow.parquet.write_table(large, "large.parquet")
    numbers = pa.array(range(8000))
    typed = {
        "day": numbers.cast(pa.int32()).view(pa.date32()),
        "moment": numbers.view(pa.timestamp("ms")),
        "price": numbers.cast(pa.float64()),
    }
    pyarrow.parquet.write_table(pa.table(typed), "typed.parquet")
    fields = [{"name": "text", "type": "string"}, {"name": "number", "type": "long"}]
    with open("keys.avro", "wb") as file:
        fastavro.writer(file, {"type": "record", "name": "Row", "fields": fields}, rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_inputs()
        start_numba()  # as a command does before it forks
        for command in COMMANDS:
            with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO())):
                if main(command.split()):
                    sys.exit(f"failed: freqbeam {command}")
