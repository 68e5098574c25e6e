"""Units that are removed by a match, by their n-grams or for being near, against plain loops."""

import collections
import random
import re

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that, equal_to
from harness import error_of, result_of
from harness import freqbeam as command
from record_support import CROWDED, rows_of, write

import freqbeam
from freqbeam.algorithms.cost import sizing
from freqbeam.dataio.keys import record_keys
from freqbeam.pipelines import LocalRunner
from freqbeam.transforms import Deduplicate, Files, FilterRecords

EXPLAINED = "--write-dropped", "--write-matches", "--id", "id", "--keep-ids"


@pytest.fixture(autouse=True)
def units_fill_several_batches(monkeypatch):
    monkeypatch.setattr(record_keys, "BATCH_ROWS", 20)


def documents(unit_of, size, separator="\n"):
    draw = random.Random(size)
    texts = [[unit_of(draw) for _ in range(draw.randint(1, 4))] for _ in range(size)]
    return [{"id": n, "text": separator.join(units)} for n, units in enumerate(texts)]


def units_of(rows, separator="\n"):
    """Each unit's text, by the id of its record and its number there."""
    return {
        (row["id"], number): unit
        for row in rows
        for number, unit in enumerate(row["text"].split(separator))
    }


def without(removed, rows, separator="\n"):
    kept = collections.defaultdict(list)
    for place, unit in units_of(rows, separator).items():
        if place not in removed:
            kept[place[0]].append(unit)
    return [{"id": n, "text": separator.join(units)} for n, units in kept.items()]


def matches_of(folder):
    """For each removed unit, its reason and the place of its match."""
    return {
        (row["id"], row["unit"]): (row["reason"], row["match_id"], row["match_unit"])
        for row in rows_of(folder, "matches")
        if row["unit"] is not None
    }


@pytest.mark.parametrize("keep_missing", [False, True])
def test_a_unit_goes_by_what_a_pattern_matches_in_it(tmp_path, keep_missing):
    def line(draw):
        return draw.choice(["no key", "id=", *[f"at {draw.random()} id={draw.randrange(200)}"] * 4])

    rows = write(tmp_path / "in.jsonl", documents(line, 150))
    firsts = {}
    removed = {}
    for place, unit in units_of(rows).items():
        found = re.search(r"id=(\d*)", unit)
        if keep_missing and not (found and found[1]):
            continue
        if not found:
            removed[place] = ("no_key", None, None)
        elif firsts.setdefault(found[1], place) != place:
            removed[place] = ("duplicate", *firsts[found[1]])

    out = tmp_path / "out"
    summary = result_of(
        *("dedup", tmp_path / "in.jsonl", "--key", "text", "--unit", "lines", "--output", out),
        *("--match", r"id=(\d*)", "--block-size", 4000, *CROWDED, *EXPLAINED),
        *(["--keep-missing"] if keep_missing else []),
    )
    assert rows_of(out) == without(removed, rows)
    assert matches_of(out) == removed
    written = units_of(rows_of(out, "removed") + rows_of(out, "dropped"))
    assert sorted(written.values()) == sorted(units_of(rows)[place] for place in removed)
    assert summary["units"]["removed"] == len(removed)
    assert summary["output_stage"]["blocks_read"], "some keys collided"


def trigrams(unit):
    words = unit.split()
    return [" ".join(words[at : at + 3]) for at in range(len(words) - 2)]


@pytest.mark.parametrize(("is_small", "most"), [(True, 0), (False, 0.3)])
def test_units_that_overlap_a_reference_are_removed(tmp_path, monkeypatch, is_small, most):
    def line(draw):
        return " ".join(draw.choices("abcdefg", k=draw.randint(1, 7)))

    if not is_small:
        monkeypatch.setattr(sizing, "SHARED_CELLS_LIMIT", 0)
    rows = write(tmp_path / "in.parquet", documents(line, 120))
    tests = documents(line, 15)
    # The reference holds its lines in a list and a field, whose units are numbered on.
    cut = [(test["id"], test["text"].split("\n")) for test in tests]
    reference = [{"id": n, "some": lines[:1], "rest": "\n".join(lines[1:])} for n, lines in cut]
    write(tmp_path / "test.jsonl", reference)
    known = {}
    for place, unit in units_of(tests).items():
        for trigram in trigrams(unit):
            known.setdefault(trigram, place)
    removed = {}
    blamed = collections.Counter()
    staying = set()
    for place, unit in units_of(rows).items():
        shared = [trigram for trigram in trigrams(unit) if trigram in known]
        if len(shared) > most * len(trigrams(unit)):
            removed[place] = ("reference", *known[shared[0]])
            blamed.update(set(shared))
        else:
            staying.update(trigrams(unit))

    out = tmp_path / "out"
    summary = result_of(
        *("filter", tmp_path / "in.parquet", "--key", "text", "--unit", "lines", "--output", out),
        *("--against", tmp_path / "test.jsonl", "--against-key", "some[]", "--against-key", "rest"),
        *("--tokens", "words", "--ngrams", 3, "--max-overlap", most, "--overlap-column", "share"),
        *("--top", 1000, *CROWDED, *EXPLAINED),
    )
    kept = rows_of(out)
    for row in kept:
        own = [one for unit in rows[row["id"]]["text"].split("\n") for one in trigrams(unit)]
        assert row.pop("share") == sum(one in known for one in own) / max(1, len(own))
    assert kept == without(removed, rows)
    assert matches_of(out) == removed
    assert {top["key"]: top["count"] for top in summary["top_keys"]} == blamed
    assert summary["ids"]["count"] == len(staying)


def test_paragraphs_that_are_near_an_earlier_one_are_removed(tmp_path):
    def paragraph(draw):
        """Two on one topic share 56 of 58 5-grams, and any others share none."""
        topic = draw.randrange(60)
        return " ".join(f"w{topic}x{n}" for n in range(60)) + f"\nend{draw.randrange(3)}"

    rows = write(tmp_path / "in.jsonl", documents(paragraph, 60, "\n\n"))
    units = units_of(rows, "\n\n")
    seen = set()
    reasons = {}
    for place, unit in units.items():
        topic = unit.split()[0]
        if topic in seen:
            reasons[place] = "duplicate" if unit in seen else "near"
        seen.update([topic, unit])

    out = tmp_path / "out"
    summary = result_of(
        *("dedup", tmp_path / "in.jsonl", "--key", "text", "--unit", "paragraphs", "--near", 0.8),
        *("--output", out, "--block-size", 25_000, *CROWDED, *EXPLAINED),
    )
    assert rows_of(out) == without(reasons, rows, "\n\n")
    matches = matches_of(out)
    assert {place: match[0] for place, match in matches.items()} == reasons
    for place, (_, *match) in matches.items():
        assert tuple(match) < place
        assert units[tuple(match)].split()[0] == units[place].split()[0]
    near = [match[1:] for match in matches.values() if match[0] == "near"]
    assert summary["near"]["units"] == len(near) > 0
    for family in summary["near"]["families"]:
        assert family["records"] == near.count((family["row"], family["unit"]))
    assert "of them for being near another" in command("info", out).out
    assert command("report", out).status == 0


def test_the_calls_and_the_transforms_take_the_pairs(tmp_path):
    long = " ".join(map(str, range(100)))
    texts = [f"a b c\n{long}", f"a b d\nx y z\n{long} 100"]
    write(tmp_path / "in.jsonl", [{"text": text} for text in texts])
    write(tmp_path / "test.jsonl", [{"text": "0 1 2"}])
    lines = {"key": "text", "unit": "lines"}
    kept = freqbeam.filter(tmp_path / "in.jsonl", **lines, match=r"^\w", max_count=1)
    assert kept.to_arrow()["text"].to_pylist() == ["x y z"]

    def files(**rules):
        return Files(tmp_path / "in.jsonl", **lines, **rules)

    test = Files(tmp_path / "test.jsonl")
    expected = {
        Deduplicate(files(match="[0-9].*"), near=0.8, elements="dicts"): [long],
        FilterRecords(files(tokens="words", ngrams=3), against=test, elements="dicts"): [
            "a b c",
            "a b d\nx y z",
        ],
    }
    with beam.Pipeline(LocalRunner(workers=1)) as pipeline:
        for n, (transform, kept) in enumerate(expected.items()):
            records = pipeline | f"Select {n}" >> transform
            assert_that(records, equal_to([{"text": text} for text in kept]), label=f"Check {n}")


def test_units_are_not_removed_from_the_items_of_a_list(tmp_path):
    source = tmp_path / "in.jsonl"
    write(source, [{"turns": ["a b"]}])
    flags = "--key", "turns[]", "--unit", "lines", "--tokens", "words", "--against", source
    assert "dropped whole" in error_of("filter", source, *flags, "--output", "-", status=2)
