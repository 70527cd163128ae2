"""The examples and the docs' code run, and get right answers."""

import io
import re
import subprocess
import sys
from contextlib import redirect_stdout
from importlib.resources import files

import dask
import pytest
import yaml

import dask_cec as cec
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def as_main(forking, tmp_path, monkeypatch):
    """Run a program in this process, which saves importing Dask for it and for each worker."""

    def run(code, path):
        # An example changes this setting, and leaving the block puts it back.
        key = "cec.target-time"
        with dask.config.set({key: dask.config.get(key)}), redirect_stdout(io.StringIO()) as output:
            exec(compile(code, path, "exec"), {"__name__": "__main__"})
        return output.getvalue()

    monkeypatch.chdir(tmp_path)
    return run


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("quickstart", 1e-12),
        ("least_squares", 1e-10),
        ("sparse_pca", 1e-10),
        ("pagerank", 1e-11),
        ("pca", 1e-10),
        ("pricing", 1e-3),
        ("logistic_regression", 1e-5),
        # It has no margin, and the worker that it kills may hold the shard.
        pytest.param(
            "adaptive",
            1e-12,
            marks=[pytest.mark.filterwarnings("ignore:0 shards are"), pytest.mark.slow],
        ),
    ],
)
def test_examples(name, tolerance, as_main):
    script = ROOT / "examples" / f"{name}.py"
    output = as_main(script.read_text(), script)
    assert ("Killed worker" in output) == (name in ("quickstart", "pricing", "adaptive"))
    assert float(re.search(r"Error against (?:NumPy|scikit-learn): (\S+)", output)[1]) < tolerance
    if name == "quickstart":
        assert re.search(r"Before:.*4 shards live.*After:.*3 needed", output, re.DOTALL)


@pytest.mark.slow
def test_the_quickstart_runs_as_typed():
    command = [sys.executable, ROOT / "examples" / "quickstart.py"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=150, check=False)
    assert done.returncode == 0, done.stderr
    assert float(re.search(r"Error against NumPy: (\S+)", done.stdout)[1]) < 1e-12


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_the_docs_code(page, as_main, request):
    """A page's blocks are one program. One that starts no cluster of its own is given one."""
    code = "\n".join(blocks(page))
    assert "assert" in code, "nothing on this page checks its answers"
    if "__main__" in code:
        as_main(code, page)
    else:
        exec(compile(code, page, "exec"), {"client": request.getfixturevalue("rig").client})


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
