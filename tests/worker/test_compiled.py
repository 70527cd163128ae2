"""Real workers that take up the compiled loops, or go on without them."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
from functools import partial
from pathlib import Path

import dask
import locket
import numpy as np
import pytest
from click.testing import CliRunner
from scipy.special import expit

import dask_cec as cec
from dask_cec._display.cli import cec as command_line
from dask_cec._kernels import native
from dask_cec._kernels.compiled import LoopLoss, Loops, RowData
from dask_cec._kernels.dense import Dense
from dask_cec._kernels.loops import kinds
from dask_cec._kernels.loops.signatures import library
from dask_cec._kernels.rows import RowType
from dask_cec._worker import compiler, loop_cache
from dask_cec._worker.isolation import Isolated
from rig import until
from support import ROOT, logistic, plant, shipped_loops

DENSE, SPARSE = RowType("float64", None), RowType("float64", "uint32")
# A worker that holds half of it has enough to compile for.
SHAPE = 200_003, 41

# These run in workers.

_ran = set()


def cache_in(folder):
    os.environ.pop("NUMBA_CACHE_DIR", None)
    os.environ["XDG_CACHE_HOME"] = str(folder)


def without_a_cache(file):
    cache_in(file)
    tempfile.tempdir = str(file.parent)  # a killed worker cannot tidy up


def with_broken_numba(folder):
    cache_in(folder)
    sys.path.insert(0, str(folder))


def record_loops():
    sweep, widen, padded_columns = Loops._sweep, Loops.widen, Loops._padded_columns

    def recorded_sweep(self, rows, exponents, loss, *arguments, **options):
        _ran.add(loss.kind)
        return sweep(self, rows, exponents, loss, *arguments, **options)

    def recorded(name, method):
        return lambda *arguments: _ran.add(name) or method(*arguments)

    plant(Loops, "_sweep", recorded_sweep)
    plant(Loops, "widen", recorded("widen", widen))
    plant(Loops, "_padded_columns", recorded("columns", padded_columns))


def take_record():
    found = set(_ran)
    _ran.clear()
    return found


def state(row_type, dask_worker):
    own = dask_worker.plugins["dask-cec"].compiler
    if any(thread.name == "cec-compile" for thread in threading.enumerate()):
        return "compiling"
    return "ready" if own.loops(row_type) else "failed" if row_type in own._loops else "unasked"


# The rest runs here.


def states(rig, row_type):
    return set(rig.client.run(state, row_type).values())


def outcome(rig, row_type):
    until(lambda: "compiling" not in states(rig, row_type))
    return states(rig, row_type)


def loops_run(rig):
    return set().union(*rig.client.run(take_record).values())


@pytest.fixture
def start(new_rig):
    def start(workers, before, **options):
        rig = new_rig(**options)
        rig.add(workers, before=before)
        return rig

    return start


@pytest.fixture
def cache(run_folder):
    """The folder that every process of this run shares."""
    return run_folder / "cache"


def copy_loops(row_type, cache, folder):
    """Put the files for one type into another cache, and return their paths there."""
    shipped_loops(row_type)
    (folder / "dask-cec").mkdir(exist_ok=True)
    names = [loop_cache._name(part, native.usable_processors()[0]) for part in (row_type, None)]
    return [Path(shutil.copy(cache / "dask-cec" / name, folder / "dask-cec")) for name in names]


@pytest.fixture(scope="module")
def big():
    """Its rows differ in size, and some are zero."""
    rng = np.random.default_rng(0)
    A = rng.random(SHAPE) - 0.4
    A *= rng.choice([0, 0.01, 0.3, 1, 2], (len(A), 1), p=[0.01, 0.09, 0.3, 0.3, 0.3])
    return A


def calls(X, A):
    """Return, by name, a call, what it should give, and the loops that it should use."""
    rng = np.random.default_rng(1)
    (w, u), (y, weights) = rng.standard_normal((2, A.shape[1])) / 4, rng.random((2, len(A)))
    z, rows, center = A @ w, rng.permutation(len(A))[: len(A) // 3], A.mean(axis=0)
    named, own = X.objective("logistic", y, weights), X.objective(logistic, y)
    part = X[rows].objective("poisson", y[rows], intercept=True)
    centered = X.standardized(center, False).objective("squared", y, intercept=True)
    (losses, slopes), rate, w1 = logistic(z, y), np.exp(z[rows] + 0.5), np.r_[w, 0.5]
    along, errors = z - center @ w + 0.5, rate - y[rows]
    forward, adjoint = {kinds.FORWARD}, {kinds.ADJOINT}
    return {
        "eager": (lambda: X.matvec(w), z, forward),
        "lazy": (lambda: (X @ w).compute(), z, forward),
        "eager transposed": (lambda: X.rmatvec(y), y @ A, adjoint),
        "lazy transposed": (lambda: (X.T @ y).compute(), y @ A, adjoint),
        "two columns": (lambda: X.matmat(np.c_[w, u]), np.c_[z, A @ u], {"columns"}),
        "three transposed": (lambda: X.rmatmat(np.c_[y, z, y]), A.T @ np.c_[y, z, y], {"columns"}),
        "offset": (
            lambda: X.objective("tweedie", y, offset=weights, power=2)(w)[1],
            (1 - y * np.exp(-z - weights)) @ A,
            {kinds.TWEEDIE},
        ),
        "classes": (
            lambda: X.objective("multinomial", y > 0.5)(np.c_[0 * w, w])[1][:, 1],
            (expit(z) - (y > 0.5)) @ A,
            {"columns"},
        ),
        "gram": (lambda: X.gram(weights) @ w, (weights * z) @ A, {kinds.GRAM}),
        "named loss": (
            lambda: np.r_[named(w)],
            np.r_[weights @ losses, (weights * slopes) @ A],
            {kinds.LOGISTIC},
        ),
        "hessian": (
            lambda: named.hessian(w) @ u,
            (weights * expit(z) * expit(-z) * (A @ u)) @ A,
            {kinds.LOGISTIC},
        ),
        "python loss": (lambda: np.r_[own(w)], np.r_[losses.sum(), slopes @ A], forward | adjoint),
        "subset": (
            lambda: np.r_[part(w1)],
            np.r_[(rate - y[rows] * (z[rows] + 0.5)).sum(), errors @ A[rows], errors.sum()],
            {kinds.POISSON},
        ),
        "shifted hessian": (
            lambda: centered.hessian(2 * w1) @ w1,
            np.r_[along @ A - along.sum() * center, along.sum()],
            {kinds.SQUARED},
        ),
        "square": (
            lambda: X[5:9000].gram().toarray(),
            A[5:9000].T @ A[5:9000],
            set() if X._matrix.spec.manifest.layout.is_sparse else {"widen"},
        ),
    }


def assert_right(found, expected, name=""):
    np.testing.assert_allclose(found, expected, 1e-10, 1e-11 * abs(expected).max(), err_msg=name)


@pytest.mark.replicas("dense", pytest.param("sparse", marks=pytest.mark.slow))
def test_answers_are_right_before_and_after_the_loops_are_ready(
    patient, start, encode, kept_as, big, cache, tmp_path
):
    row_type = SPARSE if kept_as == "sparse" else DENSE
    rig = start(3, partial(cache_in, tmp_path), nthreads=2)
    rig.client.run(record_loops)
    (tmp_path / "dask-cec").mkdir()
    with locket.lock_file(str(tmp_path / "dask-cec" / "lock")):
        # As long as this lock is held, anything that waits for the compiler hangs.
        each = calls(encode(big), big)
        for name, (call, expected, _) in each.items():
            assert_right(call(), expected, name)
        assert states(rig, row_type) == {"compiling"}
        assert not loops_run(rig)
        copy_loops(row_type, cache, tmp_path)
    assert outcome(rig, row_type) == {"ready"}
    for name, (call, expected, loops) in each.items():
        assert_right(call(), expected, name)
        assert loops_run(rig) == loops, name


@pytest.mark.replicas(pytest.param("dense", marks=pytest.mark.slow))
def test_repeatable_bits_do_not_change_once_the_loops_are_ready(start, encode, big, cache):
    rig, A = start(1, partial(cache_in, cache)), big[:100_000]
    rig.client.run(record_loops)
    with dask.config.set({"cec.balance": "data"}):
        each = calls(encode(A, tolerate=0), A)
    before = {name: call() for name, (call, *_) in each.items()}
    assert states(rig, DENSE) == {"unasked"}
    other = encode(A, tolerate=0)
    assert outcome(rig, DENSE) == {"ready"}
    for name, (call, *_) in each.items():
        np.testing.assert_array_equal(call(), before[name], name)
    assert not loops_run(rig)
    other.matvec(A[0])
    assert loops_run(rig)


def test_children_start_though_sys_path_holds_more_than_strings(tmp_path, monkeypatch):
    class Entry(str):
        pass

    # The child finds this in place of Numba, which shows its path and spares the compiling.
    (tmp_path / "numba.py").write_text("raise SystemExit('found')")
    monkeypatch.setattr(sys, "path", [Entry(tmp_path), *sys.path, tmp_path, b"bytes", None])
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    with pytest.raises(RuntimeError, match="found"):
        loop_cache.compile_loops(DENSE, native.usable_processors()[0])
    with Isolated(abs, 1 << 30, lambda: None) as isolated:
        assert isolated(-1) == 1


def test_a_worker_has_an_images_loops_as_soon_as_it_holds_its_shard(start, big, cache, tmp_path):
    """They were made for any width, under another host's name, and this worker cannot compile."""
    copy_loops(DENSE, cache, tmp_path)
    (tmp_path / "numba.py").write_text("raise ImportError('no compiler')")
    rig, A = (
        start(1, partial(with_broken_numba, tmp_path)),
        big.reshape(-1)[:4_200_000].reshape(-1, 6),
    )
    rig.client.run(record_loops)
    X = cec.encode(A, tolerate=0)
    assert_right(X.gram() @ np.ones(6), A.sum(axis=1) @ A)
    assert loops_run(rig) == {kinds.GRAM}


def test_a_damaged_file_or_another_source_is_not_used(cache, tmp_path, monkeypatch):
    path, _ = copy_loops(DENSE, cache, tmp_path)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    content = path.read_bytes()
    assert content.endswith(loop_cache.find(DENSE))
    for damaged in b"", content[:20], content[:-1], content[:99] + b"?" + content[100:]:
        path.write_bytes(damaged)
        assert loop_cache.find(DENSE) is None
    monkeypatch.setattr(loop_cache, "_run_child", lambda *order: order[-1].write_bytes(b"anew"))
    assert loop_cache.compile_loops(DENSE, native.usable_processors()[0]) == b"anew"
    assert loop_cache.find(DENSE) == b"anew"

    sources = shutil.copytree(Path(loop_cache.loops.__file__).parent, tmp_path / "loops")
    monkeypatch.setattr(loop_cache.loops, "__file__", str(sources / "__init__.py"))
    digests = {loop_cache._source_digest.__wrapped__()}
    assert digests == {loop_cache._source_digest()}
    files = list(sources.glob("*.py"))
    for file in files:
        assert all(name.startswith("dask_cec._kernels.loops") for name in own_imports(file))
        file.write_text(file.read_text() + "\n")
        digests.add(loop_cache._source_digest.__wrapped__())
    assert len(digests) == 1 + len(files)


def own_imports(file):
    return re.findall(r"^(?:from|import) (dask_cec\S*)", file.read_text(), re.MULTILINE)


def test_the_command_compiles_for_every_level_of_processor(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(
        loop_cache, "_run_child", lambda _, processor, out: out.write_text(processor.name)
    )
    done = CliRunner().invoke(command_line, ["compile", "bool", "sparse-float32", "--columns", "9"])
    assert done.exit_code == 0, done.output
    best_portable = next(p for p in native.usable_processors() if not p.features)
    for wanted in (
        None,
        RowType("uint8", None),
        RowType("uint8", None, 9),
        RowType("float32", "uint32"),
    ):
        assert loop_cache.find(wanted) == best_portable.name.encode()
    assert loop_cache.find(DENSE) is None
    refused = CliRunner().invoke(command_line, ["compile", "complex128"])
    assert "'complex128' has no loops" in refused.output


@pytest.mark.slow  # it compiles for each level
def test_the_loops_of_an_image_are_right_at_every_level(tmp_path, monkeypatch, rng):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert CliRunner().invoke(command_line, ["compile", "float64"]).exit_code == 0
    A, y = rng.standard_normal((300, 50)), rng.random(300)
    for processor in filter(lambda p: not p.features, native.usable_processors()):
        code = loop_cache.compile_loops(DENSE, processor)
        loops, total = Loops(DENSE, native.load(code, library(DENSE))), np.zeros(50)
        loops.step(Dense(A), None, LoopLoss(kinds.LOGISTIC), [A[0]], [0.0], RowData(y), total)
        assert_right(total, (expit(A @ A[0]) - y) @ A)


def test_a_worker_whose_numba_fails_goes_on_without(start, big, tmp_path):
    (tmp_path / "numba.py").write_text("raise ImportError('Numba needs another NumPy')")
    rig, A = start(1, partial(with_broken_numba, tmp_path)), big[:100_000]
    X = cec.encode(A, tolerate=0)
    assert outcome(rig, DENSE) == {"failed"}
    for name, (call, expected, _) in calls(X, A).items():
        assert_right(call(), expected, name)


@pytest.mark.slow  # it compiles from nothing
def test_a_worker_that_cannot_write_its_cache_compiles_elsewhere(start, big, tmp_path):
    (file := tmp_path / "not a folder").touch()  # permissions would not stop root
    rig = start(1, partial(without_a_cache, file))
    A = (100 * big[:100_000]).astype(np.int8)
    X = cec.encode(A, scheme="replicated", tolerate=0)
    assert outcome(rig, RowType("int8", None)) == {"ready"}
    rig.client.run(record_loops)
    w = np.linspace(-1, 1, A.shape[1])
    assert_right(X.gram() @ w, (A @ w) @ A)
    assert loops_run(rig) == {kinds.GRAM}
    assert list(tmp_path.glob("dask-cec-loops-*/int8.*"))


_CLIENT = """
import sys
sys.modules["sparse"] = None  # dask.array imports it if it is installed, and it imports Numba
import numpy as np
import dask_cec as cec
from rig import Rig, until

def is_ready(dask_worker):
    return any(dask_worker.plugins["dask-cec"].compiler._loops.values())

with Rig(1) as rig:  # its scheduler is in this process too
    X = cec.encode(np.ones((100_000, 41)), tolerate=0)
    until(lambda: rig.run("w0", is_ready))
    f, w = X[::2].objective("logistic", np.ones(50_000)), np.zeros(41)
    f(w), f.hessian(w) @ w, f.hessian(w).toarray(), X.matvec(w), (X @ w).compute()
    print(sorted({"numba", "llvmlite"} & set(sys.modules)))
"""


@pytest.mark.slow  # it starts a cluster from cold
def test_the_client_and_the_scheduler_never_import_numba(cache):
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    environment = os.environ | {"PYTHONPATH": path, "NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-c", _CLIENT]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=80)
    assert done.stdout == "[]\n", done.stderr


@pytest.mark.replicas("dense")
def test_empty_axes_on_workers_that_have_loops(sim, encode, monkeypatch, rng):
    """A worker keeps the loops that it got for a large matrix, and uses them on any like it."""
    loops = shipped_loops(DENSE)
    monkeypatch.setattr(compiler.Compiler, "loops", lambda *_: loops)
    y = rng.random(20)
    no_columns = encode(np.empty((20, 0)))
    f = no_columns.objective("squared", y, intercept=True)
    np.testing.assert_allclose(f([2.0])[1], [(2 - y).sum()])
    np.testing.assert_allclose(f.hessian([2.0]).toarray(), [[20]])
    assert (no_columns.objective("squared", y).hessian(np.empty(0)) @ np.empty(0)).shape == (0,)
    two_targets = encode(rng.random((20, 3))).objective("squared", np.column_stack([y, y]))
    assert (two_targets.hessian(np.ones((3, 2))) @ np.empty((6, 0))).shape == (6, 0)
