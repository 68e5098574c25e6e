"""What the options of all jobs have in common."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

from freqbeam.algorithms.options import (
    SWITCH,
    TEXT,
    TEXTS,
    Option,
    Values,
    all_options_of,
    check_options,
    from_options,
    option,
    options_of,
)

READING = "keys and reading"
OUTPUT = "output"
METHOD = "method (these never change a count)"
PLACEMENT = "where it runs"

_RUNNER = Values("a name, such as 'dask' or 'DataflowRunner'", TEXT.accepts)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Placement:
    """Where jobs run. `beam_flags` are Beam's own, each as one word: `--project=shop`."""

    beam_flags: Sequence[str] = ()
    runner: str | None = option(
        None, _RUNNER, "cores (the default), dask, or one of Beam's runners", metavar="NAME"
    )
    scheduler: str | None = option(
        None,
        TEXT,
        "with --runner dask, the cluster to use in place of worker processes on this machine",
        metavar="ADDRESS",
    )
    runner_option: Sequence[str] = option(
        (), TEXTS, "an option that only the runner's job server knows", metavar="NAME=VALUE"
    )
    cache: bool = option(True, SWITCH, "keep no ids, shuffles or fetched input on disk")
    wait: bool = option(True, SWITCH, "return once a job is submitted")

    def __post_init__(self) -> None:
        check_options(self)

    @property
    def flags(self) -> list[str]:
        """All of it that `Runner` takes as flags. Of two for one option, the later counts."""
        flags = [*self.beam_flags, *(f"--{setting}" for setting in self.runner_option)]
        if self.runner is not None:
            flags.append(f"--runner={self.runner}")
        if self.scheduler is not None:
            flags.append(f"--scheduler={self.scheduler}")
        return flags


@dataclasses.dataclass(frozen=True, kw_only=True)
class JobOptions:
    """The base of each job's options. Its fields are made by `option` and `group`.

    Attributes:
      placement_options: those of `Placement` that have a meaning for the job.
    """

    placement_options: ClassVar[Sequence[str]] = [one.name for one in options_of(Placement)]

    def __post_init__(self) -> None:
        check_options(self)

    @classmethod
    def of(cls, **given: Any) -> Self:
        """The options from values by name, whichever group each is in. The inputs are `paths`."""
        known = {"paths", *(one.name for one in all_options_of(cls))}
        if unknown := given.keys() - known:
            raise TypeError(f"{cls.__name__} has no option {min(unknown)!r}")
        return from_options(cls, given)

    @classmethod
    def offered(cls) -> list[Option]:
        """Every option that a front end offers for the job, with those of where it runs."""
        placement = [
            one._replace(section=PLACEMENT)
            for one in options_of(Placement)
            if one.name in cls.placement_options
        ]
        return [*all_options_of(cls), *placement]
