"""Tables are written by their own libraries, which also say what they hold."""

import collections
import glob
import json
import shutil
import sys
import uuid

import deltalake
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat, ManifestEntry
from pyiceberg.typedef import Record
from read_support import new_iceberg, read, write
from s3_support import emulated_bucket, refusal

from freqbeam.algorithms.errors import InputError
from freqbeam.dataio.discovery.lakehouse.iceberg import may_apply
from freqbeam.dataio.discovery.listing import list_files
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.source.file_source import FileSource

pytestmark = pytest.mark.filterwarnings("ignore")


def rows(keys, parts=None):
    return pa.table({"k": list(keys), "p": list(parts or "x" * len(keys))})


def counts(paths, key="k"):
    return collections.Counter(read(paths, key=key).keys)


@pytest.fixture(params=["delta", "iceberg"])
def overwritten(request, tmp_path):
    """`lake/t` held a, a, b and now holds a, c. Returns the folder of its partitions."""
    folder, old, new = tmp_path / "lake" / "t", rows("aab", "xyx"), rows("ac", "xy")
    if request.param == "delta":
        deltalake.write_deltalake(folder, old, partition_by=["p"])
        deltalake.write_deltalake(folder, new, partition_by=["p"], mode="overwrite")
        return folder
    table = new_iceberg(folder, old.schema, "p")
    table.append(old)
    table.overwrite(new)
    return folder / "data"


def test_only_live_files_are_read_however_they_are_reached(overwritten, tmp_path):
    lake, live = tmp_path / "lake", {b"a": 1, b"c": 1}
    (tmp_path / "link").symlink_to(overwritten / "p=x")
    for paths in (lake / "t", lake, lake / "*", lake / "t/*", lake / "**/*.parquet", overwritten):
        assert counts(paths) == live, paths
    for expanded in (f"{lake}/t/*", f"{overwritten}/*/*.parquet", f"{overwritten}/p=*"):
        assert counts(glob.glob(expanded)) == live, expanded
    for paths in (overwritten / "p=x", overwritten / "*=x/*", tmp_path / "link"):
        assert counts(paths) == {b"a": 1}, paths
    pq.write_table(rows("a"), lake / "plain.parquet")
    assert counts(lake, ["k", "p"]) == {(b"a", b"x"): 2, (b"c", b"y"): 1}


def test_one_file_alone_is_read_as_it_is_with_a_note(overwritten):
    paths, notes = sorted(map(str, overwritten.glob("p=x/*.parquet"))), []
    assert [len(list_files([path], notes.append)) for path in paths] == [1, 1]
    assert all("without the log" in note for note in notes)
    assert len(list_files(paths, notes.append)) == 1
    assert "log does not list them" in notes[-1]


def test_a_copy_on_s3_is_read(overwritten, tmp_path):
    with emulated_bucket() as bucket:
        lake = bucket.upload(tmp_path / "lake", "lake")
        inside = f"{lake}/{overwritten.relative_to(tmp_path / 'lake')}"
        shutil.rmtree(tmp_path / "lake")
        for paths in (lake, f"{lake}/t/", f"{inside}/p=*/*.parquet"):
            assert counts(paths, ["k", "p"]) == {(b"a", b"x"): 1, (b"c", b"y"): 1}
        assert counts(f"{inside}/p=y") == {b"c": 1}


def test_without_its_library_a_table_is_refused(overwritten, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    monkeypatch.setitem(sys.modules, "pyiceberg", None)
    with pytest.raises(InputError, match=r"deleted rows.*install freqbeam\[(delta|iceberg)\]"):
        counts(overwritten)


def test_a_live_file_that_is_gone_is_an_error(overwritten):
    shutil.rmtree(overwritten / "p=y")
    with pytest.raises(InputError, match=r"it is gone, yet the \w+ table"):
        counts(overwritten)
    for path in overwritten.glob("p=x/*.parquet"):
        path.write_bytes(b"")
    with pytest.raises(InputError, match=r"it is empty, yet the \w+ table"):
        counts(overwritten / "p=x")


def test_a_plan_keeps_its_snapshot(tmp_path):
    deltalake.write_deltalake(tmp_path, rows("aab"))
    source = FileSource.open(Files(tmp_path, key="k"))
    plan = source.plan()
    deltalake.write_deltalake(tmp_path, rows("c"), mode="overwrite")
    keys = [k for split in plan for batch in source.read(split) for k in batch.columns[0].tolist()]
    assert keys == [b"a", b"a", b"b"]


def test_deletes_compaction_and_checkpoints(tmp_path):
    for keys in ("ab", "bc", "cd"):
        deltalake.write_deltalake(tmp_path, rows(keys), mode="append")
    table = deltalake.DeltaTable(tmp_path)
    table.delete("k = 'b'")
    table.create_checkpoint()
    table.optimize.compact()
    assert counts(tmp_path) == {b"a": 1, b"c": 2, b"d": 1}
    with emulated_bucket() as bucket:
        bucket.upload(tmp_path, "t")
        bucket.put(f"t/_delta_log/{0:020}.json", b"not needed after the checkpoint")
        assert counts("s3://bucket/t") == {b"a": 1, b"c": 2, b"d": 1}
    table.delete()
    assert counts(tmp_path) == {}


def test_the_log_itself_and_files_beside_a_table_can_be_counted(tmp_path):
    deltalake.write_deltalake(tmp_path, rows("a"))
    write(tmp_path / "export.csv", "k\nz\n")
    assert counts(tmp_path / "_delta_log", "add.dataChange")[b"true"] == 1
    assert (counts(tmp_path / "*.csv"), counts(tmp_path)) == ({b"z": 1}, {b"a": 1})


def commit(folder, *actions):
    write(folder / "_delta_log" / f"{1:020}.json", "\n".join(map(json.dumps, actions)))


def first_action(folder, kind):
    lines = (folder / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    return next(action[kind] for action in map(json.loads, lines) if kind in action)


def test_deletion_vectors_are_refused_once_there_are_any(tmp_path):
    settings = {"delta.enableDeletionVectors": "true"}
    deltalake.write_deltalake(tmp_path, rows("ab"), configuration=settings)
    assert counts(tmp_path) == {b"a": 1, b"b": 1}
    added = first_action(tmp_path, "add")
    vector = {"storageType": "u", "pathOrInlineDv": "ab^-aqEH.-t@S}K{vb[*k^"}
    vector |= {"offset": 1, "sizeInBytes": 34, "cardinality": 1}
    removed = {"path": added["path"], "dataChange": True}
    commit(tmp_path, {"remove": removed}, {"add": added | {"deletionVector": vector}})
    with pytest.raises(InputError, match=r"has deletion vectors.*PURGE"):
        counts(tmp_path)


def test_type_widening_is_no_sign_of_deletion_vectors(tmp_path):
    deltalake.write_deltalake(tmp_path, rows("ab"))
    features = ["typeWidening", "deletionVectors"]
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    commit(
        tmp_path, {"protocol": protocol | {"readerFeatures": features, "writerFeatures": features}}
    )
    assert counts(tmp_path) == {b"a": 1, b"b": 1}


def enable(folder, *features, column_type=None, settings=None):
    """Commits a protocol with these features, and perhaps a new column or settings."""
    metadata = first_action(folder, "metaData")
    schema = json.loads(metadata["schemaString"])
    if column_type:
        schema["fields"].append(
            {"name": "v", "type": column_type, "nullable": True, "metadata": {}}
        )
    metadata["schemaString"] = json.dumps(schema)
    metadata["configuration"] |= settings or {}
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    protocol |= {"readerFeatures": features, "writerFeatures": features}
    commit(folder, {"protocol": protocol}, {"metaData": metadata})


@pytest.mark.parametrize("suffix", ["", "-preview"])
def test_variant_features_matter_only_for_a_shredded_column(tmp_path, suffix):
    deltalake.write_deltalake(tmp_path, rows("a"))
    variant, shredding = f"variantType{suffix}", f"variantShredding{suffix}"
    enable(tmp_path, variant, shredding)
    assert counts(tmp_path) == {b"a": 1}
    enable(tmp_path, variant, column_type="variant")
    assert counts(tmp_path) == {b"a": 1}
    enable(tmp_path, variant, shredding, column_type="variant")
    with pytest.raises(InputError, match=f"needs a reader that knows {shredding}"):
        counts(tmp_path)


def test_column_mapping_is_ignored_unless_the_protocol_supports_it(tmp_path):
    deltalake.write_deltalake(tmp_path, rows("ab", "xy"), partition_by=["p"])
    metadata = first_action(tmp_path, "metaData")
    schema = json.loads(metadata["schemaString"])
    for number, field in enumerate(schema["fields"], start=1):
        field["metadata"]["delta.columnMapping.id"] = number
        field["metadata"]["delta.columnMapping.physicalName"] = f"col-{number}"
    metadata["schemaString"] = json.dumps(schema)
    metadata["configuration"] = {"delta.columnMapping.mode": "name"}
    commit(tmp_path, {"metaData": metadata})
    assert counts(tmp_path, ["k", "p"]) == {(b"a", b"x"): 1, (b"b", b"y"): 1}


def migrated_to_iceberg(folder):
    deltalake.write_deltalake(folder, rows("ab"))
    table = new_iceberg(folder, rows("a").schema)
    table.add_files([f"file://{path}" for path in folder.glob("*.parquet")])
    return table


def test_two_logs_in_one_folder_must_agree_or_one_be_named(tmp_path):
    table = migrated_to_iceberg(tmp_path)
    assert counts(tmp_path) == {b"a": 1, b"b": 1}
    table.append(rows("c"))
    for paths in (tmp_path, tmp_path / "data", glob.glob(f"{tmp_path}/*")):
        with pytest.raises(InputError, match=f"disagree.*{tmp_path}#delta or {tmp_path}#iceberg"):
            counts(paths)
    assert counts(f"{tmp_path}#delta") == {b"a": 1, b"b": 1}
    assert counts(f"{tmp_path}#iceberg") == {b"a": 1, b"b": 1, b"c": 1}
    assert counts(f"{tmp_path}/data/*#iceberg") == {b"c": 1}
    shutil.rmtree(tmp_path / "_delta_log")
    with pytest.raises(InputError, match="has no Delta log"):
        counts(f"{tmp_path}#delta")


def test_a_renamed_column_is_a_disagreement_too(tmp_path):
    migrated_to_iceberg(tmp_path).update_schema().rename_column("p", "q").commit()
    with pytest.raises(InputError, match="disagree"):
        counts(tmp_path)


def test_a_log_that_uniform_derives_from_deltas_may_lag(tmp_path):
    migrated_to_iceberg(tmp_path)
    deltalake.write_deltalake(tmp_path, rows("c"), mode="append")
    metadata = first_action(tmp_path, "metaData")
    metadata["configuration"] = {"delta.universalFormat.enabledFormats": "iceberg"}
    write(tmp_path / "_delta_log" / f"{2:020}.json", json.dumps({"metaData": metadata}))
    assert counts(tmp_path) == {b"a": 1, b"b": 1, b"c": 1}


def test_an_iceberg_table_that_left_a_hadoop_catalog(tmp_path):
    table = new_iceberg(tmp_path, rows("a").schema)
    for key in "abc":
        table.append(rows(key))
    for number, path in enumerate(sorted(tmp_path.glob("metadata/*.json")), start=1):
        last = path.rename(path.with_name(f"v{number}.metadata.json"))
    write(tmp_path / "metadata/version-hint.text", str(number))
    moved = table.catalog.register_table("db.moved", f"file://{last}")
    moved.transaction().set_properties(owner="me").commit_transaction()
    assert counts(tmp_path).total() == 3

    moved.append(rows("d"))

    newest = moved.metadata_location.removeprefix("file://")
    with pytest.raises(InputError, match=f"{last}, and the more recent {newest}; give the meta"):
        counts(tmp_path)
    assert counts(newest).total() == 4


def test_an_iceberg_table_that_was_registered_at_an_old_version(tmp_path):
    table = new_iceberg(tmp_path, rows("a").schema)
    start = table.metadata_location
    for key in "abc":
        table.append(rows(key))
    table.catalog.register_table("db.restored", start).append(rows("z"))
    with pytest.raises(InputError, match="two histories that disagree"):
        counts(tmp_path)


def test_a_log_that_a_store_denies_is_not_passed_over_in_silence(tmp_path):
    deltalake.write_deltalake(tmp_path, rows("ab", "xy"), partition_by=["p"])
    with emulated_bucket() as bucket:
        table, denied = bucket.upload(tmp_path, "t"), refusal(403, "AccessDenied")
        bucket.fault = lambda asked: denied if "_delta_log" in asked.name else None
        for paths in (table, f"{table}/p=x", f"{table}/p=*/*.parquet"):
            with pytest.raises(InputError, match=r"_delta_log: permission denied|log that cannot"):
                counts(paths)
        bucket.fault = lambda asked: None if asked.name.startswith("t/p=x") else denied
        assert f"look for a table's log in {table};" in read(f"{table}/p=x", key="k").notes[0]


def test_iceberg_metadata_in_another_folder_must_be_named(tmp_path):
    elsewhere = {"write.metadata.path": f"file://{tmp_path}/other/metadata"}
    table = new_iceberg(tmp_path / "t", rows("a").schema, properties=elsewhere)
    table.append(rows("a"))
    table.overwrite(rows("b"))
    for paths in (tmp_path / "t", glob.glob(f"{tmp_path}/t/data/*")):
        with pytest.raises(InputError, match=r"Iceberg table.*give its metadata file"):
            counts(paths)
    assert counts(table.metadata_location.removeprefix("file://")) == {b"b": 1}


def test_only_the_files_that_a_spark_stream_committed_are_read(tmp_path):
    def part(key):
        name = f"p=x y/part-00000-{uuid.uuid4()}.c000.json"
        write(tmp_path / "s" / name, json.dumps({"k": key}))
        return json.dumps({"path": f"s3a://first/home/{name}".replace(" ", "%20"), "action": "add"})

    a, b, c, _ = map(part, "abcd")
    log = tmp_path / "s" / "_spark_metadata"
    for name, entries in {"8": [b], "9.compact": [a, b], "10": [c], ".11.tmp": [c]}.items():
        write(log / name, "\n".join(["v1", *entries]))
    for paths in (tmp_path, tmp_path / "s/p=x y", glob.glob(f"{tmp_path}/s/*/*.json")):
        assert counts(paths, ["k", "p"]) == {(key, b"x y"): 1 for key in (b"a", b"b", b"c")}
    write(log / "12", "v1")
    with pytest.raises(InputError, match="batch 11 is missing"):
        counts(tmp_path)


def test_a_damaged_log_and_hudi_are_refused(tmp_path):
    deltalake.write_deltalake(tmp_path / "d", rows("ab"))
    write(tmp_path / "d" / "_delta_log" / f"{1:020}.json", "{broken")
    with pytest.raises(InputError, match="Delta table has a log that cannot be read"):
        counts(tmp_path / "d")
    write(tmp_path / "h" / ".hoodie" / "hoodie.properties", "x")
    pq.write_table(rows("a"), tmp_path / "h" / "a.parquet")
    for paths in (tmp_path / "h", tmp_path / "h" / "*.parquet"):
        with pytest.raises(InputError, match=r"Hudi table.*export"):
            counts(paths)


def test_iceberg_delete_files_are_refused_until_the_data_is_rewritten(tmp_path):
    table = new_iceberg(tmp_path, rows("a").schema)
    table.append(rows("ab"))
    deletes = DataFile.from_args(
        content=DataFileContent.POSITION_DELETES,
        file_path=f"{tmp_path}/data/deletes.parquet",
        file_format=FileFormat.PARQUET,
        partition=Record(),
        record_count=1,
        file_size_in_bytes=1,
    )
    deletes.spec_id = 0
    with table.transaction() as change, change.update_snapshot().fast_append() as snapshot:
        snapshot.append_data_file(deletes)
    with pytest.raises(InputError, match=r"has delete files.*rewrite_data_files.*rewrite-all"):
        counts(tmp_path)

    (old,) = (entry for entry in live_entries(table) if entry.content == DataFileContent.DATA)
    with table.transaction() as change, change.update_snapshot().overwrite() as snapshot:
        snapshot.delete_data_file(old)
    table.append(rows("b"))
    assert DataFileContent.POSITION_DELETES in [file.content for file in live_entries(table)]
    assert counts(tmp_path) == {b"b": 1}


def live_entries(table):
    manifests = table.current_snapshot().manifests(table.io)
    return [entry.data_file for one in manifests for entry in one.fetch_manifest_entry(table.io)]


@pytest.mark.parametrize(
    ("kind", "rows_from", "file_from", "applies"),
    [
        ("POSITION_DELETES", 4, 4, True),
        ("POSITION_DELETES", 5, 5, True),
        ("POSITION_DELETES", 5, None, True),
        ("POSITION_DELETES", 5, 6, False),  # Spark's rewrite keeps the number that it began at
        ("EQUALITY_DELETES", 4, 6, True),
        ("EQUALITY_DELETES", 5, 6, False),
    ],
)
def test_which_data_a_delete_file_of_commit_five_applies_to(kind, rows_from, file_from, applies):
    def entry(content, sequence, file_sequence):
        return ManifestEntry.from_args(
            status=0,
            sequence_number=sequence,
            file_sequence_number=file_sequence,
            data_file=DataFile.from_args(content=DataFileContent[content]),
        )

    data = [entry("DATA", rows_from, file_from), entry("DATA", 9, 9)]
    assert may_apply([entry(kind, 5, 5)], data) == applies


def test_two_iceberg_histories_in_one_folder_need_the_metadata_file(tmp_path):
    dropped = new_iceberg(tmp_path, rows("a").schema)
    dropped.append(rows("a"))
    dropped.append(rows("a"))
    table = new_iceberg(tmp_path, rows("a").schema)
    table.append(rows("b"))
    with pytest.raises(InputError, match=r"shares its folder.*give the metadata file"):
        counts(tmp_path)
    assert counts(table.metadata_location.removeprefix("file://")) == {b"b": 1}
    table.append(rows("b"))
    with pytest.raises(InputError, match="several metadata files of version 2"):
        counts(tmp_path)
