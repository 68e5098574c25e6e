"""Lets a package list its public names without importing Beam or LLVM until one is used."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any


def exports(modules: Mapping[str, Sequence[str]]) -> Callable[[str], Any]:
    """A module-level `__getattr__` that finds each name in the module it is listed under."""

    def find(name: str) -> Any:
        for module, names in modules.items():
            if name in names:
                return getattr(importlib.import_module(module), name)
        raise AttributeError(name)

    return find
