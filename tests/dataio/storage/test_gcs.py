"""GCS through gcsfs, against a stand-in. It runs where the `gcp` extra is installed."""

import gzip
import importlib.util

import fsspec.config
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from gcs_support import Gcs
from store_contract import CONTENT, StoreContract

from freqbeam.dataio import storage
from freqbeam.dataio.discovery.listing import list_files
from freqbeam.dataio.model.input_file import InputFile
from freqbeam.dataio.storage.object_stores import job_storage

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("gcsfs"), reason="needs gcsfs")


@pytest.fixture(scope="module")
def server():
    with Gcs() as server:
        yield server
        server.shutdown()


@pytest.fixture
def root(server, monkeypatch):
    monkeypatch.setenv("NO_GCE_CHECK", "true")
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", server.endpoint)
    monkeypatch.setitem(fsspec.config.conf, "gcs", {"token": "anon"})
    server.reset()
    return "gs://bucket"


class TestGcs(StoreContract):
    def test_leave_for_what_is_in_a_folder_is_enough(self, root, server):
        server.put("team/a", b"x")
        server.allowed = "team/"
        assert [file.path for file in list_files([f"{root}/team"])] == [f"{root}/team/a"]
        with pytest.raises(PermissionError):
            storage.exists(f"{root}/other")

    def test_times_are_whole_seconds_as_in_stored_days(self, root, server):
        server.put("a", b"x")
        assert list_files([f"{root}/a"])[0].modified_ns == 1_767_323_045 * 10**9

    def test_an_object_with_a_content_encoding_is_read_as_it_is_stored(self, root, server):
        stored = gzip.compress(CONTENT)
        server.put("a", stored)
        server.encoded.add("a")
        assert InputFile(*list_files([f"{root}/a"])).look(10, 20_000) == stored[10:20_010]

    def test_the_documented_settings_reach_the_requests(self, root, server, monkeypatch):
        monkeypatch.setitem(fsspec.config.conf, "gcs", {})
        settings = '{"token": "anon", "requester_pays": "my-project"}'
        fsspec.config.set_conf_env(fsspec.config.conf, {"FSSPEC_GCS": settings})
        server.put("a", b"x")
        with job_storage(PipelineOptions(["--job_name=with-a-new-client"])):
            assert storage.read_bytes(f"{root}/a") == b"x"
        assert server.query["userProject"] == "my-project"
        assert "Authorization" not in server.headers

    def test_beams_options_reach_the_requests(self, root, server, monkeypatch):
        from google.oauth2.credentials import Credentials

        def impersonated(own, target, scopes, delegates):
            return Credentials("+".join([own, *delegates, target, scopes[-1]]))

        monkeypatch.setattr("google.auth.default", lambda scopes: ("me", None))
        monkeypatch.setattr("google.auth.impersonated_credentials.Credentials", impersonated)
        flags = ["--impersonate_service_account=a,b", "--gcs_custom_audit_entry=team=x"]
        with job_storage(PipelineOptions([*flags, "--gcp_oauth_scope=read", "--job_name=j"])):
            assert not storage.exists(f"{root}/a")
        assert server.headers["Authorization"] == "Bearer me+a+b+read"
        assert server.headers["x-goog-custom-audit-team"] == "x"
        assert server.headers["x-goog-custom-audit-job"] == "j"
