"""Two names under their old import path, until the engines import them from their own modules."""

from freqbeam.transforms.engine.audit.read_figures import BlocksRead
from freqbeam.transforms.engine.side_inputs import InOnePlace

__all__ = ["BlocksRead", "InOnePlace"]
