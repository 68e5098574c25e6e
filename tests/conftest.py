import gc
import os
from pathlib import Path

import pytest

# Without these, cloud client libraries look for credentials at a metadata address.
os.environ["NO_GCE_CHECK"] = "true"
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"

# They need bounds checks, so they run only when their folder is named.
collect_ignore = ["fuzz"]


def pytest_collection_finish():
    """Spares each later garbage collection a walk over every imported library and test."""
    gc.freeze()


@pytest.fixture(scope="session")
def public_data():
    """The folder of public test files, which lives beside the checkout."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("FREQBEAM_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip(f"no public test files at {folder}; set FREQBEAM_TEST_DATA")
    return folder


@pytest.fixture(params=["cores", "DirectRunner"])
def engine(request):
    """A value for `--runner`: a test that takes it runs on our engine, and then on Beam's."""
    return request.param
