"""Builds HTML and SVG in which every string is text unless it is already markup."""

import html
from collections.abc import Iterable, Sequence

from freqbeam.algorithms.keys.escaping import harmless


class Markup(str):
    """A string that is safe to put in a page as it is."""


Content = str | Iterable["Content"]


def tag(name: str, /, *children: Content, **attributes: object) -> Markup:
    """An element. In attribute names, `class_` is `class` and `text_anchor` is `text-anchor`."""
    spelled = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{_spell(value)}"'
        for key, value in attributes.items()
    )
    return Markup(f"<{name}{spelled}>{_join(children)}</{name}>")


def table(header: Sequence[str], rows: Sequence[Sequence[Content]]) -> Markup:
    head = tag("tr", (tag("th", name) for name in header))
    body = (tag("tr", (tag("td", cell) for cell in row)) for row in rows)
    return tag("div", tag("table", tag("thead", head), tag("tbody", body)), class_="scrolls")


def sentence(line: str) -> str:
    """A line that was written for the terminal, as a sentence."""
    return f"{line[0].upper()}{line[1:]}."


def _spell(value: object) -> str:
    return f"{value:.1f}" if isinstance(value, float) else html.escape(str(value))


def _join(content: Content) -> str:
    if isinstance(content, Markup):
        return content
    if isinstance(content, str):
        return html.escape(harmless(content))
    return "".join(map(_join, content))
