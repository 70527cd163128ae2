"""The examples and the docs' code run, and get right answers."""

import re
import shutil
import subprocess
import sys
from importlib.resources import files

import pytest
import yaml

import dask_cec as cec
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


# Runs a script whose workers fork from a server that has its imports, which saves most of its time.
FORKING = """
import re, runpy, sys
import dask.config
from distributed.utils import get_mp_context

dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})
imports = re.findall(r"^(?:from|import) ([\\w.]+)", open(sys.argv[1]).read(), re.MULTILINE)
get_mp_context().set_forkserver_preload(imports)
runpy.run_path(sys.argv[1], run_name="__main__")
"""


def python(script, folder):
    as_typed = str(script).endswith("quickstart.py")
    done = subprocess.run(
        [sys.executable, script] if as_typed else [sys.executable, "-c", FORKING, script],
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=150,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("quickstart", 1e-12),
        ("least_squares", 1e-10),
        ("sparse_pca", 1e-10),
        ("pagerank", 1e-11),
        ("pca", 1e-10),
        ("logistic_regression", 1e-5),
        ("adaptive", 1e-12),
    ],
)
def test_examples(name, tolerance, tmp_path):
    output = python(shutil.copy(ROOT / "examples" / f"{name}.py", tmp_path), tmp_path)
    assert ("Killed worker" in output) == (name in ("quickstart", "adaptive"))
    assert float(re.search(r"Error against (?:NumPy|scikit-learn): (\S+)", output)[1]) < tolerance
    if name == "quickstart":
        assert re.search(r"Before:.*4 shards live.*After:.*3 needed", output, re.DOTALL)


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_the_docs_code(page, tmp_path, new_rig, monkeypatch):
    """A page's blocks are one program. One that starts no cluster of its own is given one."""
    code = "\n".join(blocks(page))
    assert "assert" in code, "nothing on this page checks its answers"
    if "__main__" in code:
        (tmp_path / "page.py").write_text(code)
        python(tmp_path / "page.py", tmp_path)
    else:
        monkeypatch.chdir(tmp_path)
        exec(compile(code, page, "exec"), {"client": new_rig(4).client})


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / link).exists(), link


def test_the_reference_has_every_name_and_setting():
    reference = (ROOT / "docs" / "reference.md").read_text()
    settings = yaml.safe_load((files("dask_cec") / "cec.yaml").read_text())["cec"]
    for name, default in settings.items():
        assert f"| `cec.{name}` | `{'null' if default is None else default}` |" in reference
    # A name has a section, or a row of its own in a table.
    entries = re.findall(r"^(?:#+ .*|\| [^|]*)", reference, re.MULTILINE)
    assert set(cec.__all__) <= set(re.findall(r"`(\w+)`", "\n".join(entries)))
