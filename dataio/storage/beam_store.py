"""What the stores take from Beam: its options for them, and its file systems for other schemes."""

import errno
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, BinaryIO

from freqbeam.dataio.storage.store import Fetch, Fetched, Status, Store

if TYPE_CHECKING:
    from apache_beam.io.filesystem import FileMetadata
    from apache_beam.options.pipeline_options import PipelineOptions as PipelineOptions


def process_options() -> "PipelineOptions | None":
    """The options that a pipeline or a runner last gave to Beam's file systems in this process."""
    systems = getattr(sys.modules.get("apache_beam.io.filesystems"), "FileSystems", None)
    # Beam has a public way to set them, and none to get them.
    return systems._pipeline_options if systems else None


def s3_settings(options: "PipelineOptions") -> dict[str, object]:
    """The `--s3_*` and `--aws_*` options that are set, as arguments of a boto3 client."""
    from apache_beam.options.pipeline_options import S3Options

    s3 = options.view_as(S3Options)
    try:
        from apache_beam.io.aws.clients.client_options import get_client_kwargs

        settings = get_client_kwargs(options, S3Options)
    except ImportError:  # an older Beam, which has no `--aws_*`
        secrets = "access_key_id", "secret_access_key", "session_token"
        settings = {f"aws_{name}": getattr(s3, f"s3_{name}") for name in secrets}
        for name in ("endpoint_url", "region_name", "verify"):
            settings[name] = getattr(s3, f"s3_{name}")
    settings["api_version"] = s3.s3_api_version
    uses_ssl = settings.pop("use_ssl", not s3.s3_disable_ssl)
    if not uses_ssl:  # True is Beam's default, which must not override the user's fsspec config
        settings["use_ssl"] = False
    return {name: value for name, value in settings.items() if value is not None}


def gcs_settings(options: "PipelineOptions") -> dict[str, object]:
    """The options that bear on GCS, as arguments of `GcsStore`."""
    from apache_beam.options.pipeline_options import GoogleCloudOptions

    cloud = options.view_as(GoogleCloudOptions)
    accounts = cloud.impersonate_service_account
    scopes = cloud.gcp_oauth_scopes
    job = {"x-goog-custom-audit-job": cloud.job_name} if cloud.job_name else {}
    return {
        "impersonate": accounts.split(",") if accounts else (),
        "scopes": () if scopes == GoogleCloudOptions.OAUTH_SCOPES else scopes,
        "headers": job | (cloud.gcs_custom_audit_entries or {}),
    }


def azure_settings(options: "PipelineOptions") -> dict[str, object]:
    """The option that bears on Azure, as an argument of adlfs."""
    from apache_beam.options.pipeline_options import AzureOptions

    text = options.view_as(AzureOptions).azure_connection_string
    return {"connection_string": text} if text else {}


class BeamStore(Store):
    """Any other of Beam's file systems, such as HDFS. Its files have no versions."""

    def __init__(self, path: str, options: "PipelineOptions | None") -> None:
        from apache_beam.io.filesystem import FileSystem
        from apache_beam.options.pipeline_options import PipelineOptions

        scheme = path.partition(":")[0]
        kinds = [kind for kind in FileSystem.get_all_subclasses() if kind.scheme() == scheme]
        if not kinds:
            raise OSError(errno.ENOTSUP, f"Beam has no file system for {scheme}://", path)
        self._system = kinds[0](pipeline_options=options or PipelineOptions([]))

    def status(self, path: str) -> Status | None:
        try:
            return _status(self._system.metadata(path))
        except OSError:
            if self._system.exists(path):
                raise
            return None

    def exists(self, path: str) -> bool:
        return self._system.exists(path)

    def list(self, prefix: str) -> Iterator[Status]:
        literal = re.split(r"[*?[]", prefix)[0]
        (found,) = self._system.match([f"{literal}**"])
        return (_status(file) for file in found.metadata_list if file.path.startswith(prefix))

    @contextmanager
    def reading(self, path: str) -> Iterator[Fetch]:
        def fetch(start: int, stop: int | None) -> Fetched:
            if file.tell() != start:  # a seek may throw away what Beam has read ahead
                file.seek(start)
            return Fetched(file.read() if stop is None else file.read(stop - start))

        with self._open(path) as file:
            yield fetch

    def create(self, path: str) -> BinaryIO:
        return self._system.create(path, compression_type="uncompressed")

    def move(self, targets: Mapping[str, str]) -> None:
        self._system.rename([*targets], [*targets.values()])

    def delete(self, paths: Sequence[str]) -> None:
        try:
            self._system.delete(paths)
        except OSError:  # some stores complain of files that are gone already
            if any(map(self._system.exists, paths)):
                raise

    def _open(self, path: str) -> BinaryIO:
        return self._system.open(path, compression_type="uncompressed")


def _status(found: "FileMetadata") -> Status:
    return Status.of_object(found.path, found.size_in_bytes, found.last_updated_in_seconds or 0)
