"""Where a job's result goes: into a folder, to the context's stream, or nowhere."""

import os
from collections.abc import Callable

from freqbeam.algorithms.errors import OptionError
from freqbeam.algorithms.messages import Message
from freqbeam.dataio import storage
from freqbeam.dataio.model import progress
from freqbeam.pipelines.jobs.context import JobContext
from freqbeam.pipelines.jobs.outcomes import Published, Submitted, Summary

STREAM = "-"
_FORMAT_NAMES = {"avro": "Avro", "csv": "CSV", "jsonl": "JSON Lines", "parquet": "Parquet"}
_FORMAT_BY_EXTENSION = {
    ".avro": "avro",
    ".csv": "csv",
    ".tsv": "csv",
    ".txt": "csv",
    ".json": "jsonl",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".parquet": "parquet",
}


def is_folder(output: str | None) -> bool:
    """Whether a result with this `output` is stored."""
    return output not in (None, STREAM)


def check_destination(output: str | None, context: JobContext) -> None:
    if not is_folder(output) and not context.placement.wait:
        raise OptionError(
            "`wait=False` needs a folder as `output`, since nothing is left to print the result"
        )


def deliver(
    publish: Callable[[str], Summary | None], output: str | None, context: JobContext
) -> Published | Submitted:
    """Has a result published, and takes it where `output` says.

    `publish` is given a folder, and returns the summary, or None if its job is still running.
    Nothing reaches the stream until the result is whole and proved.
    """
    if output is not None and is_folder(output):
        summary = publish(output)
        return Submitted(output) if summary is None else Published(summary, output)
    with context.runner.scratch() as scratch:
        folder = storage.join(scratch, "result")
        summary = publish(folder)
        if summary is None:
            return Submitted(output)
        if output == STREAM:
            _stream(folder, summary, context)
    return Published(summary | {"files": {}}, None)


def note_if_named_as_file(
    output: str | None, context: JobContext, *, format_option: str, format: str | None
) -> None:
    """An `output` such as out.csv is a folder like any other, which may not be what was meant.

    Args:
      format_option: the name of the job's option that chooses the format.
      format: of the files, or None if each keeps its input's.
    """
    meant = _FORMAT_BY_EXTENSION.get(os.path.splitext(output or "")[1].lower())
    if meant is None or format == "none":
        return
    held = f"{_FORMAT_NAMES[format]} files" if format else "files"
    remedies = []
    if format not in (meant, None):
        remedies.append(f"`{format_option}='{meant}'` makes them {_FORMAT_NAMES[meant]}")
    if context.stream is not None:
        remedies.append("`output='-'` prints one stream, which you can send to a file")
    note = f"{{output}} is a folder of {held}, and not one file"
    if remedies:
        note += ": " + ", and ".join(remedies)
    progress.tell([Message.of(note, output=output)])


def _stream(folder: str, summary: Summary, context: JobContext) -> None:
    from freqbeam.dataio.results.joining import join_files

    assert context.stream is not None, "only a front end that has a stream takes '-'"
    context.listener.progress(None)  # the stream may be the same terminal
    role = "matches" if summary.get("record_format") == "none" else summary.get("kind", "rows")
    names = summary["files"].get(role, [])
    join_files([storage.join(folder, name) for name in names], context.stream)
    context.stream.flush()
