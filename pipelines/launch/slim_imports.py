"""Imports Beam without the optional packages that it would load only because they are there."""

import importlib
import importlib.abc
import sys
from typing import Any

# No command uses them, and they take a quarter of a second.
_UNUSED = ("pandas", "pymongo")


class _Hiding(importlib.abc.MetaPathFinder):
    def find_spec(self, name: str, *_: Any, **__: Any) -> None:
        if name in _UNUSED:
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)


def import_beam() -> None:
    """Beam and Arrow then act as where those are not installed. Others can still import them."""
    sys.meta_path.insert(0, hiding := _Hiding())
    try:
        importlib.import_module("apache_beam")
        importlib.import_module("pyarrow").array([0])  # which looks for pandas, once
    finally:
        sys.meta_path.remove(hiding)
