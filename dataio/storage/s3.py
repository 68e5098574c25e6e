"""Amazon S3 and its likes, through s3fs."""

import errno
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from freqbeam.dataio.storage.store import (
    ABSENT,
    Fetched,
    FsspecStore,
    Status,
    bucket_and_name,
    byte_range,
)
from freqbeam.dataio.storage.uploads import aborted_unless_finished

_PAUSES = (0.5, 2.0, 8.0)  # seconds before each further attempt, on top of the client's own
_MOST_DELETED_AT_ONCE = 1000
_COPIED_PART = 1 << 30
_EXPRESS_SUFFIXES = ("--x-s3", "--xa-s3")  # of S3 Express buckets, and of their access points
_CONDITION_CODES = ("PreconditionFailed", "NotImplemented", "InvalidArgument", "InvalidRequest")
_PASSING_CODES = ("InternalError", "ServiceUnavailable", "SlowDown")
# boto3's arguments for which s3fs has names of its own.
_S3FS_NAMES = {
    "aws_access_key_id": "key",
    "aws_secret_access_key": "secret",
    "aws_session_token": "token",
    "endpoint_url": "endpoint_url",
    "use_ssl": "use_ssl",
}

_T = TypeVar("_T")
_Answer = dict[str, Any]  # as boto3 parses it


class _TryAgainError(OSError):
    """A failure that may pass, and that the client does not retry as its answer began well."""


class S3Store(FsspecStore):
    """S3. `settings` are arguments of a boto3 client, and go before the user's fsspec config."""

    def __init__(self, **settings: object) -> None:
        import fsspec.config
        import s3fs

        own = {new: settings[old] for old, new in _S3FS_NAMES.items() if old in settings}
        replaced = set(settings)
        if "key" in own:  # credentials are never put together from two places
            own = {"anon": False, "token": None} | own
            replaced.add("aws_session_token")
        configured = fsspec.config.conf.get("s3", {}).get("client_kwargs", {})
        others = {name: value for name, value in configured.items() if name not in replaced}
        others |= {name: value for name, value in settings.items() if name not in _S3FS_NAMES}
        self._client = s3fs.S3FileSystem(
            **own,
            client_kwargs=others,
            fixed_upload_size=True,  # Cloudflare R2 refuses parts of different sizes
            skip_instance_cache=True,
        )

    def copy(self, source: str, target: str) -> None:
        with self._failures(source):
            try:
                self._call("copy_object", CopySource=_names(source), **_names(target))
            except OSError as error:
                if self._http_status(error) != 400:
                    raise
                self._copy_in_parts(source, target)  # as an object above 5 GB must be

    def delete(self, paths: Sequence[str]) -> None:
        for at in range(0, len(paths), _MOST_DELETED_AT_ONCE):
            with self._failures(paths[at]):
                self._retried(self._delete_batch, paths[at : at + _MOST_DELETED_AT_ONCE])

    def _copy_in_parts(self, source: str, target: str) -> None:
        size = self._head(source).size
        begun = self._call("create_multipart_upload", **_names(target))
        upload = {**_names(target), "UploadId": begun["UploadId"]}
        with aborted_unless_finished(
            source, lambda: self._call("abort_multipart_upload", **upload)
        ):
            parts = []
            for number, start in enumerate(range(0, size, _COPIED_PART), start=1):
                last = min(start + _COPIED_PART, size) - 1
                copied = self._call(
                    "upload_part_copy",
                    **upload,
                    PartNumber=number,
                    CopySource=_names(source),
                    CopySourceRange=f"bytes={start}-{last}",
                )
                parts.append({"PartNumber": number, "ETag": copied["CopyPartResult"]["ETag"]})
            self._call("complete_multipart_upload", **upload, MultipartUpload={"Parts": parts})

    def _put_if(self, path: str, data: bytes, version: str) -> None:
        self._call_if("put_object", path, version, Body=data)

    def _delete_if(self, path: str, version: str) -> None:
        self._call_if("delete_object", path, version)

    def _call_if(self, operation: str, path: str, version: str, **arguments: object) -> None:
        """Sends a request with a condition, or without it to a copy of S3 that misreads it."""
        condition = {"IfNoneMatch": "*"} if version == ABSENT else {"IfMatch": f'"{version}"'}
        try:
            self._call(operation, **_names(path), **arguments, **condition)
        except OSError as error:
            if _answer_behind(error).get("Error", {}).get("Code") not in _CONDITION_CODES:
                raise
            present = self.status(path)
            if version != (present.version if present else ABSENT):
                raise FileExistsError(errno.EEXIST, "it has another version", path) from error
            self._call(operation, **_names(path), **arguments)

    def _delete_batch(self, paths: Sequence[str]) -> None:
        bucket = bucket_and_name(paths[0])[0]
        asked = {"Objects": [{"Key": bucket_and_name(path)[1]} for path in paths], "Quiet": True}
        answer = self._client.call_s3("delete_objects", Bucket=bucket, Delete=asked)
        for error in answer.get("Errors", ()):
            if error["Code"] != "NoSuchKey":
                kind = _TryAgainError if error["Code"] in _PASSING_CODES else OSError
                cause = f"deleting {error['Key']} failed with {error['Code']}"
                raise kind(errno.EIO, cause, f"s3://{bucket}/{error['Key']}")

    def _head(self, path: str) -> Status:
        found = self._call("head_object", **_names(path))
        return _status(path, found["ContentLength"], found)

    def _list(self, prefix: str) -> Iterator[Status]:
        bucket, start = bucket_and_name(prefix)
        folder = start[: start.rfind("/") + 1]
        if start == folder or not bucket.endswith(_EXPRESS_SUFFIXES):
            for page in self._pages(Bucket=bucket, Prefix=start):
                yield from _objects(bucket, page)
            return
        # S3 Express lists only prefixes that end in a slash.
        for page in self._pages(Bucket=bucket, Prefix=folder, Delimiter="/"):
            yield from (found for found in _objects(bucket, page) if found.path.startswith(prefix))
            for subfolder in page.get("CommonPrefixes", ()):
                if subfolder["Prefix"].startswith(start):
                    yield from self._list(f"s3://{bucket}/{subfolder['Prefix']}")

    def _pages(self, **asked: str) -> Iterator[_Answer]:
        while True:
            page = self._call("list_objects_v2", **asked)
            yield page
            if not page.get("NextContinuationToken"):
                return
            asked["ContinuationToken"] = page["NextContinuationToken"]

    def _get(self, path: str, start: int, stop: int | None) -> Fetched:
        from fsspec.asyn import sync

        def get() -> Fetched:
            found = self._client.call_s3("get_object", **_names(path), **byte_range(start, stop))
            try:
                data = sync(self._client.loop, found["Body"].read)
            except Exception as error:
                raise _TryAgainError(errno.EIO, f"the answer broke off: {error}", path) from error
            return Fetched(data, found.get("ETag", "").strip('"'))

        return self._retried(get)

    def _call(self, operation: str, **arguments: object) -> _Answer:
        return self._retried(lambda: self._client.call_s3(operation, **arguments))

    def _retried(self, send: Callable[..., _T], *arguments: object) -> _T:
        from botocore.exceptions import ConnectionError as NoConnectionError

        for pause in _PAUSES:
            try:
                return send(*arguments)
            except (_TryAgainError, NoConnectionError):
                pass
            except OSError as error:
                if self._http_status(error) not in (409, 500, 502, 503, 504):
                    raise
            time.sleep(pause)
        return send(*arguments)

    def _http_status(self, error: BaseException) -> int:
        return _answer_behind(error).get("ResponseMetadata", {}).get("HTTPStatusCode", 0)


def _answer_behind(error: BaseException) -> _Answer:
    return getattr(error.__cause__, "response", None) or {}


def _names(path: str) -> dict[str, str]:
    bucket, name = bucket_and_name(path)
    return {"Bucket": bucket, "Key": name}


def _objects(bucket: str, page: _Answer) -> Iterator[Status]:
    for found in page.get("Contents", ()):
        yield _status(f"s3://{bucket}/{found['Key']}", found["Size"], found)


def _status(path: str, size: int, found: _Answer) -> Status:
    return Status.of_object(path, size, found["LastModified"].timestamp(), found.get("ETag", ""))
