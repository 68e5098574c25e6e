"""`summary.json`: the file that marks a result complete and lists what belongs to it."""

import json
import ntpath
from collections.abc import Mapping, Sequence
from typing import Any

from freqbeam.algorithms.errors import FormatError, InputError
from freqbeam.dataio import storage

SUMMARY = "summary.json"
FORMAT = "freqbeam-result"
FORMAT_VERSION = 1

Summary = dict[str, Any]  # parsed JSON, whose fields depend on the kind of job


def encode_summary(summary: Summary, files: Mapping[str, Sequence[str]]) -> bytes:
    """The stored form of a summary. `files` holds, per role, names relative to the folder."""
    stamp = {"format": FORMAT, "format_version": FORMAT_VERSION}
    listing = {"files": {role: list(names) for role, names in files.items()}}
    figures = {name: value for name, value in summary.items() if name not in stamp | listing}
    text = json.dumps(stamp | figures | listing, indent=2, ensure_ascii=False, allow_nan=False)
    # A file name that is not UTF-8 holds lone surrogates, and Python's escape for them is JSON's.
    return f"{text}\n".encode(errors="backslashreplace")


def decode_summary(data: bytes, path: str) -> Summary:
    """A summary from its stored form. `path` is for the message of a FormatError."""
    summary = _parse(data, path)
    _check_version(path, summary.get("format_version"))
    _check_files(path, summary.get("files"))
    return summary


def read_summary(folder: str) -> Summary:
    """The summary of the complete result in a folder."""
    path = storage.join(folder, SUMMARY)
    if not storage.exists(path):
        raise FormatError(f"{folder} holds no complete result: it has no {SUMMARY}")
    return decode_summary(_read(path), path)


def summary_among_input(path: str) -> Summary | None:
    """The summary in a file, of any format version, or None if the file is someone's data."""
    try:
        summary = _parse(_read(path), path)
    except FormatError:
        return None
    try:
        _check_files(path, summary.get("files"))
    except FormatError as error:
        raise InputError(str(error)) from None
    return summary


def listed_files(summary: Summary) -> set[str]:
    """The names of a result's files in every role, apart from the summary itself."""
    return {name for names in summary.get("files", {}).values() for name in names}


def is_column_summary(name: str) -> bool:
    """Whether a result's file is the summary in a subfolder, as each column of a profile has."""
    return name.endswith(f"/{SUMMARY}")


def stays_inside(name: str) -> bool:
    """Whether a name leads to a file below its folder, on any operating system."""
    if "\\" in name or "\0" in name or ntpath.splitdrive(name)[0]:
        return False
    return all(part not in ("", ".", "..") for part in name.split("/"))


def _read(path: str) -> bytes:
    try:
        return storage.read_bytes(path)
    except IsADirectoryError:
        raise FormatError(f"{path} was not written by freqbeam") from None


def _parse(data: bytes, path: str) -> Summary:
    try:
        summary = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise FormatError(f"{path} is damaged: it is not valid JSON") from error
    if not isinstance(summary, dict) or summary.get("format") != FORMAT:
        raise FormatError(f"{path} was not written by freqbeam")
    return summary


def _check_version(path: str, version: object) -> None:
    if type(version) is not int or version < 1:
        raise FormatError(f"{path} is damaged: it has no valid format_version")
    if version > FORMAT_VERSION:
        raise FormatError(
            f"{path} has format version {version} and this freqbeam reads up to "
            f"{FORMAT_VERSION}: a newer freqbeam wrote it"
        )


def _check_files(path: str, files: object) -> None:
    if not isinstance(files, dict) or not all(isinstance(names, list) for names in files.values()):
        raise FormatError(f"{path} is damaged: it has no valid list of files")
    for names in files.values():
        for name in names:
            if not isinstance(name, str) or not stays_inside(name):
                raise FormatError(f"{path} is damaged: {name!r} is not a file inside its folder")
