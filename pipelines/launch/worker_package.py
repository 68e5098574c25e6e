"""Packs the running freqbeam into a wheel for workers that do not have it.

Workers cannot install it by name, since it is on no package index. A wheel made from the imported
files is the launcher's own code however that was installed, and needs no build tool or network.
"""

import base64
import hashlib
import importlib.metadata
import importlib.resources
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path

_PACKAGES = ("algorithms", "dataio", "transforms", "pipelines")
_SUFFIXES = (".py", ".css", ".typed")
_FIELDS = ("Name", "Version", "Requires-Python", "Provides-Extra", "Requires-Dist")
_STORE_LIBRARIES = ("adlfs", "gcsfs", "s3fs")
_TAG = "py3-none-any"


def write_wheel(folder: Path) -> Path:
    """A wheel that also requires the libraries of the stores that this process has reached.

    The same job always gives the same bytes, so a runner's artifact cache recognises it.
    """
    metadata = importlib.metadata.metadata("freqbeam")
    name = f"freqbeam-{metadata['Version']}"
    fields = [f"{field}: {value}\n" for field in _FIELDS for value in metadata.get_all(field, ())]
    for library in _STORE_LIBRARIES:
        if library in sys.modules:  # workers install no extra
            fields.append(f"Requires-Dist: {library}=={importlib.metadata.version(library)}\n")
    files = dict(_sources())
    info = f"{name}.dist-info"
    files[f"{info}/METADATA"] = "".join(["Metadata-Version: 2.1\n", *fields]).encode()
    files[f"{info}/WHEEL"] = f"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: {_TAG}\n".encode()
    record = [f"{path},sha256={_digest(data)},{len(data)}\n" for path, data in files.items()]
    files[f"{info}/RECORD"] = "".join([*record, f"{info}/RECORD,,\n"]).encode()

    wheel = folder / f"{name}-{_TAG}.whl"
    with zipfile.ZipFile(wheel, "w") as archive:
        for path, data in files.items():
            archive.writestr(zipfile.ZipInfo(path), data, zipfile.ZIP_DEFLATED)
    return wheel


def _sources() -> Iterator[tuple[str, bytes]]:
    """Each file's name in the wheel, with its bytes. An editable install keeps packages apart."""
    top = Path(str(importlib.resources.files("freqbeam")))
    found = {file.name: file for file in top.iterdir()}
    for package in _PACKAGES:
        root = Path(str(importlib.resources.files(f"freqbeam.{package}")))
        for file in root.rglob("*"):
            found[f"{package}/{file.relative_to(root).as_posix()}"] = file
    for name, file in sorted(found.items()):
        if file.suffix in _SUFFIXES:
            yield f"freqbeam/{name}", file.read_bytes()


def _digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()
