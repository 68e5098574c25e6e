"""The first bytes of the files that a job has cut, since the reader of every part needs them."""

from freqbeam.dataio.formats.text.content import HEAD_BYTES
from freqbeam.dataio.model.input_file import InputFile
from freqbeam.dataio.model.listed_file import ListedFile

_MOST_FILES = 64


class Heads:
    """What one process has read of those bytes for one job. It is pickled empty."""

    def __init__(self) -> None:
        self._by_file: dict[ListedFile, bytes] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Heads, ()

    def supply(self, file: InputFile, start: int) -> None:
        """Gives the file of a part its head from memory, or reads that and remembers it."""
        if start < HEAD_BYTES:  # the records themselves always come from the file
            return
        head = self._by_file.get(file.listed)
        if head is not None:
            file.keep_head(head)
            return
        if len(self._by_file) >= _MOST_FILES:
            self._by_file.clear()
        self._by_file[file.listed] = file.look(0, HEAD_BYTES)
