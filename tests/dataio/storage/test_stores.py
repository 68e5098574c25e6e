"""What reading and publishing ask of S3, counted at its emulator."""

import gc
import hashlib
import io
import sys
import threading

import fsspec.config
import pyarrow as pa
import pyarrow.orc
import pytest
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions
from read_support import read
from s3_support import Bucket, refusal
from werkzeug.wrappers import Response

from freqbeam.algorithms.errors import InputChangedError, InputError, OutputError
from freqbeam.dataio import storage
from freqbeam.dataio.discovery.listing import list_files
from freqbeam.dataio.model.files import Files
from freqbeam.dataio.results.manifest import listed_files, read_summary
from freqbeam.dataio.results.publish import Publication
from freqbeam.dataio.source.file_source import FileSource
from freqbeam.dataio.storage import store
from freqbeam.dataio.storage.beam_store import s3_settings
from freqbeam.dataio.storage.object_stores import job_storage, store_of
from freqbeam.dataio.storage.threads import in_threads

LARGE = bytes(range(256)) * (24 << 10)  # more than the smallest part of an upload


def failing(bucket, operation, answer, times=100, name=""):
    """Gives this answer to the next requests of one kind, and returns those that are left."""
    left = [answer] * times
    bucket.fault = lambda asked: (
        left.pop() if left and asked.operation == operation and name in asked.name else None
    )
    return left


def planned(path):
    source = FileSource.open(Files(path))
    return source, source.plan()


def keys_in(source, splits):
    batches = (batch for split in splits for batch in source.read(split))
    return [key for batch in batches for key in batch.columns[0].to_pylist()]


def test_small_files_take_one_request_each_and_come_together(bucket):
    for number in range(5):
        bucket.put(f"in/{number}.txt", f"{number}\n")
    list_files(["s3://bucket/in"])
    assert bucket.requests == {"HeadObject": 1, "ListObjectsV2": 1}
    plan, together = planned("s3://bucket/in"), threading.Barrier(5, timeout=30)
    bucket.forget()
    bucket.fault = lambda asked: (together.wait(), None)[1]
    assert keys_in(*plan) == [b"0", b"1", b"2", b"3", b"4"]
    assert bucket.requests == {"GetObject": 5}


@pytest.mark.parametrize("content", [None, b"", b"y", b"xy"])
def test_a_small_file_that_changes_is_an_error(bucket, content):
    plan = planned(bucket.put("a.txt", b"x"))
    bucket.client.delete_object(Bucket="bucket", Key="a.txt")
    if content is not None:
        bucket.put("a.txt", content)
    with pytest.raises(InputChangedError):
        keys_in(*plan)


def test_no_record_comes_from_another_version_of_the_same_size_and_time(bucket, monkeypatch):
    monkeypatch.setattr(
        store.Status, "of_object", lambda *of: store.Status(*of[:2], 0, of[3][1:-1])
    )
    source, splits = planned(bucket.put("a.txt", b"old\n" * 300_000))
    bucket.put("a.txt", b"new\n" * 300_000)
    with pytest.raises(InputChangedError, match="replaced"):
        next(source.read(splits[0]))
    with pytest.raises(InputChangedError, match="replaced"):
        source.check_unchanged(splits[0])


def test_the_fingerprint_is_of_paths_sizes_and_whole_seconds_as_in_stored_days(bucket):
    path = bucket.put("a.txt", b"x\n")
    seconds = int(
        bucket.client.head_object(Bucket="bucket", Key="a.txt")["LastModified"].timestamp()
    )
    stored = f'[["{path}", 2, {seconds}000000000, false]]'
    assert planned(path)[0].survey.fingerprint == hashlib.sha256(stored.encode()).hexdigest()


@pytest.mark.parametrize(
    ("path", "found"),
    [
        ("logs", "acde"),
        ("logs/*.txt", "ac"),
        ("logs/**/e.txt", "e"),
        ("logs//c*", "c"),
        ("logs//c.txt", "c"),
        ("logs//sub", "de"),
        ("", "acdef"),
    ],
)
def test_names_with_doubled_slashes_are_read(bucket, path, found):
    for name in ("logs/a", "logs//c", "logs//sub/d", "logs//sub///e", "/f", "logs//_hidden"):
        bucket.put(f"{name}.txt", name[-1])
    bucket.put("logs//", b"")
    assert b"".join(sorted(read(f"s3://bucket/{path}").keys)) == found.encode()


def only_below(prefix):
    """A policy for `prefix*`."""
    return lambda asked: (
        None
        if asked.name.startswith(prefix) or asked.operation == "DeleteObjects"
        else refusal(403, "AccessDenied")
    )


def test_leave_for_what_is_in_a_folder_is_enough(bucket):
    bucket.put("team/a.txt", b"x")
    bucket.put("other/a.txt", b"x")
    bucket.fault = only_below("team/")
    assert read("s3://bucket/team").keys == [b"x"]
    assert not storage.exists("s3://bucket/team")
    with pytest.raises(InputError, match=r"other: .*(403|Forbidden)"):
        read("s3://bucket/other")


def test_a_forbidden_object_is_not_taken_for_a_missing_one(bucket):
    path = bucket.put("a", b"x")
    failing(bucket, "HeadObject", refusal(403, "AccessDenied"))
    assert not storage.exists("s3://bucket/b")
    with pytest.raises(PermissionError):
        storage.exists(path)


def test_leave_to_list_one_prefix_is_enough(bucket):
    path = bucket.put("team/in/records-0123abcd-1.parquet", b"x")
    bucket.fault = only_below("team/in/r")
    assert [listed.path for listed in list_files(["s3://bucket/team/in/r*"])] == [path]


def staged(count, overwrite=True):
    publication = Publication("s3://bucket/out", overwrite=overwrite)
    names = [f"counts-{publication.run}-{number}.csv" for number in range(count)]
    files = [publication.stage("rows", name, lambda file: file.write(b"x")) for name in names]
    return publication, files


def commit(publication, files):
    publication.commit(files, {})
    return {"summary.json", *(file.name for file in files)}


def test_replacing_a_result_takes_a_request_a_file_and_moves_no_bytes(bucket):
    commit(*staged(40))
    bucket.forget()
    second = staged(40)
    assert bucket.requests == {"PutObject": 40}
    bucket.forget()
    assert commit(*second) == bucket.names("out/")
    assert (bucket.requests["CopyObject"], bucket.requests.total() <= 85) == (40, True)
    moved = {asked.name for asked in bucket.log if asked.operation in ("GetObject", "PutObject")}
    assert all(name.endswith(".json") for name in moved)


def test_a_failed_move_keeps_the_old_result_and_can_be_retried(bucket):
    old, second = commit(*staged(3)), staged(3)
    left = failing(bucket, "CopyObject", refusal(403, "AccessDenied"), name="-1.")
    with pytest.raises(OutputError, match="AccessDenied"):
        commit(*second)
    assert listed_files(read_summary("s3://bucket/out")) < old <= bucket.names("out/")
    left.clear()
    assert commit(*second) == bucket.names("out/")


@pytest.mark.parametrize("has_old", [False, True])
def test_of_two_runs_that_commit_at_once_only_the_first_publishes(bucket, has_old):
    if has_old:
        commit(*staged(1))
    rival = '{"format": "freqbeam-result", "format_version": 1, "files": {}, "run": "rival"}'

    def publish_first(asked):
        if (asked.operation, asked.name) == ("PutObject", "out/summary.json"):
            bucket.put("out/summary.json", rival)

    bucket.fault = publish_first
    with pytest.raises(OutputError, match="another run published"):
        commit(*staged(2, overwrite=has_old))
    assert read_summary("s3://bucket/out")["run"] == "rival"
    assert bucket.names("out/") == {"summary.json"}


@pytest.mark.parametrize("answer", [(501, "NotImplemented"), (412, "PreconditionFailed")])
def test_a_store_that_misreads_conditions_is_published_to(bucket, answer):
    unknown = refusal(*answer)
    bucket.fault = lambda asked: unknown if "If-None-Match" in asked.request.headers else None
    assert commit(*staged(1)) == bucket.names("out/")
    assert [asked.name for asked in bucket.log if asked.operation == "PutObject"][-2:] == [
        "out/summary.json"
    ] * 2


def undeleted(code):
    error = f"<Error><Key>a</Key><Code>{code}</Code><Message>no</Message></Error>"
    return Response(f"<DeleteResult>{error}</DeleteResult>")


def test_an_internal_error_in_the_answer_to_a_deletion_is_tried_again(bucket):
    run = staged(2)
    left = failing(bucket, "DeleteObjects", undeleted("InternalError"), times=2)
    assert (commit(*run), left) == (bucket.names("out/"), [])


def test_a_refused_deletion_is_an_error(bucket):
    failing(bucket, "DeleteObjects", undeleted("AccessDenied"), times=1)
    with pytest.raises(OutputError, match="AccessDenied"):
        Publication("s3://bucket/out", overwrite=False).check()


def test_a_broken_answer_is_fetched_again(bucket):
    broken = Response(b"x")
    broken.headers["Content-Length"] = "2"
    left = failing(bucket, "GetObject", broken, times=2)
    assert (storage.read_bytes(bucket.put("a", b"xy")), left) == (b"xy", [])


@pytest.fixture
def write_large(monkeypatch):
    def write():
        with storage.create("s3://bucket/a") as file:
            file.writelines([LARGE[:100], LARGE[100:-100], LARGE[-100:]])
            assert file.tell() == len(LARGE)

    monkeypatch.setattr(store, "_UPLOAD_PART", 5 << 20)
    return write


def test_a_failed_part_of_an_upload_is_sent_again(bucket, write_large):
    left = failing(bucket, "UploadPart", refusal(500, "InternalError"), times=1)
    write_large()
    assert (storage.read_bytes("s3://bucket/a"), left) == (LARGE, [])


@pytest.mark.parametrize("operation", ["UploadPart", "CompleteMultipartUpload"])
def test_an_upload_that_fails_for_good_is_aborted(bucket, write_large, operation):
    failing(bucket, operation, refusal(403, "AccessDenied"))
    with pytest.raises(PermissionError, match="s3://bucket/a"):
        write_large()
    assert bucket.requests["AbortMultipartUpload"] == 1
    assert "Uploads" not in bucket.client.list_multipart_uploads(Bucket="bucket")


def test_a_writer_that_fails_leaves_no_object(bucket):
    with pytest.raises(KeyError), storage.create("s3://bucket/a") as file:
        file.write(b"half")
        raise KeyError
    del file
    gc.collect()
    assert not bucket.names()


def test_an_object_too_large_for_one_copy_is_moved_in_parts(bucket, monkeypatch):
    monkeypatch.setattr("freqbeam.dataio.storage.s3._COPIED_PART", 5 << 20)
    failing(bucket, "CopyObject", refusal(400, "InvalidRequest"))  # as above 5 GB
    store_of("s3://bucket").move({bucket.put("a", LARGE): "s3://bucket/b"})
    assert (bucket.names(), storage.read_bytes("s3://bucket/b")) == ({"b"}, LARGE)
    assert bucket.requests["UploadPartCopy"] == 2


def test_a_copy_in_parts_that_fails_is_aborted(bucket):
    answers = {"CopyObject": refusal(400, "InvalidRequest"), "UploadPartCopy": refusal(403, "No")}
    bucket.fault = lambda asked: answers.get(asked.operation)
    with pytest.raises(PermissionError):
        store_of("s3://bucket").copy(bucket.put("a", b"x"), "s3://bucket/b")
    assert bucket.requests["AbortMultipartUpload"] == 1


def test_ctrl_c_aborts_the_uploads_of_every_thread(bucket, monkeypatch):
    monkeypatch.setattr(store, "_UPLOAD_PART", 5 << 20)
    publication = Publication("s3://bucket/out", overwrite=False)
    name = f"counts-{publication.run}.csv"
    elsewhere = publication.staging("rows", name, print)  # stays open, as in another thread
    elsewhere.__enter__().write(LARGE)
    with pytest.raises(KeyboardInterrupt), publication.staging("rows", name, print) as file:
        file.write(LARGE)
        raise KeyboardInterrupt
    assert len(bucket.client.list_multipart_uploads(Bucket="bucket")["Uploads"]) == 1

    publication.abandon()

    assert "Uploads" not in bucket.client.list_multipart_uploads(Bucket="bucket")
    with pytest.raises(OutputError, match="aborted"):
        elsewhere.__exit__(None, None, None)
    assert not bucket.names()


def test_a_run_that_fails_while_it_moves_its_files_takes_them_back(bucket):
    old = commit(*staged(3))
    publication, files = staged(3)
    failing(bucket, "CopyObject", refusal(403, "AccessDenied"), name="-1.")
    with pytest.raises(OutputError, match="AccessDenied"):
        commit(publication, files)
    publication.abandon()
    assert bucket.names("out/") == old


def test_beams_options_go_before_fsspecs_config(bucket, monkeypatch):
    configured = {"key": "from-config", "secret": "none", "client_kwargs": {"region_name": "x-1"}}
    monkeypatch.setitem(fsspec.config.conf, "s3", configured)
    for flags in (["--s3_region_name=eu-west-1"], [*bucket.flags, "--s3_disable_ssl"]):
        FileSystems.set_options(PipelineOptions(flags))
        assert not storage.exists("s3://bucket/a")
    used = [(asked.access_key, asked.region) for asked in bucket.log]
    assert used == [("from-config", "eu-west-1"), ("from-flags", "x-1")]


def test_the_options_mean_the_same_on_a_beam_that_has_no_aws_options(bucket, monkeypatch):
    options = PipelineOptions([*bucket.flags, "--s3_disable_ssl", "--s3_region_name=x-1"])
    settings = s3_settings(options)
    monkeypatch.setitem(sys.modules, "apache_beam.io.aws.clients.client_options", None)
    assert s3_settings(options) == settings
    assert (settings["use_ssl"], settings["endpoint_url"]) == (False, bucket.endpoint)


def test_jobs_in_one_process_keep_their_own_endpoint_and_credentials(bucket):
    other, together = Bucket(), threading.Barrier(2, timeout=30)
    table = io.BytesIO()
    pyarrow.orc.write_table(pa.table({"k": range(0, 10**12, 10**7)}), table)
    bucket.put("in/a.orc", table.getvalue())
    for number in range(3):
        bucket.put(f"in/{number}.csv", "k\n1\n")
    jobs = {"one": bucket, "two": other}

    def task(name):
        flags = [*jobs[name].flags, f"--s3_access_key_id={name}"]
        with job_storage(PipelineOptions(flags)):
            together.wait()
            assert len(read("s3://bucket/in", key="k").keys) == 100_003
            return store_of("s3://bucket")

    first = list(in_threads(task, jobs))
    assert list(in_threads(task, jobs)) == first  # later tasks have the same clients
    for name, server in jobs.items():
        assert {asked.access_key for asked in server.log} == {name}
