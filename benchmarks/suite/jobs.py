"""The suite's jobs, each as a freqbeam command and as the same question in SQL."""

from typing import NamedTuple

from benchmarks.suite.inputs import Input


class Job(NamedTuple):
    """One question, which both tools answer by writing files.

    Attributes:
      command: freqbeam's arguments, without the input and the output.
      query: DuckDB's, over the view `records`.
      compared: the SQL expressions in which the two outputs must agree, row for row.
      files: how the names of freqbeam's output files begin.
    """

    name: str
    input: Input
    command: str
    query: str
    compared: str
    files: str = "counts"

    @property
    def output_format(self) -> str:
        """A dedup writes records as it read them, and a count writes Parquet."""
        return self.input.format if self.files == "records" else "parquet"


def _count(name: str, input: Input, key: str, flags: str = "", where: str = "true") -> Job:
    return Job(
        name,
        input,
        f"count --key {key} {flags}",
        f"SELECT {key}, count(*) AS count FROM records WHERE {where} GROUP BY ALL",
        f"{key}, count",
    )


def _dedup(name: str, input: Input, key: str) -> Job:
    """DuckDB keeps any record of a key, so only the keys are compared."""
    query = f"SELECT DISTINCT ON ({key}) * FROM records"
    return Job(name, input, f"dedup --key {key}", query, key, "records")


def _lines(name: str, input: Input) -> Job:
    query = "SELECT line AS key, count(*) AS count FROM records GROUP BY ALL"
    return Job(name, input, "count --input-format lines", query, "key, count")


_FORMATS = {
    "csv": "CSV",
    "csv.gz": "gzipped CSV",
    "jsonl": "JSON Lines",
    "jsonl.gz": "gzipped JSON Lines",
    "jsonl.zst": "JSON Lines under Zstandard",
    "parquet": "Parquet",
    "zstd.parquet": "Parquet under Zstandard",
}
_LOG = Input("log", "parquet")
_WORDS = "string_split(replace(replace(line, chr(9), ' '), chr(12), ' '), ' ')"

# The usual MinHash, with freqbeam's 21 bands of 6, and a check against each band's first record.
_MIN_HASHES = [f"min(hash(xor(ngram, hash({number}))))" for number in range(21 * 6)]
_BANDS = [f"hash({', '.join(_MIN_HASHES[band::21])})" for band in range(21)]
_WITHOUT_NEAR_DUPLICATES = f"""
    WITH sets AS MATERIALIZED (
        SELECT id, list_distinct([
            hash(words[i], words[i + 1], words[i + 2], words[i + 3], words[i + 4])
            FOR i IN range(1, len(words) - 3)
        ]) AS ngrams
        FROM (SELECT id, list_transform(string_split(text, ' '), lambda word: hash(word)) AS words
              FROM records)
    ), bands AS (
        SELECT id, unnest([{", ".join(_BANDS)}]) AS band
        FROM (SELECT id, unnest(ngrams) AS ngram FROM sets) GROUP BY id
    ), candidates AS (
        SELECT DISTINCT id, min(id) OVER (PARTITION BY band) AS first FROM bands QUALIFY first < id
    ), checked AS (
        SELECT own.id, len(list_intersect(own.ngrams, other.ngrams)) AS shared,
               len(own.ngrams) + len(other.ngrams) AS sizes
        FROM candidates JOIN sets own USING (id) JOIN sets other ON other.id = first
    )
    SELECT * FROM records
    WHERE id NOT IN (SELECT id FROM checked WHERE shared >= 0.8 * (sizes - shared))"""

JOBS = [
    *(
        _count(f"count URLs, {_FORMATS[format]}", Input("log", format), "url")
        for format in ("csv", "csv.gz", "jsonl", "jsonl.gz", "parquet", "zstd.parquet")
    ),
    *(
        _count(f"count 500 user agents, {_FORMATS[format]}", Input("log", format), "agent")
        for format in ("jsonl.gz", "parquet")
    ),
    Job(
        "count pairs of an integer and a timestamp",
        _LOG,
        "count --key visitor --key ts",
        "SELECT visitor, ts, count(*) AS count FROM records GROUP BY ALL",
        "visitor::BIGINT, ts::TIMESTAMP, count",
    ),
    Job(
        "count distinct URLs by country",
        _LOG,
        "count --key url --by country",
        """SELECT country, count(*) AS records, count(DISTINCT url) AS "distinct"
           FROM records GROUP BY ALL""",
        'country, records, "distinct"',
        "groups",
    ),
    Job(
        "count URLs, sorted by count",
        _LOG,
        "count --key url --sort count",
        "SELECT url, count(*) AS count FROM records GROUP BY ALL ORDER BY count DESC, url",
        "url, count",
    ),
    _count("count URLs of server errors", _LOG, "url", "--where 'status >= 500'", "status >= 500"),
    Job(
        "top 10 URLs of each country",
        _LOG,
        "count --key url --by country --per-group 10",
        """SELECT country, url, count(*) AS count FROM records GROUP BY country, url
           QUALIFY row_number() OVER (PARTITION BY country ORDER BY count DESC, url) <= 10""",
        "country, url, count",
        "groups",
    ),
    Job(
        "dedup whole rows, Parquet",
        _LOG,
        "dedup",
        "SELECT DISTINCT * FROM records",
        "ts::TIMESTAMP, visitor, url, country, status, amount, agent",
        "records",
    ),
    *(
        _dedup(f"dedup by URL, {_FORMATS[format]}", Input("log", format), "url")
        for format in ("parquet", "csv")
    ),
    *(
        _dedup(f"dedup Linux's files, {_FORMATS[format]}", Input("linux", format), "text")
        for format in ("jsonl", "jsonl.gz", "jsonl.zst", "parquet")
    ),
    Job(
        "dedup near-duplicate articles",
        Input("articles", "parquet"),
        "dedup --key text --near 0.8",
        _WITHOUT_NEAR_DUPLICATES,
        "id, text",
        "records",
    ),
    _lines("count Linux's lines", Input("linux", "txt")),
    Job(
        "count Linux's words",
        Input("linux", "txt"),
        "count --input-format lines --tokens whitespace",
        f"""SELECT key, count(*) AS count FROM (SELECT unnest({_WORDS}) AS key FROM records)
            WHERE key <> '' GROUP BY ALL""",
        "key, count",
    ),
    _lines("count the lines of Linux's C files in place", Input("linux", "c")),
]
