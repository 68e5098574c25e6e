"""Azure Blob Storage, through adlfs."""

import errno
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

from freqbeam.dataio.storage.store import ABSENT, Fetched, FsspecStore, Status, bucket_and_name
from freqbeam.dataio.storage.threads import in_threads

if TYPE_CHECKING:
    from azure.storage.blob import BlobProperties
    from azure.storage.blob.aio import BlobClient, ContainerClient

# Credentials go to no other host on the word of a URL, which may come from a lakehouse table's log.
_MICROSOFTS_SUFFIXES = (
    "core.windows.net",
    "core.usgovcloudapi.net",
    "core.chinacloudapi.cn",
    "fabric.microsoft.com",
)

_T = TypeVar("_T")


class AzureStore(FsspecStore):
    """Azure Blob Storage.

    Args:
      host: what follows the `@` in a URL, such as `account.dfs.core.windows.net`.
      settings: arguments of adlfs, which go before the user's fsspec config.
    """

    def __init__(self, host: str = "", **settings: object) -> None:
        import adlfs
        import fsspec.config

        account, suffix = _account_and_suffix(host)
        if account:
            settings["account_name"] = account
        configured = fsspec.config.apply_config(adlfs.AzureBlobFileSystem, {})
        if suffix in _MICROSOFTS_SUFFIXES and "account_host" not in configured:
            settings["account_host"] = f"{account}.blob.{suffix}"
        self._client = adlfs.AzureBlobFileSystem(**settings, skip_instance_cache=True)
        if account:
            self._check_connected_to(host)

    def copy(self, source: str, target: str) -> None:
        blob = self._blob(target)
        with self._failures(source):
            state = self._wait(blob.start_copy_from_url, self._blob(source).url)["copy_status"]
            while state == "pending":
                time.sleep(0.2)
                state = self._wait(blob.get_blob_properties).copy.status
        if state != "success":
            raise OSError(errno.EIO, f"its copy ended as {state}", source)

    def delete(self, paths: Sequence[str]) -> None:
        def delete_one(path: str) -> None:
            with suppress(FileNotFoundError), self._failures(path):
                self._wait(self._blob(path).delete_blob)

        list(in_threads(delete_one, paths))

    def _put_if(self, path: str, data: bytes, version: str) -> None:
        self._wait(self._blob(path).upload_blob, data, overwrite=True, **_condition(version))

    def _delete_if(self, path: str, version: str) -> None:
        self._wait(self._blob(path).delete_blob, **_condition(version))

    def _head(self, path: str) -> Status | None:
        return _status(path, self._wait(self._blob(path).get_blob_properties))

    def _list(self, prefix: str) -> Iterator[Status]:
        start = bucket_and_name(prefix)[1]
        root = prefix.removesuffix(start)
        pages = self._container(prefix).list_blobs(start, include=["metadata"]).by_page()

        async def next_page() -> "list[BlobProperties] | None":
            page = await anext(pages, None)
            return None if page is None else [blob async for blob in page]

        while (page := self._wait(next_page)) is not None:
            yield from filter(None, (_status(root + blob.name, blob) for blob in page))

    def _get(self, path: str, start: int, stop: int | None) -> Fetched:
        length = None if stop is None else stop - start
        offset = start if start or length else None  # an empty blob refuses any range
        download = self._wait(self._blob(path).download_blob, offset, length, decompress=False)
        return Fetched(self._wait(download.readall), download.properties.etag.strip('"'))

    def _http_status(self, error: BaseException) -> int:
        if getattr(error, "error_code", None) == "BlobAlreadyExists":  # an unmet condition too
            return 412
        return getattr(error, "status_code", None) or 0

    def _check_connected_to(self, host: str) -> None:
        """Raises ValueError if the user's settings lead elsewhere than a URL says."""
        service = self._client.service_client
        account, suffix = _account_and_suffix(host)
        _, reached_suffix = _account_and_suffix(service.primary_hostname)
        # Settings that name an emulator or a proxy do not tell which cloud is behind it.
        is_known_cloud = reached_suffix in _MICROSOFTS_SUFFIXES
        is_other_cloud = is_known_cloud and suffix not in ("", reached_suffix)
        if service.account_name not in (None, account) or is_other_cloud:
            raise ValueError(
                f"the URL names {host}, but the settings lead to the account "
                f"{service.account_name} at {service.primary_hostname}; "
                "give a connection string for the URL's account"
            )

    def _container(self, path: str) -> "ContainerClient":
        name = bucket_and_name(path)[0].partition("@")[0]
        return self._client.service_client.get_container_client(name)

    def _blob(self, path: str) -> "BlobClient":
        return self._container(path).get_blob_client(bucket_and_name(path)[1])

    def _wait(self, call: Callable[..., Awaitable[_T]], *args: object, **named: object) -> _T:
        from fsspec.asyn import sync

        return sync(self._client.loop, call, *args, **named)


def _account_and_suffix(host: str) -> tuple[str, str]:
    """The parts of `account.dfs.suffix` or `account.blob.suffix` around the service's name."""
    account, _, rest = host.lower().partition(".")
    return account, rest.removeprefix("dfs.").removeprefix("blob.")


def _condition(version: str) -> dict[str, object]:
    from azure.core import MatchConditions

    if version == ABSENT:
        return {"match_condition": MatchConditions.IfMissing}
    return {"etag": f'"{version}"', "match_condition": MatchConditions.IfNotModified}


def _status(path: str, found: "BlobProperties") -> Status | None:
    """None for the blob that stands for a folder, in an account that has real ones."""
    if any(name.lower() == "hdi_isfolder" for name in found.metadata or ()):
        return None
    return Status.of_object(path, found.size, found.last_modified.timestamp(), found.etag)
