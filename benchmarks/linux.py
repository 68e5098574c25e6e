"""Real text for the benchmarks: the source of Linux 6.1, which `make` unpacks under `build/`."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

SOURCE = Path("build/linux")
# Tools disagree on whether these end a line or a word, so the few files with one are left out.
_AMBIGUOUS = re.compile(r"[\x00-\x08\x0b\r\x0e-\x1f\ufeff]|[^\S\t\n\f ]")


class Document(NamedTuple):
    path: str
    text: str

    def json_line(self) -> str:
        return json.dumps(self._asdict(), ensure_ascii=False) + "\n"


def documents(max_bytes: float = float("inf")) -> Iterator[Document]:
    """The files of UTF-8 text, in the order of their paths."""
    if not SOURCE.is_dir():
        raise SystemExit(f"{SOURCE} is missing. `make {SOURCE}` fetches it.")
    for path in sorted(SOURCE.rglob("*")):
        if path.is_symlink() or not path.is_file():
            continue
        if not 0 < path.stat().st_size <= max_bytes:
            continue
        try:
            text = path.read_bytes().decode()
        except UnicodeDecodeError:
            continue
        if not _AMBIGUOUS.search(text):
            yield Document(str(path.relative_to(SOURCE)), text)
