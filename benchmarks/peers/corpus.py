"""Cleaning a corpus in DuckDB. Each job writes the records that stay, and gives their number."""

from pathlib import Path

from benchmarks.peers.support import Answer, files_in, open_duckdb

_NGRAM = 13


def newest(folder: Path, scratch: Path) -> Answer:
    best = "row_number() OVER (PARTITION BY text ORDER BY time DESC, id) = 1"
    return _copy(f"SELECT * FROM records QUALIFY {best}", scratch, records=folder)


def lines(folder: Path, scratch: Path) -> Answer:
    query = """
        WITH cut AS (SELECT id, time, string_split(text, chr(10)) AS lines FROM records),
        lines AS (
            SELECT id, time, unnest(lines) AS line, generate_subscripts(lines, 1) AS n FROM cut
        ),
        firsts AS (
            SELECT * FROM lines QUALIFY row_number() OVER (PARTITION BY line ORDER BY id, n) = 1
        )
        SELECT id, time, string_agg(line, chr(10) ORDER BY n) AS text FROM firsts GROUP BY id, time
    """
    return _copy(query, scratch, records=folder)


def overlap(folder: Path, scratch: Path, test: Path) -> Answer:
    words = r"regexp_extract_all(lower(text), '\w+') AS w"
    starts = f"unnest(range(1, len(w) - {_NGRAM - 2})) AS i"
    # Joined as text, which is four times as fast as slices of the list.
    ngram = f"concat_ws(' ', {', '.join(f'w[i + {n}]' for n in range(_NGRAM))}) AS ngram"
    query = f"""
        WITH known AS (SELECT {ngram} FROM (SELECT w, {starts} FROM (SELECT {words} FROM test))),
        cut AS (SELECT id, w, {starts} FROM (SELECT id, {words} FROM records)),
        ngrams AS (SELECT id, {ngram} FROM cut),
        overlapping AS (SELECT DISTINCT id FROM ngrams SEMI JOIN known USING (ngram))
        SELECT * FROM records ANTI JOIN overlapping USING (id)
    """
    return _copy(query, scratch, records=folder, test=test)


def _copy(query: str, scratch: Path, **views: Path) -> Answer:
    database = open_duckdb(scratch)
    for name, folder in views.items():
        database.read_json(files_in(folder)[0]).create_view(name)
    copy = f"COPY ({query}) TO ? (FORMAT json, PER_THREAD_OUTPUT)"
    return {"kept": database.execute(copy, [str(scratch / "kept")]).fetchone()[0]}
