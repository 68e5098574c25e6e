"""The oracle is Python's own `str` and `re`, record by record."""

import dataclasses
import itertools
import json
import pickle
import random
import re
import subprocess
import sys
import unicodedata

import numpy as np
import pyarrow as pa
import pytest

from freqbeam.algorithms.errors import FormatError, OptionError
from freqbeam.algorithms.keys import tokens
from freqbeam.algorithms.keys.rules import TOKENS, KeyRules, rules_of
from freqbeam.algorithms.options import options_of
from freqbeam.dataio.keys.extraction import extract_keys
from freqbeam.dataio.model.files import Files

# The symbols that Unicode's PropList.txt makes alphabetic, and the two joiners.
ALSO_IN_WORDS = re.compile("[\u24b6-\u24e9🄰-🅉🅐-🅩🅰-🆉\u200c\u200d]")


def is_in_words(character):
    category = unicodedata.category(character)
    return (
        category[0] in "LM"
        or category in ("Nd", "Nl", "Pc")
        or bool(ALSO_IN_WORDS.match(character))
    )


def words(text):
    return ["".join(run) for is_word, run in itertools.groupby(text, is_in_words) if is_word]


CUTS = {"whitespace": str.split, "words": words, "chars": list}
TRICKY = [
    *(
        one.encode()
        for one in "aZ_9 \t\n\r\x00\x1c\x85\xa0\u2003\u3000\u200b'.:ΣΣΣσΑİIıẞȺKǅ²½é中𐐀😀"
    ),
    *(one.encode() for one in "\u0301\u0345\u02b0\xad\U000e0001"),
    *(b"\xff", b"\x80", b"\xce", b"\xe2\x82", b"\xc0\xaf", b"\xed\xa0\x80", b"\xf4\x90\x80\x80"),
    *(one.encode() for one in "eJ=\u030c\u0323\u0338\u1100\u1161\u11a8ﬁ℃\xb4Ａ\u0958\ufdfa"),
    *(b"\xe0\x80\x80", b"\xf0\x9f"),
]


def respell(text, rules):
    form = (rules.normalize or "").upper()
    text = unicodedata.normalize(form, text) if form else text
    text = text.lower() if rules.lower else text
    text = unicodedata.normalize(form, text) if form else text
    return " ".join(text.split()) if rules.squeeze else text


def expected(records, rules):
    """(row, key) for each key, and how many records or units have no match."""
    keys = []
    unmatched = 0
    for row, record in enumerate(records):
        text = None if record is None else record.decode(errors="surrogateescape")
        if rules.unit and text is not None:
            lines = filter(str.strip, re.split(r"\r?\n", text))
            units = [line.encode(errors="surrogateescape") for line in lines]
            of_units, without_match = expected(units, dataclasses.replace(rules, unit=None))
            keys += [(row, key) for _, key in of_units]
            unmatched += without_match
            continue
        if rules.match is not None:
            found = None if text is None else re.search(rules.match, text, re.ASCII)
            if found is None:
                unmatched += 1
                continue
            text = found[min(1, found.re.groups)] or ""
        if text is None:
            keys += [] if rules.tokens or rules.unit else [(row, None)]
            continue
        parts = [respell(text, rules)]
        if rules.tokens:
            cut = CUTS[rules.tokens](parts[0])
            join = ("" if rules.tokens == "chars" else " ").join
            parts = [join(cut[at : at + rules.ngrams]) for at in range(len(cut) - rules.ngrams + 1)]
        keys += [(row, part.encode(errors="surrogateescape")) for part in parts]
    return keys, unmatched


def extracted(column, rules):
    pieces = list(extract_keys(column, rules))
    for piece in pieces:
        piece.keys.validate(full=True)
    keys = [
        pair for one in pieces for pair in zip(one.rows.tolist(), one.keys.tolist(), strict=True)
    ]
    return keys, sum(len(piece.unmatched) for piece in pieces)


def check(records, **rules):
    rules = KeyRules(**rules)
    assert extracted(pa.array(records, pa.binary()), rules) == expected(records, rules)


@pytest.mark.parametrize("seed", range(200))
def test_random_records_under_random_rules(seed, monkeypatch):
    draw = random.Random(seed)
    monkeypatch.setattr(tokens, "KEYS_PER_BATCH", draw.choice([1, 2, 7, 1000]))
    monkeypatch.setattr(tokens, "BYTES_PER_BATCH", draw.choice([1, 10, 100, 10_000]))
    kind = draw.choice([None, *TOKENS])
    match = draw.choice([None, None, None, r"[^a]+", r"(\S+)\s(.)", r"Σ(.*)", r"(a)|Z"])
    rules = KeyRules(
        unit=draw.choice([None, None, "lines"]),
        match=match,
        normalize=draw.choice([None, "nfc", "nfkc"]),
        lower=draw.random() < 0.6,
        squeeze=draw.random() < 0.4,
        tokens=kind,
        ngrams=draw.choice([1, 2, 3, 9]) if kind else 1,
    )
    alphabet = draw.sample(TRICKY, draw.choice([4, 12, len(TRICKY)]))
    alphabet += [chr(draw.randrange(0xD800)).encode(), b" "]
    if rules.match:  # RE2 and Python differ on what is no character, and on these spaces
        alphabet = [one for one in alphabet if one.decode(errors="ignore") not in ("", "\x0b")]
    pool = [None, *(b"".join(draw.choices(alphabet, k=draw.randrange(50))) for _ in range(20))]
    records = draw.choices(pool, k=draw.choice([3, 4, 40]))
    column = pa.array(records, pa.binary())
    for layout in (column, column.dictionary_encode()):
        assert extracted(layout[3:], rules) == expected(records[3:], rules)


@pytest.mark.parametrize("normalize", [None, "nfc", "nfkc"])
@pytest.mark.parametrize("lower", [False, True])
@pytest.mark.parametrize("squeeze", [False, True])
def test_a_look_up_finds_a_key_by_its_value_and_by_itself(normalize, lower, squeeze):
    draw = random.Random(1)
    rules = KeyRules(normalize=normalize, lower=lower, squeeze=squeeze)
    values = [None, *(b"".join(draw.choices(TRICKY, k=draw.randrange(20))) for _ in range(2000))]
    keys = [key for _, key in extracted(pa.array(values), rules)[0]]
    assert keys == list(map(rules.respell, values)) == list(map(rules.respell, keys))


@pytest.mark.parametrize("kind", ["whitespace", "words"])
@pytest.mark.parametrize("keys_per_batch", [70, 1000])
def test_runs_of_any_length_in_text_that_is_nearly_all_ascii(kind, keys_per_batch, monkeypatch):
    monkeypatch.setattr(tokens, "KEYS_PER_BATCH", keys_per_batch)
    draw = random.Random(keys_per_batch)
    pieces = [bytes([code]) for code in range(128)] + [b" ", b"ab "] * 60
    pieces += [b"x" * 62, b" " * 63, "é".encode(), "\u2003".encode(), b"\x80"]
    records = [b"".join(draw.choices(pieces, k=draw.choice([0, 9, 40, 900]))) for _ in range(80)]
    check(records, tokens=kind)
    check(records, tokens=kind, ngrams=3)


def test_a_word_keeps_its_marks_and_joiners():
    whole = ["दिन", "दान", "दीन", "தமிழ்", "مُحَمَّد", "می\u200cروم", "cafe\u0301", "a‿b"]
    column = pa.array([f"{', '.join(whole)}; İstanbul m²".encode()])
    keys, _ = extracted(column, KeyRules(lower=True, tokens="words"))
    assert [key.decode() for _, key in keys] == [*whole, "i\u0307stanbul", "m"]


def test_a_letter_that_combines_only_in_lower_case():
    column = pa.array(["J\u030c".encode(), "\u01f0".encode()])
    keys, _ = extracted(column, KeyRules(normalize="nfc", lower=True))
    assert keys == [(0, "\u01f0".encode()), (1, "\u01f0".encode())]


def test_every_code_point():
    codes = [chr(code) for code in range(0x110000) if not 0xD800 <= code < 0xE000]
    assigned = [one for one in codes if unicodedata.category(one) not in ("Cn", "Co")]
    check(["".join(codes).encode()], lower=True)
    check(["".join(codes).encode()], tokens="words")
    check(["".join(codes).encode()], tokens="whitespace")
    check(["".join(codes).encode()], squeeze=True)
    split = unicodedata.normalize("NFD", "a".join(assigned))
    check(["".join(assigned).encode(), split.encode()], normalize="nfc")
    check(["".join(assigned).encode(), split.encode()], normalize="nfkc")
    check(["".join(f"{one}Σ A{one}Σ AΣ{one} AΣ{one}A " for one in assigned).encode()], lower=True)


@pytest.mark.parametrize(("kind", "n"), [("whitespace", 1), ("words", 3), ("chars", 4)])
def test_a_public_text(public_data, kind, n):
    text = (public_data / "gutenberg" / "2701-0.txt").read_bytes()
    check(text.splitlines()[: 3000 if kind == "chars" else None], lower=True, tokens=kind, ngrams=n)


def test_a_huge_record_comes_out_in_small_pieces():
    column = pa.array([b"abc " * (4 << 20)])
    pieces = extract_keys(column, KeyRules(tokens="words", ngrams=20))
    sizes = np.array([(len(one.keys), one.keys.nbytes + one.rows.nbytes) for one in pieces])
    assert sizes[:, 0].sum() == (4 << 20) - 19
    assert sizes[:, 1].max() < 3 << 20
    check([b"a b " + b"x" * (3 << 20) + b" c d"], tokens="words", ngrams=2)


def test_a_dictionary_is_not_written_out_all_at_once():
    column = pa.DictionaryArray.from_arrays(np.zeros(3000, np.int32), [b"a" + b" " * (1 << 20)])
    before = pa.total_allocated_bytes()
    pieces = extract_keys(column, KeyRules(tokens="words"))
    assert set(next(pieces).keys.tolist()) == {b"a"}
    assert pa.total_allocated_bytes() - before < 4 << 20


@pytest.mark.parametrize(
    ("regex", "key"),
    [
        (r"\d+", "12"),
        (r"", ""),
        (r"x|é.", "é("),
        (r"((\d)\d)\)(.)", "12"),
        (r"(?:é)\((?P<a>\d)(?P<b>\d)", "1"),
        (r"(?i)[(](\d)", "1"),
        (r"[]()]\d", "(1"),
        (r"[^]()é]", "1"),
        (r"[[:alpha:](]\d", "(1"),
        (r"[\](]\d", "(1"),
        (r"\Q(1\E(\d)", "2"),
        (r"\Q(12)", "(12)"),
        (r"\\(.)", "B"),
        (r"(?i:b)$", "B"),
        (r"(x)?\d", ""),
        (r"\pL", "é"),
    ],
)
def test_the_key_is_the_first_match_or_its_first_group(regex, key):
    column = pa.array(["é(12)\\B".encode(), None])
    assert extracted(column, KeyRules(match=regex)) == ([(0, key.encode())], 1)


@pytest.mark.parametrize(
    ("rules", "cause"),
    [
        ({"match": "a)(b"}, "`match` is not a regular expression"),
        ({"match": "(?<=a)b"}, "no look-around"),
        ({"match": "a(?!b)"}, "no look-around"),
        ({"match": r"(a)\1"}, "no back-references"),
        ({"match": "\ud800"}, "`match`"),
        ({"match": re.compile("a")}, "`match` must be text"),
        ({"tokens": "lines"}, "`tokens` must be one of"),
        ({"tokens": "words", "ngrams": 0}, "`ngrams` must be"),
        ({"normalize": "nfd"}, "`normalize` must be one of nfc, nfkc"),
        ({"except_columns": "a", "key": "b"}, "`key` and `except_columns`"),
        ({"except_columns": "a", "format": "lines"}, "has no columns"),
        ({"except_columns": [1]}, "`except_columns` must be"),
        ({"ngrams": 2}, "`ngrams` needs `tokens`"),
    ],
)
def test_bad_rules_are_refused_at_once(rules, cause):
    with pytest.raises(OptionError, match=cause):
        Files("in.txt", **rules)


def test_rules_can_be_stored_and_described():
    rules = KeyRules(match="", lower=True, tokens="words", ngrams=np.int64(3))
    assert KeyRules(**json.loads(json.dumps(rules.as_dict()))) == pickle.loads(pickle.dumps(rules))
    assert rules.describe() == "the first match of '', then lower case, then 3-grams of words"
    assert (KeyRules().as_dict(), bool(KeyRules()), bool(KeyRules(match=""))) == ({}, False, True)
    assert (rules.one_key_at_most, KeyRules(lower=True).one_key_at_most) == (False, True)


def test_the_order_of_excepted_columns_does_not_matter():
    rules = Files("in.csv", except_columns=["ts", "id", "ts"], squeeze=True, normalize="nfc").rules
    stored = {"except_columns": ["id", "ts"], "normalize": "nfc", "squeeze": True}
    assert (rules.as_dict(), rules_of({"key_rules": stored})) == (stored, rules)
    assert rules.describe() == "every column but 'id', 'ts', then NFC, then squeezed white space"
    assert Files("in.csv", except_columns="id").except_columns == ("id",)


@pytest.mark.parametrize("stored", [{"stem": True}, {"normalize": "nfd"}, {"unit": []}, ["lower"]])
def test_unknown_rules_are_refused(stored):
    with pytest.raises(FormatError, match="damaged or too new"):
        rules_of({"key_rules": stored})


def test_words_are_stored_with_their_version():
    stored = KeyRules(tokens="words").stored()
    assert stored == {"key_rules": {"tokens": "words"}, "words_version": 2}
    old = rules_of({"key_rules": {"tokens": "words"}})
    assert (old, old.has_old_words, rules_of(stored).has_old_words) == (
        rules_of(stored),
        True,
        False,
    )
    assert old.stored() == {"key_rules": {"tokens": "words"}}
    assert KeyRules(tokens="chars").stored() == {"key_rules": {"tokens": "chars"}}
    with pytest.raises(FormatError, match="too new"):
        rules_of(stored | {"words_version": 3})


def test_rules_load_neither_arrow_nor_llvm():
    script = """
import sys
from freqbeam.dataio.model.files import Files
Files("in.txt", lower=True, tokens="words")
assert not {"pyarrow", "llvmlite"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


# For each rule, arguments under which it changes `RULED_VALUE`. A new rule needs a line here.
RULED_VALUE = " Ｏne  two\nthree".encode()
RULE_EXAMPLES = {
    "unit": {"unit": "lines"},
    "match": {"match": "t.o"},
    "normalize": {"normalize": "nfkc"},
    "lower": {"lower": True},
    "squeeze": {"squeeze": True},
    "tokens": {"tokens": "words"},
    "ngrams": {"tokens": "words", "ngrams": 2},
}


@pytest.mark.parametrize(
    "name", [rule.name for rule in options_of(KeyRules) if rule.name != "except_columns"]
)
def test_every_rule_is_offered_applied_described_and_stored(name):
    rules = Files("in.txt", **RULE_EXAMPLES[name]).rules
    found = extract_keys(pa.array([RULED_VALUE]), rules)
    keys = [key for some in found for key in some.keys.to_pylist()]
    assert rules.changes_values, "name the rule in `respells` or `cutting`"
    assert keys != [RULED_VALUE], "apply the rule in `extraction.py`"
    if not rules.cutting:
        assert keys == [rules.respell(RULED_VALUE)], "a look-up must respell a key alike"
    assert rules.describe() != KeyRules().describe()
    assert rules_of(rules.stored()) == rules
