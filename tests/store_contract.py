"""Tests that every cloud's store must pass. A subclass gives `root`, the URL of an empty bucket."""

import random

import pytest

from freqbeam.algorithms.errors import InputChangedError, OutputError
from freqbeam.dataio import storage
from freqbeam.dataio.discovery.listing import list_files
from freqbeam.dataio.model.input_file import InputFile
from freqbeam.dataio.results.manifest import read_summary
from freqbeam.dataio.results.publish import Publication
from freqbeam.dataio.storage import store
from freqbeam.dataio.storage.meter import ReadMeter
from freqbeam.dataio.storage.object_stores import store_of
from freqbeam.dataio.storage.store import ABSENT

CONTENT = random.Random(1).randbytes(700_000)


def put(path, content):
    storage.replace_bytes(path, content)
    return path


def version_of(path):
    with store_of(path).reading(path) as fetch:
        return fetch(0, None).version


def publish(folder, *, overwrite):
    publication = Publication(folder, overwrite=overwrite)
    publication.check()
    name = f"counts-{publication.run}.csv"
    staged = [publication.stage("rows", name, lambda file: file.write(b"x")) for _ in range(2)]
    publication.commit(staged[:1], {})
    return {f"{folder}/summary.json", f"{folder}/{name}"}


class StoreContract:
    @pytest.mark.parametrize("content", [b"", b"x", CONTENT], ids=len)
    def test_what_is_written_is_read(self, root, content, monkeypatch):
        monkeypatch.setattr(store, "_UPLOAD_PART", 256 << 10)
        with storage.create(f"{root}/a b%2F+é") as file:
            file.writelines([content[:300_000], content[300_000:]])
        assert storage.read_bytes(f"{root}/a b%2F+é") == content
        with storage.open_read(f"{root}/a b%2F+é") as file:
            file.seek(len(content) // 2)
            assert file.read() == content[len(content) // 2 :]

    def test_a_writer_that_fails_leaves_no_object(self, root, monkeypatch):
        monkeypatch.setattr(store, "_UPLOAD_PART", 256 << 10)
        with pytest.raises(KeyError), storage.create(f"{root}/a") as file:
            file.write(CONTENT)
            raise KeyError
        file.close()
        assert not storage.exists(f"{root}/a")

    def test_a_missing_object_is_named(self, root):
        with pytest.raises(FileNotFoundError, match=f"{root}/a"):
            storage.read_bytes(f"{root}/a")
        store_of(root).delete([f"{root}/a"])

    def test_a_folder_is_listed_whole(self, root):
        paths = {put(f"{root}/logs/{name}", b"x") for name in ("a", "b", "/c", "d/e")}
        put(f"{root}/logs2", b"x")
        listed = list_files([f"{root}/logs"])
        assert {file.path for file in listed} == paths
        assert all(
            file.version == store_of(root).status(file.path).version != "" for file in listed
        )

    @pytest.mark.parametrize("other", [CONTENT[::-1], b"short"], ids=len)
    def test_a_read_fetches_its_range_of_the_listed_version(self, root, other):
        (listed,), meter = list_files([put(f"{root}/a", CONTENT)]), ReadMeter()
        assert InputFile(listed, meter).look(100_000, 50_000) == CONTENT[100_000:150_000]
        assert meter.fetched == 50_000
        put(listed.path, other)
        with pytest.raises(InputChangedError):
            InputFile(listed).look(100_000, 50_000)

    def test_a_write_and_a_deletion_keep_to_their_condition(self, root):
        here = store_of(root)
        path = f"{root}/a b/é"
        assert here.write_if(path, b"first", ABSENT)
        stale = version_of(path)
        put(path, b"rival")
        assert not here.write_if(path, b"new", ABSENT)
        assert not here.write_if(path, b"new", stale)
        assert not here.delete_if(path, stale)
        assert storage.read_bytes(path) == b"rival"

        assert here.write_if(path, b"new", version_of(path))
        assert storage.read_bytes(path) == b"new"
        last = version_of(path)
        assert here.delete_if(path, last)
        assert not here.write_if(path, b"again", last)
        assert not storage.exists(path)

    def test_an_upload_that_is_aborted_from_outside_is_never_completed(self, root, monkeypatch):
        monkeypatch.setattr(store, "_UPLOAD_PART", 256 << 10)
        with storage.create(f"{root}/kept") as kept:
            with pytest.raises(OSError, match="aborted"), storage.create(f"{root}/out/a") as file:
                file.write(CONTENT)
                storage.abort_uploads(f"{root}/out/")
            kept.write(b"x")
        assert storage.files_under(root) == [f"{root}/kept"]

    def test_a_result_is_published_and_replaced(self, root):
        assert publish(f"{root}/out", overwrite=False) == set(storage.files_under(root))
        with pytest.raises(OutputError, match="already holds"):
            publish(f"{root}/out", overwrite=False)
        assert publish(f"{root}/out", overwrite=True) == set(storage.files_under(root))
        assert len(read_summary(f"{root}/out")["files"]["rows"]) == 1
        storage.delete_tree(f"{root}/out")
        assert not storage.files_under(root)
