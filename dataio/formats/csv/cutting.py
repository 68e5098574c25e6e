"""Finds the first record of a part of a CSV file, in which a line end may lie inside quotes.

Nothing near an offset need show whether a quote is open there, so there are three ways to tell.

- The *search* follows the parser's states until one is left. In a file with no quotes, that reads
  as far ahead as the longest record allowed, which can be many times the part.
- So where a part begins with plain rows, and has no quote within `REACH`, it is *trusted* to begin
  outside quotes. Only a field longer than that can make the trust wrong. The part before it knows
  the truth, and then stops the job.
- A part that is shorter than `REACH` would still read more than its own bytes. So where the caller
  can take a read back, a part that begins with plain rows *guesses* that it begins outside quotes.
  Every part tells the meter its seams, and the caller checks that those meet.
"""

import re

from freqbeam.dataio.formats.text.lines import TextReader
from freqbeam.dataio.model.block_source import Cutting
from freqbeam.dataio.storage.meter import Seam

REACH = 16 << 20  # never less: files with any field up to this size have always been read
_PLAIN_ROWS = 64 << 10  # the first bytes of a part, which must look like rows to spare a search
_FIRST_LOOK_BACK = 256
_ESCAPES = re.compile(rb'\\.|""', re.DOTALL)


def has_odd_quotes(text: bytes) -> bool:
    """Whether it has quotes that could settle a search. Those that come in twos cannot."""
    return b'"' in text and b'"' in text.replace(b'""', b"")


class Cutter:
    """The edges of one part."""

    def __init__(self, reader: TextReader, part: range, cutting: Cutting) -> None:
        self._reader = reader
        self._content = reader.content
        self._shape = reader.shape
        self._limit = reader.files.max_record_size
        self._part = part
        self._cutting = cutting
        self._records: range | None = None  # the bytes of those found so far

    def first_record(self) -> int:
        """The offset of the part's first record; its stop or later if it has none."""
        from freqbeam.dataio.formats.csv import scanner

        start = self._part.start - 1
        stop = self._part.stop
        if self._is_guessed(start) or self._is_trusted(start):
            return self._content.after_lines(start, 1, stop)
        state = self._search(start)
        for offset, chunk in self._content.chunks(start, stop, keep=True):
            state, line_end = scanner.follow(chunk, state, self._shape, first_only=True)
            if line_end >= 0:
                return self._content.after_lines(offset + line_end, 1, stop)
        if state in (scanner.QUOTED, scanner.AFTER_BACKSLASH):
            self._refuse_wrong_trust()
        return stop

    def note_records(self, start: int, end: int) -> None:
        """Raises InputError if the next part trusts the rest of the last one to be rows."""
        if end > start:
            self._records = range(self._records.start if self._records else start, end)
        if end - self._part.stop >= _PLAIN_ROWS:
            self._refuse_wrong_trust()

    def tell_seams(self) -> None:
        """Tells the meter where the part's records began and ended, unless the file's did too."""
        if not self._records:
            return
        file = self._reader.input_file
        if self._records.start != self._reader.origin:
            file.meter.began_at.append(Seam(file.listed.path, self._records.start))
        if self._records.stop != file.listed.size:
            file.meter.ended_at.append(Seam(file.listed.path, self._records.stop))

    def _refuse_wrong_trust(self) -> None:
        """The next part begins inside a record, so any line ends that it trusts are in quotes."""
        if self._is_trusted(self._part.stop - 1):
            escape = "backslash" if self._shape.backslashes else "quote"
            raise self._reader.failure(
                self._part.stop,
                f"the file was cut inside a quoted field of more than {REACH >> 20} MiB whose "
                f"lines look like rows; `escape={escape!r}` cuts it with more care",
            )

    def _is_guessed(self, offset: int) -> bool:
        if self._cutting is not Cutting.GUESSED:
            return False
        first = self._content.read(offset, min(_PLAIN_ROWS, len(self._part)))
        whole_lines = first[first.find(b"\n") + 1 : first.rfind(b"\n")]  # its ends may part a pair
        return not has_odd_quotes(whole_lines) and self._are_rows(first)

    def _is_trusted(self, offset: int) -> bool:
        if self._cutting is not Cutting.TRUSTED:
            return False
        first = self._content.read(offset, _PLAIN_ROWS)
        if b'"' in first or not self._are_rows(first):
            return False
        rest = self._content.chunks(offset + len(first), offset + REACH, keep=True)
        return not any(b'"' in chunk for _, chunk in rest)

    def _are_rows(self, text: bytes) -> bool:
        """Whether the text has whole lines, and each is blank or has the cells of a row."""
        lines = text.splitlines() if self._shape.lone_cr else text.split(b"\n")
        delimiter = self._shape.delimiter.encode()
        between = len(self._shape.names) - 1
        whole = lines[1:-1]
        return bool(whole) and all(
            one.count(delimiter) == between or not one.strip() for one in whole
        )

    def _search(self, offset: int) -> int:
        """The state that a parser which began at the origin is in when it comes to `offset`.

        Start a little earlier in every state at once. Quotes soon bring the states together. Where
        there are none, being inside quotes is ruled out if it implies a record, before or after
        `offset`, that would stop the job in the part where it begins. If two states are still left,
        go further back, as far as the origin.
        """
        from freqbeam.dataio.formats.csv import scanner

        origin = self._reader.origin
        look_back = min(_FIRST_LOOK_BACK, self._limit + 1)
        has_looked_ahead = False
        while True:
            anchor = max(offset - look_back, origin)
            states = scanner.states(self._shape, at_origin=anchor == origin)
            possible = self._follow(states, anchor, offset)
            if len(possible) == 2 and scanner.QUOTED in possible and not has_looked_ahead:
                has_looked_ahead = True
                if self._cannot_be_quoted(offset):
                    possible.remove(scanner.QUOTED)
            if len(possible) == 1:
                return possible.pop()
            look_back *= 8

    def _follow(self, states: range, start: int, stop: int) -> set[int]:
        """What these states at `start` become by `stop`, unless a record grows too long."""
        from freqbeam.dataio.formats.csv import scanner

        record_starts = dict.fromkeys(states, start)
        for at, chunk in self._content.chunks(start, stop):
            followed: dict[int, int] = {}
            for state, record_start in record_starts.items():
                state, line_end = scanner.follow(chunk, state, self._shape)
                if line_end >= 0:
                    record_start = at + line_end + 1
                if at + len(chunk) - record_start <= self._limit:
                    followed[state] = max(record_start, followed.get(state, 0))
            if not followed:
                raise self._reader.oversize(at + len(chunk) - 1)
            record_starts = followed
        return set(record_starts)

    def _cannot_be_quoted(self, offset: int) -> bool:
        """Whether a quoted field that held `offset` would be too long, or never end soundly."""
        for _, chunk in self._content.chunks(offset, offset + self._limit, keep=True):
            if self._shape.backslashes and b"\\" in chunk:
                chunk = _ESCAPES.sub(b"__", chunk)
                if chunk.endswith(b"\\"):
                    return False
            if b'"' not in chunk:
                continue
            quote = chunk.replace(b'""', b"__").find(b'"')
            if quote >= 0:
                may_end = chunk[quote + 1 : quote + 2] in f"{self._shape.delimiter}\r\n".encode()
                return not may_end and not self._reader.files.skip_malformed
        return True
