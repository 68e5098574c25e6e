"""Kinds of bucket with rules of their own, which the emulator is made to enforce."""

import collections

import fsspec.config
import pytest
from s3_support import refusal
from store_contract import publish
from werkzeug.wrappers import Response

from freqbeam.algorithms.errors import InputError, OutputError
from freqbeam.dataio import storage
from freqbeam.dataio.discovery.listing import list_files
from freqbeam.dataio.storage import directories, object_stores, store

EXPRESS = "fast--use1-az4--x-s3"
SESSION = """<CreateSessionResult><Credentials><SessionToken>a</SessionToken>
<SecretAccessKey>b</SecretAccessKey><AccessKeyId>c</AccessKeyId>
<Expiration>2999-01-01T00:00:00Z</Expiration></Credentials></CreateSessionResult>"""


def names_of(path):
    return [listed.path.split("/", 3)[3] for listed in list_files([path])]


def test_r2_gets_parts_of_one_size(bucket, monkeypatch):
    sizes = []

    def refuse_uneven_parts(asked):
        if asked.operation == "UploadPart":
            sizes.append(asked.request.content_length)
        if asked.operation != "CompleteMultipartUpload":
            return None
        is_even = len(set(sizes[:-1])) == 1 and sizes[-1] <= sizes[0]
        return None if is_even else refusal(400, "InvalidPart")

    bucket.fault = refuse_uneven_parts
    monkeypatch.setattr(store, "_UPLOAD_PART", 5 << 20)
    writes = [b"a" * (5 << 20), b"b" * (6 << 20), b"c"]
    with storage.create("s3://bucket/a") as file:
        file.writelines(writes)
    assert len(sizes) == 3
    assert storage.read_bytes("s3://bucket/a") == b"".join(writes)


def test_s3_express_is_asked_only_for_prefixes_that_end_in_a_slash(bucket):
    def as_express(asked):
        if asked.operation == "CreateSession":
            return Response(SESSION, mimetype="application/xml")
        if asked.operation == "ListObjectsV2" and asked.name[-1:] not in ("", "/"):
            return refusal(400, "InvalidRequest")
        return None

    bucket.fault = as_express
    bucket.create(EXPRESS)
    root = f"s3://{EXPRESS}"
    for name in ("top.csv", "in/day-1.csv", "in/day-2/a.csv", "in/other/a.csv", "in/x.csv"):
        storage.replace_bytes(f"{root}/{name}", b"x")
    bucket.forget()

    assert names_of(f"{root}/in/day-*") == ["in/day-1.csv", "in/day-2/a.csv"]
    assert names_of(f"{root}/t*") == ["top.csv"]
    assert not any(asked.name.startswith("in/other/") for asked in bucket.log)
    publish(f"{root}/out", overwrite=False)
    assert publish(f"{root}/out", overwrite=True) == set(storage.files_under(f"{root}/out"))
    storage.replace_bytes(f"{root}/out/counts-mine.csv", b"x")
    with pytest.raises(OutputError, match=r"counts-mine\.csv"):
        publish(f"{root}/out", overwrite=True)


@pytest.fixture
def set_variable(monkeypatch):
    """Sets `FSSPEC_S3`, as if this were a new process."""

    def forget_clients():
        object_stores._of_process.cache_clear()
        object_stores._shared_store.cache_clear()

    def set_to(text):
        monkeypatch.setitem(fsspec.config.conf, "s3", {})
        fsspec.config.set_conf_env(fsspec.config.conf, {"FSSPEC_S3": text})
        forget_clients()

    yield set_to
    forget_clients()


def test_a_public_bucket_is_read_without_credentials(bucket, set_variable):
    bucket.client.put_object(Bucket="bucket", Key="in/a.txt", Body=b"x", ACL="public-read")
    bucket.fault = lambda asked: refusal(403, "InvalidAccessKeyId") if asked.access_key else None
    with pytest.raises(InputError, match=r"403|Forbidden"):
        names_of("s3://bucket/in")

    set_variable('{"anon": true}')

    assert names_of("s3://bucket/in") == ["in/a.txt"]
    assert storage.read_bytes("s3://bucket/in/a.txt") == b"x"


def test_every_request_to_a_requester_pays_bucket_agrees_to_pay(bucket, set_variable, monkeypatch):
    def refuse_unpaid(asked):
        is_paid = asked.request.headers.get("x-amz-request-payer") == "requester"
        return None if is_paid else refusal(403, "AccessDenied")

    bucket.put("in/a.txt", b"x")
    bucket.fault = refuse_unpaid
    with pytest.raises(InputError, match=r"403|Forbidden"):
        names_of("s3://bucket/in")

    set_variable('{"requester_pays": true}')

    assert names_of("s3://bucket/in") == ["in/a.txt"]
    assert storage.read_bytes("s3://bucket/in/a.txt") == b"x"
    publish("s3://bucket/out", overwrite=False)
    assert len(publish("s3://bucket/out", overwrite=True)) == len(bucket.names("out/"))
    monkeypatch.setattr(store, "_UPLOAD_PART", 5 << 20)
    with pytest.raises(KeyError), storage.create("s3://bucket/large") as file:
        file.write(bytes(5 << 20))
        raise KeyError
    assert "Uploads" not in bucket.client.list_multipart_uploads(Bucket="bucket")


@pytest.fixture
def short_pages(monkeypatch):
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "3")
    monkeypatch.setattr(directories, "_ONE_PAGE", 3)


@pytest.mark.parametrize("path", ["in/a.parquet", "in/*.parquet", "in/day=1"])
def test_a_folder_that_is_only_called_metadata_costs_one_request(bucket, short_pages, path):
    for name in ("a.parquet", "day=1/a.parquet", *(f"metadata/{n}.json" for n in range(10))):
        bucket.put(f"in/{name}", b"x")
    assert len(names_of(f"s3://bucket/{path}")) == 1
    listings = collections.Counter(
        one.name for one in bucket.log if "list-type" in one.request.args
    )
    assert listings["in/metadata/"] <= 1


def test_icebergs_metadata_is_found_behind_a_page_of_manifests(bucket, short_pages):
    for number in range(4):
        bucket.put(f"t/metadata/{number:08}-0000-0000-0000-000000000000-m0.avro", b"x")
    bucket.put("t/metadata/v1.metadata.json", b"x")
    bucket.put("t/data/a.parquet", b"x")
    with pytest.raises(InputError, match="this Iceberg table has a log that cannot be read"):
        names_of("s3://bucket/t/data")
