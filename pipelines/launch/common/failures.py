"""Brings a worker's error back to the launcher as the one line that it was raised with."""

import pickle
import re
import traceback
from collections.abc import Iterator

from freqbeam.algorithms import errors
from freqbeam.algorithms.errors import FreqbeamError

_STEP_NAME = " [while running "  # Beam adds this to the message of a step's error
_IN_TRACEBACK = re.compile(r"(?P<name>freqbeam(?:\.\w+)+): (?P<message>[^\n]*)")


def picklable(error: Exception) -> Exception:
    """A copy of the error that can go to another process, with its traceback as a note."""
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    copy.add_note("".join(traceback.format_exception(error)))
    return copy


def as_first_raised(error: BaseException) -> BaseException:
    """The error of a step in this process, for which Beam has raised one that names the step."""
    if _STEP_NAME in str(error) and error.__context__:
        return error.__context__
    return error


def own_error(error: Exception) -> FreqbeamError | None:
    """freqbeam's error behind a runner's, which may hold only the text of its traceback."""
    if isinstance(error, FreqbeamError):
        if _STEP_NAME not in str(error):
            return error
        return _rebuilt(type(error), str(error))
    kinds = {f"{kind.__module__}.{kind.__qualname__}": kind for kind in _subclasses(FreqbeamError)}
    for found in _IN_TRACEBACK.finditer(str(error)):
        if found["name"] in kinds:
            return _rebuilt(kinds[found["name"]], found["message"])
    return None


def with_context(context: str, error: FreqbeamError) -> FreqbeamError:
    """The same kind of error, with some words before its message."""
    return _rebuilt(type(error), f"{context}: {error}")


def last_cause(error: Exception) -> str:
    """The last line of a Python or Java traceback that is not one of its indented frames."""
    import grpc

    text = error.details() if isinstance(error, grpc.Call) else str(error)
    lines = [line for line in text.splitlines() if line[:1].strip()]
    return lines[-1] if lines else type(error).__name__


def _rebuilt(kind: type[FreqbeamError], message: str) -> FreqbeamError:
    """An error of the nearest public class, since only those are sure to take a message."""
    public = next(base for base in kind.__mro__ if base.__module__ == errors.__name__)
    return public(message.split(_STEP_NAME)[0])


def _subclasses(kind: type[FreqbeamError]) -> Iterator[type[FreqbeamError]]:
    yield kind
    for subclass in kind.__subclasses__():
        yield from _subclasses(subclass)
