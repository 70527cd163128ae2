"""Imports run one way, so that no process needs another's side."""

import ast

import pytest

from support import ROOT

LAYERS = [
    "_coding", "_planning", "_store", "_protocol", "_engine",
    "_worker", "_views", "_scheduler", "_client",
]  # fmt: skip


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            module = getattr(node, "module", None)
            yield from (f"{module}.{name.name}" if module else name.name for name in node.names)


def test_every_package_is_a_layer():
    assert {path.parent.name for path in ROOT.glob("dask_cec/*/*.py")} == set(LAYERS)


@pytest.mark.parametrize("height", range(len(LAYERS)), ids=LAYERS)
def test_imports_run_one_way_and_the_lower_layers_know_nothing_of_dask(height):
    barred = {f"dask_cec.{higher}" for higher in LAYERS[height + 1 :]}
    barred |= {"dask", "distributed"} if height < 3 else set()
    barred |= {"zarr"} if height < 2 else set()
    for path in (ROOT / "dask_cec" / LAYERS[height]).glob("*.py"):
        for name in imports(path):
            assert not any(f"{name}.".startswith(f"{bar}.") for bar in barred), path
