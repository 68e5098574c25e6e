"""Picks a file's reader: by the format asked for, else by magic bytes, extension and content."""

import codecs
import os
import re
from collections.abc import Callable
from typing import NamedTuple

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.formats.avro.reader import AvroReader
from freqbeam.dataio.formats.columnar.arrow import ArrowReader
from freqbeam.dataio.formats.columnar.orc import OrcReader
from freqbeam.dataio.formats.columnar.parquet import ParquetReader
from freqbeam.dataio.formats.columnar.table_reader import in_table
from freqbeam.dataio.formats.common import compression
from freqbeam.dataio.formats.common.columns import matching
from freqbeam.dataio.formats.common.reader import Reader
from freqbeam.dataio.formats.common.signatures import describe_binary
from freqbeam.dataio.formats.csv.reader import DelimitedReader
from freqbeam.dataio.formats.derived.reader import with_expressions
from freqbeam.dataio.formats.json.reader import JsonLinesReader
from freqbeam.dataio.formats.text.content import HEAD_BYTES, Content
from freqbeam.dataio.formats.text.lines import LinesReader
from freqbeam.dataio.formats.text.paragraphs import ParagraphsReader
from freqbeam.dataio.model.files import LINE_IN_EXPRESSIONS
from freqbeam.dataio.model.input_file import InputFile
from freqbeam.dataio.model.listed_file import folder_columns
from freqbeam.dataio.model.read_spec import ReadSpec


class _TypedFormat(NamedTuple):
    """A format whose files have a schema."""

    title: str
    reader: Callable[[ReadSpec, InputFile], Reader]


_TYPED = {
    "parquet": _TypedFormat("Parquet", ParquetReader),
    "avro": _TypedFormat("Avro", AvroReader),
    "arrow": _TypedFormat("Arrow", ArrowReader),
    "orc": _TypedFormat("ORC", OrcReader),
}
_MAGIC = re.compile(
    rb"(?P<parquet>PAR[1E][\x00-\x08\x0e-\x1f]|PAR[1E].{0,2}\x00\x00)"  # text may begin PAR1 too
    rb"|(?P<avro>Obj\x01)"
    rb"|(?P<arrow>ARROW1\x00\x00|\xff\xff\xff\xff...\x00)"
    rb"|(?P<orc>ORC[\x00-\x08\x0e-\x1f])",
    re.DOTALL,
)
_ORC_ENDING = b"\x82\xf4\x03\x03ORC"  # the last field of its postscript
_MAGIC_BYTES = 4096
_JSON_OPENING = re.compile(rb'\s*(\[\s*)?\{\s*["}]|\s*\[\s*\]\s*$')
_BY_EXTENSION = {
    **dict.fromkeys([".csv", ".psv"], "csv"),
    **dict.fromkeys([".tsv", ".tab"], "tsv"),
    **dict.fromkeys([".jsonl", ".ndjson", ".json"], "jsonl"),
    **dict.fromkeys([".parquet", ".parq", ".pq"], "parquet"),
    **dict.fromkeys([".arrow", ".arrows", ".feather", ".ipc"], "arrow"),
    ".avro": "avro",
    ".orc": "orc",
}


def open_reader(spec: ReadSpec, file: InputFile) -> Reader:
    """The reader of a file's format. Raises InputError for data of a kind that is not read."""
    return with_expressions(_open_as_stored(spec, file))


def _open_as_stored(spec: ReadSpec, file: InputFile) -> Reader:
    if marked := typed_format(file):
        if spec.files.format not in (None, marked):
            title = _TYPED[marked].title
            raise InputError(f"{file.listed.path}: this is {title}; leave out `format`")
        return in_table(_TYPED[marked].reader(spec, file))
    content = Content(file, spec.files.encoding)
    _refuse_binary(spec, content)
    name = _unmarked_format(spec, content)
    if name in _TYPED and content.magic:
        return in_table(_TYPED[name].reader(spec, file))
    if name == "lines":
        by_paragraph = spec.files.unit == "paragraphs" and not spec.files.rules.has_old_spelling
        return ParagraphsReader(spec, content) if by_paragraph else LinesReader(spec, content)
    if name == "jsonl":
        return JsonLinesReader(spec, content)
    # An empty file of a typed format ends up here too, as CSV with no columns.
    return DelimitedReader(spec, content, "\t" if name == "tsv" else ",")


def _refuse_binary(spec: ReadSpec, content: Content) -> None:
    """Raises InputError for content that is no text, unless a typed format's reader will."""
    path = content.listed.path
    if inner := _format_by_magic(content.magic):
        raise InputError(
            f"{path}: {_TYPED[inner].title} inside {content.compression}; decompress it first"
        )
    is_stated = content.is_marked or spec.files.encoding
    description = describe_binary(path, content.magic, content.encoding if is_stated else None)
    if description and (spec.files.format or _format_by_name(path)) not in _TYPED:
        raise InputError(f"{path}: this is {description}")


def typed_format(file: InputFile) -> str | None:
    """The format with a schema that a file's first bytes show, if any."""
    size = file.listed.size
    is_head_needed = size < HEAD_BYTES or looks_like_text(file.listed.path)
    magic = file.look(0, HEAD_BYTES if is_head_needed else _MAGIC_BYTES)
    if magic.startswith(b"ORC") and file.look(max(size - 8, 0), 7) == _ORC_ENDING:
        return "orc"
    return _format_by_magic(magic)


def looks_compressed(path: str) -> bool:
    # Some tools put the name of Parquet's inner codec last, as in `part.parquet.gz`.
    return path.lower().endswith(compression.EXTENSIONS) and _format_by_name(path) not in _TYPED


def looks_compact(path: str) -> bool:
    """Whether the name suggests a file that grows when it is decoded."""
    return looks_compressed(path) or _format_by_name(path) in _TYPED


def looks_like_text(path: str) -> bool:
    if named := _format_by_name(path):
        return named not in _TYPED
    return path.lower().endswith((".txt", ".log", *compression.EXTENSIONS))


def _format_by_magic(magic: bytes) -> str | None:
    found = _MAGIC.match(magic)
    return found.lastgroup if found else None


def _format_by_name(path: str) -> str | None:
    name = path.lower()
    if name.endswith(compression.EXTENSIONS):
        name = name.rpartition(".")[0]
    stem, dot, extension = name.rpartition(".")
    return None if stem.endswith(os.sep) else _BY_EXTENSION.get(dot + extension)


def _unmarked_format(spec: ReadSpec, content: Content) -> str:
    if named := spec.files.format or _format_by_name(content.listed.path):
        return named
    if spec.files.delimiter or spec.files.escape or not spec.files.header:
        return "csv"
    if not _needs_columns(spec, content.listed.path):
        return "lines"
    opening = content.read(0, 4096).removeprefix(codecs.BOM_UTF8)
    return "jsonl" if _JSON_OPENING.match(opening) else "csv"


def _needs_columns(spec: ReadSpec, path: str) -> bool:
    """Whether the job names something that a line of text does not have."""
    files = spec.files
    if not files.has_expressions:
        return bool(files.key) or files.weight is not None
    of_a_line = [LINE_IN_EXPRESSIONS, *folder_columns(path)]
    return not all(matching(name, of_a_line) for name in files.stored_columns(spec.carried))
