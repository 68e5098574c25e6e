"""The headers and footers of the files that a job has cut, since every part's reader needs them."""

from freqbeam.dataio.model.input_file import InputFile
from freqbeam.dataio.model.listed_file import ListedFile
from freqbeam.dataio.storage.range_cache import Held

_MOST_BYTES = 16 << 20


class Openings:
    """The bytes that it took one process to open each such file. It is pickled empty."""

    def __init__(self) -> None:
        self._by_file: dict[ListedFile, list[Held[bytes]]] = {}
        self._size = 0

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Openings, ()

    def supply(self, file: InputFile) -> None:
        """Gives a file that is yet to be opened any bytes that opened it before."""
        for held in self._by_file.get(file.listed, ()):
            file.kept.add(*held)

    def remember(self, file: InputFile) -> None:
        """Takes the bytes of a file that has just been opened, unless they are the whole file."""
        if file.listed in self._by_file or file.whole is not None:
            return
        if self._size > _MOST_BYTES:
            self._by_file.clear()
            self._size = 0
        ranges = list(file.kept)
        self._by_file[file.listed] = ranges
        self._size += sum(len(held.value) for held in ranges)
