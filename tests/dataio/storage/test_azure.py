"""Azure through adlfs. It needs the `azure` extra, and for requests Azurite on the PATH."""

import base64
import importlib.util
import os
import re
import shutil
import subprocess

import fsspec.config
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from store_contract import StoreContract

from freqbeam.dataio.storage.object_stores import job_storage, store_of

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("adlfs"), reason="needs adlfs")
KEY = base64.b64encode(b"none").decode()
QUIET = "--disableTelemetry", "--inMemoryPersistence", "--skipApiVersionCheck", "--silent"


@pytest.fixture(scope="module")
def connection():
    if not shutil.which("azurite-blob"):
        pytest.skip("needs Azurite")
    with subprocess.Popen(
        ["azurite-blob", "--blobHost", "127.0.0.1", "--blobPort", "0", *QUIET],
        env=os.environ | {"AZURITE_ACCOUNTS": f"account:{KEY}"},
        stdout=subprocess.PIPE,
        text=True,
    ) as server:
        try:
            url = next(filter(None, (re.search(r"http://\S+", line) for line in server.stdout)))[0]
            yield f"AccountName=account;AccountKey={KEY};BlobEndpoint={url}/account"
        finally:
            server.kill()


@pytest.fixture(params=["az://{}", "abfss://{}@account.dfs.core.windows.net"])
def root(request, connection):
    from azure.storage.blob import BlobServiceClient

    container = os.urandom(8).hex()
    BlobServiceClient.from_connection_string(connection).create_container(container)
    with job_storage(PipelineOptions([f"--azure_connection_string={connection}"])):
        yield request.param.format(container)


class TestAzure(StoreContract):
    pass


def connection_string(account, suffix):
    return f"AccountName={account};AccountKey={KEY};EndpointSuffix={suffix}"


def host_reached(host, *flags):
    """Where requests for a URL would go. None is sent."""
    with job_storage(PipelineOptions(flags)):
        return store_of(f"abfss://data@{host}/a")._client.service_client.primary_hostname


@pytest.fixture
def account_key(monkeypatch):
    monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_KEY", KEY)


@pytest.mark.parametrize("suffix", ["core.windows.net", "core.usgovcloudapi.net"])
def test_the_urls_account_and_cloud_are_reached(account_key, suffix):
    flag = f"--azure_connection_string={connection_string('one', suffix)}"
    assert host_reached(f"one.dfs.{suffix}") == f"one.blob.{suffix}"
    assert host_reached(f"one.dfs.{suffix}", flag) == f"one.blob.{suffix}"


@pytest.mark.parametrize("host", ["two.dfs.core.windows.net", "one.dfs.core.chinacloudapi.cn"])
def test_a_connection_string_for_another_account_or_cloud_is_refused(host, monkeypatch):
    text = connection_string("one", "core.windows.net")
    with pytest.raises(OSError, match=f"names {host}.*account one at one.blob.core.windows.net"):
        host_reached(host, f"--azure_connection_string={text}")
    monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", text)
    with pytest.raises(OSError, match=f"names {host}"):
        host_reached(host)


def test_an_unknown_cloud_needs_a_connection_string(account_key):
    with pytest.raises(OSError, match="give a connection string"):
        host_reached("one.dfs.stack.invalid")
    flag = f"--azure_connection_string={connection_string('one', 'stack.invalid')}"
    assert host_reached("one.dfs.stack.invalid", flag) == "one.blob.stack.invalid"


def test_the_documented_setting_for_a_public_container_sends_no_credential(monkeypatch):
    monkeypatch.setitem(fsspec.config.conf, "abfs", {})
    fsspec.config.set_conf_env(fsspec.config.conf, {"FSSPEC_ABFS": '{"anon": true}'})
    with job_storage(PipelineOptions([])):
        client = store_of("abfss://data@open.dfs.core.windows.net/a")._client.service_client
    assert (client.primary_hostname, client.credential) == ("open.blob.core.windows.net", None)
