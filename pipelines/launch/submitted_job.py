"""A job that a runner has accepted: what that runner calls it, and its state."""

import contextlib
import logging
import os
import re
from collections.abc import Iterator
from typing import Self

import apache_beam as beam
from apache_beam.options.pipeline_options import GoogleCloudOptions
from apache_beam.runners.portability import flink_uber_jar_job_server
from apache_beam.runners.portability.flink_runner import FlinkRunner
from apache_beam.runners.runner import PipelineResult, PipelineState


class SubmittedJob:
    """A job that a runner has accepted.

    Attributes:
      state: the last one that the job was seen in, or UNKNOWN if it could not be asked.
    """

    def __init__(self, result: PipelineResult, name: str | None = None) -> None:
        self._result = result
        self._name = name
        self._refresh_state()

    @classmethod
    def start(cls, pipeline: beam.Pipeline) -> Self:
        if not isinstance(pipeline.runner, FlinkRunner):
            return cls(pipeline.run())
        # The result's id is Beam's own. Flink lists a job under its name, and an id of Flink's.
        naming = pipeline.options.view_as(GoogleCloudOptions)
        naming.job_name = naming.job_name or f"freqbeam-{os.urandom(4).hex()}"
        with _flink_ids() as ids:
            result = pipeline.run()
        return cls(result, f"{ids[0]} ({naming.job_name})" if ids else naming.job_name)

    def __str__(self) -> str:
        return f"job {self._name or self._id()} is {self.state}"

    @property
    def has_failed(self) -> bool:
        """Whether it is known to have ended without a result."""
        return self.state in (PipelineState.FAILED, PipelineState.CANCELLED)

    def wait(self) -> None:
        """Returns only if the job succeeds. Beam itself lets some cancelled jobs pass."""
        failure: Exception = RuntimeError("the job stopped before its end")
        try:
            self._result.wait_until_finish()
        except Exception as error:  # perhaps only the connection's
            failure = error
        finally:
            self._refresh_state()
        if self.state != PipelineState.DONE:
            raise failure

    def _id(self) -> str:
        """Dataflow's result has a method for it. A job server's has only the attribute."""
        if hasattr(self._result, "job_id"):
            return self._result.job_id()
        return getattr(self._result, "_job_id", "(no id)")

    def _refresh_state(self) -> None:
        try:
            self.state = self._result.state
        except Exception:  # losing touch must not hide the id, or the job's own error
            self.state = PipelineState.UNKNOWN


@contextlib.contextmanager
def _flink_ids() -> Iterator[list[str]]:
    """Beam gives Flink's id only in its log, and only where it uploads the job itself."""
    logger = logging.getLogger(flink_uber_jar_job_server.__name__)
    level = logger.level
    shown = logger.getEffectiveLevel()
    ids: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        ids.extend(re.findall(r"Started Flink job as (\w+)", record.getMessage()))
        return record.levelno >= shown

    logger.addFilter(note)
    logger.setLevel(min(shown, logging.INFO))
    try:
        yield ids
    finally:
        logger.setLevel(level)
        logger.removeFilter(note)
