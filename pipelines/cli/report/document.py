"""The HTML document around a page's sections."""

import importlib.resources
from collections.abc import Sequence

from freqbeam.pipelines.cli.report.markup import Content, Markup, tag

GENERATOR = '<meta name="generator" content="freqbeam">'
# Should a key ever slip through unescaped, it could still load and run nothing.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"


def document(title: str, sections: Sequence[Content]) -> str:
    style = importlib.resources.files(__package__).joinpath("style.css").read_text()
    head = Markup(
        f'<meta charset="utf-8">{GENERATOR}'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
    )
    html = tag(
        "html",
        tag("head", head, tag("title", f"freqbeam: {title}"), tag("style", Markup(style))),
        tag("body", tag("h1", title), sections),
        lang="en",
    )
    return f"<!DOCTYPE html>\n{html}\n"
