"""The text of an error or a note, with the options that it names held as data.

A message is written with each option as Python has it, between backticks: `min_count`, or
`encoding='cp1252'`. A front end then spells those in its own way, such as --encoding cp1252.
Since `str(message)` is written in the same way, a message can also be read back from the text of
a traceback, which is all that some runners send of an error.
"""

import dataclasses
import string
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self


class NamedOption(NamedTuple):
    """An option in a message. `value` is one that the message suggests, as Python writes it."""

    name: str
    value: str | None = None

    def __str__(self) -> str:
        return f"`{self.name}`" if self.value is None else f"`{self.name}={self.value}`"


Part = str | NamedOption
Spelling = Callable[[NamedOption], Part]


@dataclasses.dataclass(frozen=True)
class Message:
    """Plain text and named options, in the order in which they are read."""

    parts: tuple[Part, ...]

    @classmethod
    def of(cls, template: "str | Message", /, **values: object) -> "Message":
        """The message that a template stands for.

        Each value fills in its `{name}`, and stays plain text even if it has backticks. Without
        values, braces mean nothing.
        """
        if isinstance(template, Message):
            return template
        if not values:
            return cls(tuple(_parts(template)))
        formatter = string.Formatter()
        parts: list[Part] = []
        for text, name, layout, conversion in formatter.parse(template):
            parts += _parts(text)
            if name is not None:
                value = formatter.convert_field(values[name], conversion)
                parts += (
                    value.parts if isinstance(value, Message) else [format(value, layout or "")]
                )
        return cls(tuple(parts))

    @property
    def options(self) -> list[str]:
        """The names of the options, in order."""
        return [part.name for part in self.parts if isinstance(part, NamedOption)]

    def spelled(self, spell: Spelling) -> Self:
        """The message with each option replaced by what `spell` makes of it."""
        parts = (spell(part) if isinstance(part, NamedOption) else part for part in self.parts)
        return type(self)(tuple(parts))

    def __str__(self) -> str:
        return "".join(map(str, self.parts))


def _parts(template: str) -> Iterator[Part]:
    """Backticks around anything but an option, such as a command, are plain text."""
    text, *after_backticks = template.split("`")
    while after_backticks:
        quoted = after_backticks.pop(0)
        name, equals, value = quoted.partition("=")
        if name.isidentifier() and after_backticks:
            yield text
            yield NamedOption(name, value if equals else None)
            text = after_backticks.pop(0)
        else:
            text += f"`{quoted}"
    yield text
