"""Tells what a file is when it is not the text that it would be read as."""

import codecs
import os
import re
import zlib

from freqbeam.algorithms.encoding import envelope
from freqbeam.dataio.formats.common import compression

_RECOMPRESS = "which is not read; decompress it, or compress it with gzip or Zstandard"
_EXPORT = "; export it as CSV or Parquet"
_SIGNATURES = {
    rb"PK\x03\x04": "a ZIP archive or a spreadsheet; unpack it, or save it as CSV",
    rb"\xd0\xcf\x11\xe0": "an Excel 97 workbook; save it as CSV",
    rb".{257}ustar(?:\x0000|  \x00)": "a tar archive; unpack it",
    rb"7z\xbc\xaf\x27\x1c|Rar!\x1a\x07": "a 7-Zip or RAR archive; unpack it",
    rb"\xff\x06\x00\x00sNaPpY|\x82SNAPPY\x00": f"Snappy data, {_RECOMPRESS}",
    rb"\x89LZO\x00": f"LZO data, {_RECOMPRESS}",
    rb"\x1f\x9d": f"the output of Unix `compress`, {_RECOMPRESS}",
    rb"\x5d\x00\x00|LZIP\x01": f"LZMA data, {_RECOMPRESS}",
    rb"\x02\x21\x4c\x18": f"LZ4 data in the legacy frame, {_RECOMPRESS}",
    rb"SEQ[\x04-\x06]": f"a Hadoop SequenceFile{_EXPORT}",
    rb"SQLite format 3\x00|.{8}DUCK.\x00\x00": f"a database{_EXPORT}",
    rb"\x93NUMPY|\x89HDF\r\n": f"a NumPy or HDF5 file{_EXPORT}",
    rb"\x80[\x04\x05]\x95": f"a Python pickle{_EXPORT}",
    rb"FEA1\x00": "a Feather file of version 1; write it again as version 2",
    rb"WARC/\d\.\d+\r?\n[\w-]+:|filedesc://\S+ [\d.]+ \d{14} ": (
        "a web archive (WARC, WET, WAT or ARC), whose records are not lines; "
        "extract them as JSON Lines, with `warcio` for example"
    ),
    envelope.MAGIC: (
        "a freqbeam table of counts (.fqt) or sketch (.fqs), not records; "
        "`freqbeam lookup` and `freqbeam info` read those"
    ),
    rb"%PDF-\d\.\d[\r\n]": "a PDF document",
    rb"\x89PNG\r\n|\xff\xd8\xff|GIF8[79]a.{0,9}\x00": "an image",
}
_SIGNATURE = re.compile(b"|".join(b"(%b)" % pattern for pattern in _SIGNATURES), re.DOTALL)
# These have no signature.
_CODECS_BY_EXTENSION = {
    ".snappy": "Snappy",
    ".sz": "Snappy",
    ".deflate": "Deflate",
    ".zz": "Deflate",
    ".zlib": "Deflate",
    ".br": "Brotli",
    ".lzo": "LZO",
    ".lzo_deflate": "LZO",
}
_TEXT_BYTES = b"\t\n\v\f\r\x1b" + bytes(range(0x20, 0x100))
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_SAMPLE = 4096
# A header, and then a line of bases or amino acids. In FASTQ, a line with a plus sign follows.
_SEQUENCES = re.compile(
    rb"(?P<FASTA>(?:;.*\n)*>.*\n(?:[A-Z*-]{4,}|[ACGTUNacgtun]{4,})\r?(?:\n|\Z))"
    rb"|(?P<FASTQ>@.*\n[A-Za-z.]+\r?(?:\n\+|(?<=.{1000})\Z))"
)


def sequence_format(head: bytes) -> str | None:
    """FASTA or FASTQ, if some text begins as a file of biological sequences does."""
    found = _SEQUENCES.match(head)
    return found.lastgroup if found else None


def describe_binary(path: str, head: bytes, encoding: str | None) -> str | None:
    """What a file that begins so is, or None if it may be text in its stated encoding."""
    if found := _SIGNATURE.match(head):
        return list(_SIGNATURES.values())[(found.lastindex or 1) - 1]
    if compression.detect_compression(head):
        return "compressed twice; decompress it once"
    sample = head[:_SAMPLE]
    controls = sample.translate(None, _TEXT_BYTES)
    codec = _CODECS_BY_EXTENSION.get(os.path.splitext(path)[1].lower())
    if codec and sample and (controls or not _decode(sample, "utf-8")):
        return f"{codec} data, {_RECOMPRESS}"
    if _is_zlib(head):
        return f"Deflate data, {_RECOMPRESS}"
    if not controls:
        return None
    if _is_hadoop_block(head):
        return f"data that Hadoop compressed with Snappy, LZ4 or LZO, {_RECOMPRESS}"
    return _describe_controls(sample, controls, encoding)


def _describe_controls(sample: bytes, controls: bytes, encoding: str | None) -> str | None:
    """What a sample with these control characters is, or None if it may still be text."""
    if encoding and encoding.startswith(("utf-16", "utf-32")):
        return None
    is_utf8 = _decode(sample, "utf-8") is not None
    # About a tenth of compressed bytes are control characters, and of every kind.
    is_noise = not is_utf8 and len(set(controls)) > 3 and len(controls) > len(sample) // 25
    if not is_noise and (encoding or not _is_full_of_zeros(sample)):
        return None
    if wide := _wide_encoding(sample):
        return f"text in a wide encoding, with no byte-order mark; try `encoding={wide!r}`"
    if is_utf8:
        return "full of zero bytes; if it is text all the same, say `encoding='utf-8'`"
    return "binary or compressed data of an unknown kind, not text"


def _decode(sample: bytes, encoding: str) -> str | None:
    try:
        return codecs.getincrementaldecoder(encoding)().decode(sample)
    except UnicodeError:
        return None


def _is_zlib(head: bytes) -> bool:
    if head[:2] not in (b"x\x01", b"x\x5e", b"x\x9c", b"x\xda"):
        return False
    inflater = zlib.decompressobj()
    try:
        inflater.decompress(head, 1 << 20)
    except zlib.error:
        return False
    return inflater.eof or _decode(head, "utf-8") is None


def _is_hadoop_block(head: bytes) -> bool:
    """Such a block begins with its decoded size and the stored size of its first chunk."""
    decoded = int.from_bytes(head[:4])
    stored = int.from_bytes(head[4:8])
    return decoded < 1 << 24 and 0 < stored < decoded * 1.2 + 32 and any(head[8:9])


def _is_full_of_zeros(sample: bytes) -> bool:
    return max(sample[::2].count(0), sample[1::2].count(0)) > max(1, len(sample) // 4)


def _wide_encoding(sample: bytes) -> str | None:
    """The form of UTF-16 or UTF-32, if any, in which this is lines of text."""
    for encoding in _WIDE_ENCODINGS:
        text = _decode(sample, encoding)
        if not text or text.encode().translate(None, _TEXT_BYTES):
            continue
        if text.isascii() or "\n" in text or "\r" in text:
            return encoding
    return None
