"""Google Cloud Storage, through gcsfs."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any

from freqbeam.dataio.storage.store import (
    ABSENT,
    Fetched,
    FsspecStore,
    Status,
    bucket_and_name,
    byte_range,
)
from freqbeam.dataio.storage.threads import in_threads

_Answer = dict[str, Any]  # parsed JSON

_OBJECT = "b/{}/o/{}"
_HTTP_OF_ERROR: dict[type, int] = {FileNotFoundError: 404, FileExistsError: 412}
_ALL_SCOPES = ("https://www.googleapis.com/auth/cloud-platform",)


class GcsStore(FsspecStore):
    """Google Cloud Storage.

    Args:
      impersonate: service accounts to act as, each through the one before.
      scopes: of the credentials.
      headers: for every request.
    """

    def __init__(
        self,
        impersonate: Sequence[str] = (),
        scopes: Sequence[str] = (),
        headers: Mapping[str, str] | None = None,
    ) -> None:
        import fsspec.config
        from gcsfs.core import GCSFileSystem  # the default class asks another API about each bucket

        session = fsspec.config.conf.get("gcs", {}).get("session_kwargs", {}) | {
            "headers": {"Accept-Encoding": "identity", **(headers or {})},
            "auto_decompress": False,
        }
        token = {"token": _credentials(impersonate, scopes)} if impersonate or scopes else {}
        self._client = GCSFileSystem(**token, session_kwargs=session, skip_instance_cache=True)

    def copy(self, source: str, target: str) -> None:
        names = *bucket_and_name(source), *bucket_and_name(target)
        answer: _Answer = {}
        with self._failures(source):
            while not answer.get("done"):
                answer = self._client.call(
                    "POST",
                    f"{_OBJECT}/rewriteTo/{_OBJECT}",
                    *names,
                    headers={"Content-Type": "application/json"},
                    rewriteToken=answer.get("rewriteToken"),
                    json_out=True,
                )

    def delete(self, paths: Sequence[str]) -> None:
        def delete_one(path: str) -> None:
            with suppress(FileNotFoundError), self._failures(path):
                self._client.call("DELETE", _OBJECT, *bucket_and_name(path))

        list(in_threads(delete_one, paths))

    def _put_if(self, path: str, data: bytes, version: str) -> None:
        bucket, name = bucket_and_name(path)
        uploads = self._client.base.replace("/storage/v1/", "/upload/storage/v1/")
        self._client.call(
            "POST",
            uploads + "b/{}/o",
            bucket,
            name=name,
            uploadType="media",
            ifGenerationMatch="0" if version == ABSENT else version,
            headers={"Content-Type": "application/octet-stream"},
            data=data,
        )

    def _delete_if(self, path: str, version: str) -> None:
        self._client.call("DELETE", _OBJECT, *bucket_and_name(path), ifGenerationMatch=version)

    def _head(self, path: str) -> Status:
        return _status(self._client.call("GET", _OBJECT, *bucket_and_name(path), json_out=True))

    def _list(self, prefix: str) -> Iterator[Status]:
        bucket, start = bucket_and_name(prefix)
        token = None
        while True:
            page = self._client.call(
                "GET", "b/{}/o", bucket, prefix=start, pageToken=token, json_out=True
            )
            yield from map(_status, page.get("items", ()))
            token = page.get("nextPageToken")
            if not token:
                return

    def _get(self, path: str, start: int, stop: int | None) -> Fetched:
        # To a client that does not take gzip, GCS would give such an object whole and unpacked.
        asked = byte_range(start, stop) | {"Accept-Encoding": "gzip"}
        headers, data = self._client.call("GET", self._client.url(path), headers=asked)
        return Fetched(data, headers.get("X-Goog-Generation", ""))

    def _http_status(self, error: BaseException) -> int:
        if str(error).startswith("Forbidden"):
            return 403
        return _HTTP_OF_ERROR.get(type(error), getattr(error, "code", 0))


def _status(found: _Answer) -> Status:
    path = f"gs://{found['bucket']}/{found['name']}"
    seconds = datetime.fromisoformat(found["updated"]).timestamp()
    return Status.of_object(path, int(found["size"]), seconds, found["generation"])


def _credentials(impersonate: Sequence[str], scopes: Sequence[str]) -> object:
    import google.auth
    from google.auth.impersonated_credentials import Credentials

    scopes = list(scopes or _ALL_SCOPES)
    own, _ = google.auth.default(scopes)
    if not impersonate:
        return own
    return Credentials(own, impersonate[-1], scopes, delegates=impersonate[:-1])
