"""The checks that refuse, while a pipeline is built, input that a transform could not serve."""

from typing import Any

import apache_beam as beam
from apache_beam.pvalue import PBegin, PCollection

from freqbeam.algorithms.errors import OptionError


def require_sound_runner(pipeline: beam.Pipeline) -> None:
    if type(pipeline.runner).__module__.startswith("apache_beam.runners.dask"):
        raise OptionError(
            "Beam's own DaskRunner gives wrong results: use freqbeam.pipelines.DaskClusterRunner"
        )


def require_start(begin: object, user: beam.PTransform, way_out: str) -> None:
    """Refuses any input but the pipeline. `way_out` says what to do with a PCollection."""
    if not isinstance(begin, PBegin):
        name = user.default_label()
        raise OptionError(
            f"{name} reads its own input, so it starts a pipeline: `pipeline | {name}(...)`. "
            f"For a PCollection, {way_out}"
        )


def require_collection(values: object, user: str) -> None:
    if not isinstance(values, PCollection):
        raise OptionError(
            f"{user} takes one PCollection, and cannot start a pipeline. To read files there, "
            "use ExactHistogram.FromFiles, CountRecords or a sketch's FromFiles"
        )
    require_sound_runner(values.pipeline)


def require_bounded_and_global(values: PCollection[Any], user: str) -> None:
    require_collection(values, user)
    if not values.is_bounded:
        raise OptionError(f"{user} needs a bounded PCollection, and this one is unbounded")
    if not values.windowing.is_default():
        window = values.windowing.windowfn
        trigger = values.windowing.triggerfn
        raise OptionError(
            f"{user} needs the global window and the default trigger, and this PCollection has "
            f"{type(window).__name__} with {type(trigger).__name__}"
        )


def require_at_least(least: int, **options: int | None) -> None:
    for name, value in options.items():
        if value is not None and (type(value) is not int or value < least):
            raise OptionError(f"`{name}` must be an integer of at least {least}, not {value!r}")
