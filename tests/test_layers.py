"""Imports run one way, so that no process needs another's side."""

import ast
import re

import pytest

import dask_cec
from support import ROOT

LAYERS = [
    "_kernels", "_coding", "_ops", "_planning", "_placement", "_store", "_protocol", "_schemes",
    "_engine", "_inputs", "_worker", "_display", "_scheduler", "_client", "_opening", "ml",
]  # fmt: skip

# Besides the public interface, all that the estimators may import.
DOORS = tuple(
    f"dask_cec.{door}"
    for door in ("ml.", "_client.fitting", "_ops.", "_inputs.", "_errors.", "_display.progress.")
)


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
    barred |= {"dask", "distributed"} if height <= LAYERS.index("_store") else set()
    barred |= {"zarr"} if height < LAYERS.index("_store") else set()
    barred |= set() if LAYERS[height] == "ml" else {"sklearn"}
    for path in (ROOT / "dask_cec" / LAYERS[height]).rglob("*.py"):
        for name in imports(path):
            assert not any(f"{name}.".startswith(f"{bar}.") for bar in barred), path


def test_the_estimators_use_only_the_public_interface_and_a_few_doors():
    public = {f"dask_cec.{name}" for name in dask_cec.__all__}
    trees = {path: ast.parse(path.read_text()) for path in ROOT.glob("dask_cec/ml/**/*.py")}
    assert len(trees) > 6
    for path, tree in trees.items():
        for name in imports(path):
            if name.startswith("dask_cec"):
                assert name in public or name.startswith(DOORS), path
            else:
                assert "._" not in name, path
        # A private attribute is reached only through self, so it is never a handle's.
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and re.match("_(?!_|replace$|asdict$)", node.attr):
                assert ast.unparse(node.value) in ("self", "super()"), (path, node.attr)


@pytest.mark.parametrize(("own", "other"), [("coded", "replicated"), ("replicated", "coded")])
def test_neither_scheme_leans_on_the_other(own, other):
    paths = [*ROOT.glob(f"dask_cec/*/{own}/*.py"), *ROOT.glob(f"dask_cec/*/{own}.py")]
    assert len(paths) > 8
    for path in paths:
        barred = [other, "code", "generator"] if own == "replicated" else [other]
        assert not {part for name in imports(path) for part in name.split(".")} & {*barred}, path
