"""Opens the input and the reference of a search for near-duplicates.

There, `tokens` and `ngrams` do not cut a value into keys. Its key stays whole, so that equal keys
always match, and the search cuts it.
"""

import dataclasses
from collections.abc import Sequence

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.keys.rules import DefaultInteger, differing
from freqbeam.algorithms.messages import Message
from freqbeam.algorithms.near.settings import DEFAULT_NGRAMS, DEFAULT_TOKENS, Nearness
from freqbeam.dataio.model import progress
from freqbeam.dataio.model.block_source import BlockSource
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.dataio.source.history import History
from freqbeam.dataio.source.opening import open_records
from freqbeam.dataio.source.reference import raw_json_error


def nearness_of(threshold: float, files: Files) -> Nearness:
    """What is near, by the tokens that the files name, or else by the usual ones."""
    ngrams = DEFAULT_NGRAMS if isinstance(files.ngrams, DefaultInteger) else int(files.ngrams)
    return Nearness(float(threshold), files.tokens or DEFAULT_TOKENS, ngrams)


def open_texts(
    files: Files,
    against: Files | None,
    *,
    carried: Sequence[str] = (),
    matched_by: Sequence[str] | None = None,
) -> tuple[FileSource, FileSource | History | None]:
    """The same as `open_records`, for a search. Its reference says where its records are."""
    if against and against.tokens and nearness_of(1, against) != nearness_of(1, files):
        raise OptionError(
            f"the input and the reference differ in {differing(files.rules, against.rules)}"
        )
    source, reference = open_records(
        _uncut(files),
        against and _uncut(against),
        carried=carried,
        matched_by=matched_by or (),
        needs_text=True,
    )
    _require_one_text(source, "key")
    if isinstance(reference, FileSource) and files.key:
        _require_one_text(reference, "against_key")
    if not _is_keyed_by_line(source):
        _tell_which_is_cut(source.columns)
    return source, reference


def text_column(source: BlockSource) -> int:
    """Which key column is cut into n-grams: a line before its folders' columns, or the last."""
    is_line = isinstance(source, FileSource) and _is_keyed_by_line(source)
    return 0 if is_line else -1


def _uncut(files: Files) -> Files:
    return dataclasses.replace(files, tokens=None, ngrams=1)


def _is_keyed_by_line(source: FileSource) -> bool:
    return source.spec.is_keyed_by_record and source.spec.agreement.by_line


def _require_one_text(source: FileSource, option: str) -> None:
    """Refuses to guess which field holds the text."""
    files = source.files
    if files.key or files.except_columns:
        return
    if len(source.columns) > 1 and not _is_keyed_by_line(source):
        raise OptionError(
            f"`near` compares one text of each record: name its column with `{option}`; "
            "the columns are {names}",
            names=", ".join(map(repr, source.columns)),
        )
    error = raw_json_error(source, option)
    if error and files.format != "lines":
        raise error


def _tell_which_is_cut(columns: Sequence[str]) -> None:
    *others, last = map(repr, columns)
    if others:
        note = Message.of(
            "n-grams come from {last} alone, so near records must be equal in {others}; "
            "to compare several fields as one text, join them with `define`",
            last=last,
            others=", ".join(others),
        )
        progress.tell([note])
