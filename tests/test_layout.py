"""Imports point one way: pipelines -> transforms -> dataio -> algorithms."""

import ast
import collections
import graphlib
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["algorithms", "dataio", "transforms", "pipelines"]


def imports_of(layer):
    """(file, module) for every import, also those inside functions."""
    for path in (ROOT / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                yield from ((path.name, f"{node.module}.{alias.name}") for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_none_above_it(layer):
    own = [found for found in imports_of(layer) if found[1].startswith("freqbeam.")]
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    assert own
    assert [found for found in own if found[1].split(".")[1] not in allowed] == []


def test_algorithms_need_numpy_and_numba_only():
    libraries = {module.split(".")[0] for _, module in imports_of("algorithms")}
    assert libraries - sys.stdlib_module_names == {"freqbeam", "llvmlite", "numba", "numpy"}


def test_every_package_is_in_the_wheel():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    folders = {path.parent for layer in LAYERS for path in (ROOT / layer).rglob("*.py")}
    packages = {".".join(["freqbeam", *folder.relative_to(ROOT).parts]) for folder in folders}
    assert packages | {"freqbeam"} == set(settings["tool"]["setuptools"]["packages"])


def test_the_data_layer_needs_beam_only_for_its_file_systems():
    users = {name for name, module in imports_of("dataio") if module.startswith("apache_beam")}
    assert len(users) == 1


def import_graph():
    """File -> the files that it imports, also inside functions and for type checking."""
    paths = {}
    for path in (path for layer in LAYERS for path in (ROOT / layer).rglob("*.py")):
        parts = path.relative_to(ROOT).with_suffix("").parts
        paths[".".join(["freqbeam", *parts]).removesuffix(".__init__")] = path
    graph = {path: set() for path in paths.values()}
    for path, imported in graph.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module in paths:
                named = (f"{node.module}.{alias.name}" for alias in node.names)
                imported |= {paths.get(name, paths[node.module]) for name in named}
    return graph


def folder_graph():
    """A layer's own `__init__` is left out, since it only gathers the public names."""
    graph = collections.defaultdict(set)
    for path, imported in import_graph().items():
        if path not in [ROOT / layer / "__init__.py" for layer in LAYERS]:
            graph[path.parent] |= {other.parent for other in imported} - {path.parent}
    return graph


@pytest.mark.parametrize("graph", [import_graph, folder_graph])
def test_no_modules_or_folders_import_each_other(graph):
    edges = graph()
    assert any(edges.values())
    assert set(graphlib.TopologicalSorter(edges).static_order()) >= set(edges)


def test_the_folders_of_the_data_layer_import_only_those_before_them():
    order = [
        "storage",
        "values",
        "expressions",
        "model",
        "keys",
        "formats",
        "results",
        "discovery",
        "source",
    ]

    def rank(folder):
        layer, *inside = folder.relative_to(ROOT).parts
        return order.index(inside[0]) if layer == "dataio" else -1

    for folder, imported in folder_graph().items():
        if folder.is_relative_to(ROOT / "dataio"):
            assert [other for other in imported if rank(other) > rank(folder)] == [], folder


def test_no_folder_has_more_than_fifteen_modules():
    modules = [path for path in import_graph() if path.name != "__init__.py"]
    sizes = collections.Counter(path.parent for path in modules)
    assert {folder: size for folder, size in sizes.items() if size > 15} == {}
