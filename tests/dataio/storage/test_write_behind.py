import errno
import os
import random

import pytest

from freqbeam.dataio import storage

pytestmark = pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="needs posix_fadvise")


@pytest.mark.parametrize(("megabytes", "is_advised"), [(1, False), (9, True)])
def test_only_a_large_file_is_sent_ahead_and_refused_advice_loses_nothing(
    tmp_path, monkeypatch, megabytes, is_advised
):
    sizes_when_advised = []

    def refuse(descriptor, *_):
        sizes_when_advised.append(os.fstat(descriptor).st_size)
        raise OSError(errno.ESPIPE, "no advice is taken here")

    monkeypatch.setattr(os, "posix_fadvise", refuse)
    pieces = [random.Random(seed).randbytes(2**20) for seed in range(megabytes)]
    with storage.create(str(tmp_path / "a")) as file:
        for piece in pieces:
            file.write(piece)
        assert file.tell() == megabytes * 2**20
    assert (tmp_path / "a").read_bytes() == b"".join(pieces)
    assert any(size < megabytes * 2**20 for size in sizes_when_advised) == is_advised
