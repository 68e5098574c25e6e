"""Errors that a user can act on. Each message is one line that names the cause."""

from typing import Any

from freqbeam.algorithms.messages import Message, Spelling


class FreqbeamError(Exception):
    """Base of every error that freqbeam raises on purpose.

    Example:
      >>> try:
      ...     count_exactly([], passes=4)
      ... except FreqbeamError as error:
      ...     print(error)
      `passes` must be 1, 2 or an odd number up to 21, not 4
    """

    def __init__(self, message: str | Message = "", /, *details: object, **values: object) -> None:
        """`message` and `values` are as for `Message.of`."""
        self.message = Message.of(
            message if isinstance(message, Message) else str(message), **values
        )
        super().__init__(str(self.message), *details)

    def respell(self, spell: Spelling) -> None:
        """Calls the options in the message what the user calls them."""
        self.message = self.message.spelled(spell)
        self.args = (str(self.message), *self.args[1:])


class OptionError(FreqbeamError, ValueError):
    """An option is out of range, or does not fit the others.

    Attributes:
      option: the name of the option at fault, which is the first that the message names, or None.

    Example:
      >>> F2Sketch.of([], epsilon=2)
      Traceback (most recent call last):
      freqbeam.algorithms.errors.OptionError: epsilon must be above 0 and at most 0.5, not 2
    """

    @property
    def option(self) -> str | None:
        return next(iter(self.message.options), None)


class InputError(FreqbeamError):
    """The input is missing, malformed, ambiguous or past a limit.

    Example:
      >>> beam.Pipeline(LocalRunner()) | Deduplicate(Files("visits.csv", key="page"))
      Traceback (most recent call last):
      freqbeam.algorithms.errors.InputError: ...no column 'page'...
    """


class InputChangedError(InputError):
    """The input differed between two reads of one job.

    Example:
      >>> reads = iter([[1, 2], [1, 3], [1, 4]])
      >>> count_exactly(lambda: next(reads))
      Traceback (most recent call last):
      freqbeam.algorithms.errors.InputChangedError: ...
    """


class OutputError(FreqbeamError):
    """The result cannot be written where it was asked for.

    Example:
      >>> save_sketch("visits.csv/urls.fqs", F2Sketch.of([]))
      Traceback (most recent call last):
      freqbeam.algorithms.errors.OutputError: cannot write visits.csv/urls.fqs...
    """


class FormatError(FreqbeamError):
    """A stored table, sketch or summary is damaged, or of a newer format.

    Example:
      >>> load_sketch("visits.csv")
      Traceback (most recent call last):
      freqbeam.algorithms.errors.FormatError: visits.csv: not a freqbeam table or sketch
    """


class NotUniqueError(FreqbeamError):
    """A key occurs more than once, although `expect_unique` was set.

    Attributes:
      result: the finished `Result`, if `freqbeam.count` raised this.

    Example:
      >>> freqbeam.count("visits.csv", key="url", expect_unique=True)
      Traceback (most recent call last):
      freqbeam.algorithms.errors.NotUniqueError: not unique: 1 key repeats, in 2 records...
    """

    result: Any = None


class AccountingError(FreqbeamError):
    """A job's parts do not add up, so its runner lost or repeated some of its work."""

    @classmethod
    def because(cls, finding: str) -> "AccountingError":
        return cls(f"the result does not add up, so the runner lost or repeated work: {finding}")


class MismatchError(FreqbeamError):
    """Two sketches cannot be merged or compared.

    Example:
      >>> F2Sketch.of([], seed=1).merge(F2Sketch.of([], seed=2))
      Traceback (most recent call last):
      freqbeam.algorithms.errors.MismatchError: ...seed...
    """
