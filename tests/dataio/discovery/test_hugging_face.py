"""Folders laid out as the `datasets` library writes and reads them. Each file's row is its name."""

import glob
import json

import pytest
from read_support import read, write, write_table

from freqbeam.algorithms.errors import InputError

CARD = "---\npretty_name: Test\n{}\n---\n# Test\n"
SHARD = "-00000-of-00001.parquet"
CONFIGS = """configs:
- config_name: en
  default: true
  data_files: [{split: train, path: en/a*}, {split: test, path: [en/b.csv]}]
- config_name: fr
  data_dir: fr"""
# The card, the files that `load_dataset` reads, and those that it leaves.
HUB = {
    "shards": ("# Test", [f"data/test{SHARD}", f"data/train{SHARD}"], ["sample.parquet"]),
    "folders": (CARD.format(""), ["dev/a.csv", "x/train_1/b.csv"], ["test.csv", "raw/c.csv"]),
    "names": (CARD.format(""), ["my_train.csv", "test.csv"], ["latest.csv", "prepare.py"]),
    "any": (CARD.format(""), ["a.csv", "b/c.csv"], ["notes.txt", "LICENSE", "config.json"]),
    "configs": (CARD.format(CONFIGS), ["en/a.csv", "en/b.csv"], ["en/a/c.csv", "fr/a.csv"]),
    "license": ("---\nlicense: mit\n---\n", ["data/a.csv"], ["LICENSE"]),
    "tags": ("---\ntags: [a]\nlanguage: en\n---\n", ["_a.csv", "_b/c.csv"], ["a.py"]),
    "underscore": (
        CARD.format("configs: [{config_name: a, data_files: '*.csv'}]"),
        ["_misc.csv", "a.csv"],
        ["b/c.csv"],
    ),
    "data_dir": (
        CARD.format("configs: [{config_name: a, data_dir: a}]"),
        ["a/train.csv"],
        ["a/other.csv", "b/train.csv"],
    ),
}


def put(folder, *names):
    for name in names:
        if name.endswith((".parquet", ".arrow")):
            write_table(folder / name, {"k": [name]})
        else:
            write(folder / name, f"k\n{name}\n")


def names_read(paths):
    return sorted(key.decode() for key in read(paths, key="k").keys)


def save(folder):
    put(folder, "data-00000-of-00001.arrow", "cache-1f.arrow")
    write(folder / "dataset_info.json", "{}")
    state = {"_data_files": [{"filename": "data-00000-of-00001.arrow"}]}
    write(folder / "state.json", json.dumps(state))


@pytest.mark.parametrize("layout", HUB)
def test_a_repository_of_the_hub(tmp_path, layout):
    card, data, others = HUB[layout]
    folder = tmp_path / "set"
    put(folder, *data, *others, ".a.csv", "__pycache__/a.csv")
    write(folder / "README.md", card)
    for paths in (folder, tmp_path, glob.glob(f"{folder}/*")):
        assert names_read(paths) == data
    (note,) = read(folder, key="k").notes
    assert f"{folder} is a Hugging Face dataset" in note
    assert f"and {len(others)} more" in note


def test_several_configurations_need_a_default(tmp_path):
    put(tmp_path, "en/a.csv", "fr/a.csv")
    write(tmp_path / "README.md", CARD.format(CONFIGS.replace("default: true", "")))
    with pytest.raises(InputError, match=r"2 configurations \(en, fr\) and no default"):
        names_read(tmp_path)
    assert names_read(tmp_path / "fr") == ["fr/a.csv"]
    write(tmp_path / "README.md", CARD.format("configs: ["))
    with pytest.raises(InputError, match="metadata of this Hugging Face dataset cannot be read"):
        names_read(tmp_path)


def test_a_readme_alone_makes_no_dataset(tmp_path):
    put(tmp_path, "train.txt", "other.txt")
    write(tmp_path / "README.md", "---\ntitle: Notes\ntags: [a]\n---\n")
    assert len(read(tmp_path).keys) == 8


def test_files_that_share_a_blob_in_the_hubs_cache_are_each_read(tmp_path):
    cache = tmp_path / "datasets--owner--name"
    write(cache / "blobs" / ("a" * 40), "k\nsame\n")
    write(cache / "blobs" / ("b" * 40), "# No front matter")
    for revision in ("old", "new"):
        folder = cache / "snapshots" / revision
        folder.mkdir(parents=True)
        for name, blob in {"one.csv": "a", "two.csv": "a", "README.md": "b"}.items():
            (folder / name).symlink_to(f"../../blobs/{blob * 40}")
    (tmp_path / "link").symlink_to(folder)

    for paths in (folder, [folder, tmp_path / "link"], cache / "snapshots/*/*.csv"):
        assert names_read(paths) == ["same", "same"]
    with pytest.raises(InputError, match=r"give one revision.*snapshots"):
        names_read(cache)


def test_a_saved_dataset_is_read_without_its_caches(tmp_path):
    for split in ("train", "test", "stale"):
        save(tmp_path / split)
    write(tmp_path / "dataset_dict.json", '{"splits": ["train", "test"]}')
    one = ["data-00000-of-00001.arrow"]
    for pattern in ("train", "train/*", "train/*.arrow", "tr*/*.arrow"):
        assert names_read(tmp_path / pattern) == one
        assert names_read(glob.glob(f"{tmp_path}/{pattern}")) == one
    assert names_read(tmp_path) == 2 * one
    assert "splits (test, train) are read as one" in read(tmp_path).notes[0]
    assert names_read(tmp_path / "train/cache-1f.arrow") == ["cache-1f.arrow"]
    assert len(read(tmp_path / "train/*.json", format="lines").keys) == 2
    (tmp_path / "stale/state.json").unlink()  # as in the library's own cache
    assert names_read(tmp_path / "stale") == one
    (tmp_path / "test" / one[0]).unlink()
    with pytest.raises(InputError, match="it is gone, yet its dataset lists it"):
        names_read(tmp_path)
