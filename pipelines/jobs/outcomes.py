"""What jobs return. Each outcome has a `summary`, which is what `--json` prints."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from freqbeam.algorithms.sketches.kinds import AnySketch

Summary = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Published:
    """A finished count, dedup or filter. `folder` is None if its result was not stored."""

    summary: Summary
    folder: str | None


@dataclasses.dataclass(frozen=True)
class Submitted:
    """A job that is still running elsewhere, and will write `output` itself."""

    output: str | None

    @property
    def summary(self) -> Summary:
        return {"submitted": True, "output": self.output}


@dataclasses.dataclass(frozen=True)
class Sketched:
    """A sketch. If it was just made of an input, `dropped` has the records left out, by reason."""

    sketch: "AnySketch"
    dropped: Mapping[str, int] | None = None

    @functools.cached_property
    def summary(self) -> Summary:
        from freqbeam.algorithms.encoding.envelope import FORMAT_VERSION
        from freqbeam.pipelines.graphs.sketch_files import sketch_figures

        settings = self.sketch.settings
        summary = {
            "kind": settings.kind.lower(),
            "format_version": FORMAT_VERSION,
            **settings.to_header(),
            **sketch_figures(self.sketch),
            "bytes": len(self.sketch.to_bytes()),
        }
        if self.dropped is not None:
            summary["dropped"] = dict(self.dropped)
        return summary


@dataclasses.dataclass(frozen=True)
class Compared:
    """The figures of a comparison, exact or from sketches."""

    summary: Summary


Outcome = Published | Submitted | Sketched | Compared
