"""Regular expressions in RE2's syntax, as Arrow runs them. Arrow is loaded only to check one."""

import re

from freqbeam.algorithms.errors import OptionError

# The tokens of RE2's syntax within which a parenthesis is no group, and then the groups.
_SYNTAX = re.compile(
    r"""
      \\Q(?P<quoted>.*?)(?:\\E|\Z)
    | \\.
    | \[\^?\]?(?:\[:\^?[a-z]+:\]|\\.|[^\]])*\]
    | (?P<group>\((?:\?P?<[^>]*>|(?!\?)))
    | .
    """,
    re.VERBOSE | re.DOTALL,
)
# What RE2 says of the features of other engines that it lacks.
_PERL_ONLY = re.compile(r"perl operator|named capture group: \(\?<[=!]|sequence: \\\d")


def with_one_named_group(regex: str) -> str:
    """The same valid expression as Arrow wants it: the key is a named group, and the only one."""
    rewritten = ""
    has_group = False
    for token in _SYNTAX.finditer(regex):
        if token["group"]:
            rewritten += "(?:" if has_group else "(?P<key>"
            has_group = True
        elif token["quoted"] is not None:  # it may run to the end, and take our parenthesis in
            rewritten += rf"\Q{token['quoted']}\E"
        else:
            rewritten += token[0]
    return rewritten if has_group else f"(?P<key>{rewritten})"


def check_regex(regex: str) -> None:
    """Raises OptionError unless RE2 can compile the expression."""
    import pyarrow as pa
    import pyarrow.compute as pc

    try:
        pc.match_substring_regex(pa.array([""]), regex)
    except (pa.ArrowInvalid, UnicodeError) as error:
        cause = str(error).removeprefix("Invalid regular expression: ")
        if _PERL_ONLY.search(cause):
            cause += "; RE2 has no look-around and no back-references"
        raise OptionError(f"`match` is not a regular expression of RE2: {cause}") from None
