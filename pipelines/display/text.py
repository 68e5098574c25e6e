"""Layout for a terminal: aligned columns, sizes and keys."""

from collections.abc import Mapping, Sequence

from freqbeam.algorithms.keys.escaping import escape

Figure = tuple[str, str]  # a label and its value
_KEY_WIDTH = 80


def columns(rows: Sequence[Sequence[str]], alignment: str, indent: str = "") -> list[str]:
    """Rows in aligned columns. `alignment` has a < or > for each."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    layouts = [f"{side}{width}" for side, width in zip(alignment, widths, strict=False)]
    return [(indent + "  ".join(map(format, row, layouts))).rstrip() for row in rows]


def size(count: float) -> str:
    """Bytes, in powers of 1,000."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5 or unit == "TB":
            break
        count /= 1000
    return f"{count:.0f} {unit}" if unit == "B" or count >= 99.95 else f"{count:.1f} {unit}"


def key_text(key: str | list[str | None] | None) -> str:
    """A summary's key, escaped as `lookup` prints it, with bars between its columns."""
    parts = key if isinstance(key, list) else [key]
    encoded = (None if part is None else part.encode(errors="surrogateescape") for part in parts)
    return " | ".join('""' if part == b"" else escape(part) for part in encoded)


def shortened(key: str, width: int = _KEY_WIDTH) -> str:
    half = width // 2
    return key if len(key) <= width else f"{key[: half - 1]}…{key[-half:]}"


def by_reason(counts: Mapping[str, int]) -> str:
    """Such as "3 malformed, 1 no match"."""
    return ", ".join(f"{count:,} {_in_words(reason)}" for reason, count in counts.items())


def _in_words(reason: str) -> str:
    return "by --where" if reason == "where" else reason.replace("_", " ")
