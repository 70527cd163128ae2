"""Frames with categories, in memory: their columns, their arithmetic, and what is refused."""

import datetime
import json
import pickle
from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import zarr
from click.testing import CliRunner

import dask_cec as cec
from dask_cec._display.cli import cec as command
from dask_cec._inputs import columns
from support import ROOT
from table_support import ROW_DATA, dummies, features_of, held, policies

close = partial(np.testing.assert_allclose, rtol=1e-11, atol=1e-9)


@pytest.fixture
def frame(rng):
    return policies(rng, 400, makes=5)


def version_of(store):
    return json.loads((store / "zarr.json").read_text())["attributes"]["dask_cec"]["format_version"]


@pytest.mark.parametrize("drop_first", [False, True])
def test_every_product_step_and_statistic(sim, frame, rng, drop_first):
    X = cec.encode(features_of(frame), impute="mean", drop_first=drop_first)
    expected = dummies(features_of(frame), drop_first=drop_first)
    assert (X.scheme, X.columns) == ("replicated", list(expected))
    A = expected.to_numpy()
    rows, mixed = rng.random(len(A)) < 0.5, rng.permutation(A.shape[1])[:6]
    standard = (A - A.mean(axis=0)) / A.std(axis=0)
    views = [(X, A), (X[rows], A[rows]), (X[:, mixed], A[:, mixed]), (X[:, 1:6], A[:, 1:6])]
    views += [(X.standardized(), standard), (X.standardized()[:, mixed], standard[:, mixed])]
    for view, B in views:
        v, w = rng.standard_normal(len(B)), rng.standard_normal(B.shape[1]) / 100
        close(held(view), B)
        close(view.matvec(1j * w), 1j * B @ w)
        close(view.rmatvec(v), v @ B)
        close(view.gram(v).toarray(), (B.T * v) @ B)
        close(view.gram(v) @ w, (B.T * v) @ B @ w)
        close(view.mean(axis=0), B.mean(axis=0))
        close(view.std(axis=0), B.std(axis=0))
        f, ones = view.objective("poisson", v**2, intercept=True), np.ones((len(B), 1))
        close(f(np.append(w, 0))[1], (np.exp(B @ w) - v**2) @ np.hstack([B, ones]))
        hessian = (np.hstack([B, ones]).T * np.exp(B @ w)) @ np.hstack([B, ones])
        close(f.hessian(np.append(w, 0)).toarray(), hessian)
    close(X.std(axis=1), A.std(axis=1))
    close(X.to_dask_array().compute(scheduler="sync").toarray(), A)


def test_a_category_takes_two_bytes_a_row(sim, rng):
    frame = pd.DataFrame({"x": np.ones(1000, "f4"), "c": [f"c{n % 300}" for n in range(1000)]})
    X = cec.encode(frame, tolerate=0)
    assert (X.shape, X.dtype) == ((1000, 301), np.float32)
    assert sum(sim.run(lambda w: sum(m.nbytes for m in w.matrices)).values()) <= 2 * 1000 * 6


@pytest.mark.parametrize("width", [65_535, 65_536])
def test_each_side_of_two_bytes(sim, width):
    X = cec.encode(pd.DataFrame({"id": np.arange(width + 1)}), categorical="id", drop_first=True)
    np.testing.assert_array_equal(X.matvec(np.arange(1.0, width + 1)), np.arange(width + 1))


def test_columns_by_name(sim, frame):
    X = cec.encode(features_of(frame), impute="mean")
    view = X[:, ["region", "age", "make[make 0002]"]]
    assert view.columns == [
        *(f"region[{level}]" for level in ("east", "north", "south", "(missing)")),
        *("age", "make[make 0002]"),
    ]
    close(held(view), dummies(features_of(frame))[view.columns])
    assert view[:5, "make"].columns == ["make[make 0002]"]
    assert X.standardized().columns == X.columns
    assert X.T.columns is None
    assert pickle.loads(pickle.dumps(view)).columns == view.columns
    with pytest.raises(KeyError, match=r"no column 'regoin'.*'region'"):
        X[:, ["regoin"]]
    with pytest.raises(IndexError, match=r"X\[:, names\]"):
        X["age"]
    with pytest.raises(KeyError, match="no names"):
        cec.encode(np.eye(3))[:, ["age"]]


@pytest.mark.parametrize(
    "dtype",
    [object, "string[python]", "string[pyarrow]", "category", pd.ArrowDtype(pa.large_string())],
)
def test_each_kind_of_text_stays_text(sim, store, dtype):
    texts = ["<script>", "007", None, "(missing)", "é\n", "007", "true", ""]
    cec.encode(pd.DataFrame({"c": pd.Series(texts, dtype=dtype)}), store).release()
    X = cec.open_coded(store)
    levels = ["", "(missing)", "007", "<script>", "true", "é\n", "((missing))"]
    assert X.columns == [f"c[{level}]" for level in levels]
    assert held(X).argmax(axis=1).tolist() == [3, 2, 6, 1, 5, 2, 4, 0]
    assert "<script>" not in X._repr_html_()


def test_categories_keep_their_order_and_numbers_stay_values_unless_named(sim):
    frame = pd.DataFrame(
        {
            "size": pd.Categorical(["s", "l", "m", "s"], ["xs", "s", "m", "l"]),
            "year": pd.Categorical([2020, 2021, 2020, 2020]),
            "zone": [3.0, np.nan, 1.0, -9.0],
            "price": [Decimal(1), Decimal(2), Decimal(3), Decimal(4)],
        }
    )
    X = cec.encode(frame, categorical=["zone"], missing=-9, drop_first=True)
    assert X.columns == ["year", "price", "size[m]", "size[l]", "zone[3]", "zone[(missing)]"]
    expected = [[2020, 1, 0, 0, 1, 0], [2021, 2, 0, 1, 0, 1], [2020, 3, 1, 0, 0, 0]]
    close(held(X), [*expected, [2020, 4, 0, 0, 0, 1]])


def test_levels_of_intervals_and_of_single_precision(sim):
    frame = pd.DataFrame({"band": pd.cut([1, 30], [0, 9, 40]), "rate": np.float32([0.1, 0.2])})
    X = cec.encode(frame, categorical=["rate"])
    assert X.columns == ["band[(0, 9]]", "band[(9, 40]]", "rate[0.1]", "rate[0.2]"]


def test_only_stores_that_need_it_get_version_3(sim, frame, store):
    numbers = frame[["power", "cost"]]
    for given, options, version in [
        (numbers, {}, 1),
        (numbers, {"scheme": "replicated"}, 2),
        (numbers, {"row_data": ["cost"]}, 3),
        (numbers, {"impute": 0}, 3),
        (frame[["power", "make"]], {}, 3),
    ]:
        with cec.encode(given, store, overwrite=True, **options) as X, cec.open_coded(store) as Y:
            assert version_of(store) == version
            assert X.columns[0] == "power"
            assert (Y.columns, list(Y.row_data)) == (X.columns, list(X.row_data))


def test_a_format_3_store_still_opens(sim):
    """The fixture was written when format 3 was released. It must never be regenerated."""
    X = cec.open_coded(ROOT / "tests" / "stores" / "format-3")
    assert X.columns == ["x", "c[a]", "c[b]", "c[(missing)]"]
    close(held(X), [[1, 1, 0, 0], [4, 0, 1, 0], [3, 0, 0, 1], [8, 1, 0, 0]])
    assert X.row_data["y"].compute(scheduler="sync").tolist() == ["no", "yes", "no", "yes"]
    root = zarr.open_group(ROOT / "tests" / "stores" / "format-3", mode="r")
    generation = root[root.attrs["dask_cec"]["generation"]]
    assert generation["row_data/1"][:].tolist() == [1, 2, 3, 4]
    assert generation["shards/1/1/codes"][:].tolist() == [[3], [1]]
    assert json.loads(generation["schema"][:].tobytes())["numbers"] == ["x"]


def test_a_store_reopens_and_outlasts_its_holders(sim, frame, store):
    cec.encode(frame, store, impute="mean", row_data=ROW_DATA).release()
    X = cec.open_coded(store)
    A = dummies(features_of(frame)).to_numpy()
    for name in "w0", "w1", "w2":
        sim.kill(name)
        sim.until(lambda: X.status().live_shards == X.data_shards)
        close(X.gram(X.row_data["cost"]).toarray(), (A.T * frame.cost.to_numpy()) @ A)


@pytest.mark.parametrize(
    ("key", "complaint"),
    [
        ("schema/c.0", "'schema'"),
        ("fills/c.0", "'fills'"),
        ("row_data/2/c.0", "row data 'cost'"),
        ("shards/0/0/codes/c.0.0", "codes array"),
    ],
)
def test_damage_is_named(sim, frame, store, key, complaint):
    cec.encode(frame, store, impute="mean", row_data=ROW_DATA).release()
    (path,) = store.glob(f"g-*/{key}")
    data = bytearray(path.read_bytes())
    data[3] ^= 1
    path.write_bytes(data)
    result = CliRunner().invoke(command, ["verify", str(store)])
    assert (result.exit_code, complaint in result.output) == (1, True)

    def use():
        X = cec.open_coded(store)
        X.gram(X.row_data["cost"]).toarray()

    with pytest.raises(cec.CorruptShardError, match=complaint):
        use()


def test_a_plain_matrix_opens_without_its_names(sim, frame, store):
    cec.encode(frame[["power", "cost"]], store).release()
    next(store.glob("g-*/schema/c.0")).unlink()
    with pytest.warns(UserWarning, match="names are lost"):
        assert cec.open_coded(store).columns is None


ROWS = 40
IDS = [f"id{n}" for n in range(ROWS)]
TODAY = datetime.date(2020, 1, 1)


@pytest.mark.parametrize(
    ("column", "options", "error", "message"),
    [
        ([1.0, np.nan] * 20, {}, ValueError, r"20 missing .* 'bad'.*impute"),
        (pd.array([1, None] * 20), {}, ValueError, r"missing .* 'bad'.*impute"),
        ([1, -9] * 20, {"missing": -9}, ValueError, r"missing .* 'bad'.*impute"),
        ([1.0, np.inf] * 20, {"impute": 0}, ValueError, r"infinity.* 'bad'"),
        ([1.0, np.nan] * 20, {"impute": 0, "row_data": ["bad"]}, ValueError, r"'bad' has missing"),
        (["a", None] * 20, {"row_data": ["bad"]}, ValueError, r"'bad' has missing.*Drop"),
        ([1.0, -np.inf] * 20, {"row_data": ["bad"]}, ValueError, r"'bad' has -inf at row 1"),
        ([np.nan] * ROWS, {"impute": "mean"}, ValueError, r"'bad' of A is all missing.*Drop"),
        ([None] * ROWS, {}, ValueError, r"'bad' of A is all missing"),
        (IDS, {}, ValueError, r"'bad' is text that is nearly all distinct.*categorical="),
        (["1,5", "2,25", "n/a", "-3"] * 10, {}, ValueError, r"'bad' has numbers typed as text"),
        (pd.date_range(TODAY, periods=ROWS), {}, TypeError, r"'bad' holds dates.*Drop"),
        ([TODAY] * ROWS, {}, TypeError, r"'bad' holds dates"),
        ([[1, 2]] * ROWS, {}, TypeError, r"'bad' holds list.*Drop"),
        (["a", 1] * 20, {}, TypeError, r"'bad' holds int, str"),
        ([True, False] * 20, {"missing": 0, "impute": 1}, ValueError, "'bad' for gaps"),
        ([1, -1] * 20, {"missing": -1, "row_data": ["bad"]}, ValueError, "missing= says.*mapping"),
        ([1j] * ROWS, {}, TypeError, "complex"),
        ([1] * ROWS, {"categorical": ["bda"]}, ValueError, r"'bda'.*nearest.*'bad'"),
        ([1] * ROWS, {"row_data": ["bda"]}, ValueError, r"'bda'.*nearest.*'bad'"),
        ([1] * ROWS, {"row_data": np.ones(ROWS)}, TypeError, "names, or a mapping"),
        ([1] * ROWS, {"row_data": {"y": [1, 2]}}, ValueError, "has 2 rows, and A has 40"),
        ([1] * ROWS, {"impute": "median"}, ValueError, "impute must be"),
        ([1] * ROWS, {"scheme": "coded"}, ValueError, "'c' is a category"),
        ([1] * ROWS, {"dtype": "int8"}, TypeError, "float32 or float64"),
    ],
)
def test_a_bad_column_is_named_and_leaves_no_store(sim, store, column, options, error, message):
    frame = pd.DataFrame({"c": ["a", "b"] * 20, "bad": column})
    with pytest.raises(error, match=message):
        cec.encode(frame, store, **options)
    assert not store.exists()


def test_a_frame_of_numbers_names_its_column_too(sim):
    with pytest.raises(ValueError, match=r"nan at row 1, column 'bad'.*impute="):
        cec.encode(pd.DataFrame({"good": 1, "bad": [1, np.nan]}))
    with pytest.raises(TypeError, match=r"in column 'bad'.*impute="):
        cec.encode(pd.DataFrame({"good": 1, "bad": pd.array([1, None])}))


def test_doubtful_text_is_taken_if_it_is_named_or_declared(sim):
    frame = pd.DataFrame({"id": IDS, "zip": ["01234", "56789"] * 20})
    assert cec.encode(frame, categorical=["id", "zip"]).shape == (ROWS, ROWS + 2)
    assert cec.encode(frame.astype("category")).shape == (ROWS, ROWS + 2)


def test_repeated_names(sim):
    with pytest.raises(ValueError, match="two columns named 'c'"):
        cec.encode(pd.DataFrame([["a", 1]], columns=["c", "c"]))
    with pytest.raises(ValueError, match=r"two columns named 'c\[a\]'"):
        cec.encode(pd.DataFrame({"c": ["a"], "c[a]": [1]}))
    with pytest.warns(UserWarning, match="two columns named 'x', so no names are kept"):
        assert cec.encode(pd.DataFrame([[1, 2]], columns=["x", "x"])).columns is None


def test_the_limit_on_levels(sim, monkeypatch):
    assert columns.MOST_LEVELS > 10_000_000
    monkeypatch.setattr(columns, "MOST_LEVELS", ROWS - 1)
    with pytest.raises(ValueError, match="'id' has more than 39 levels"):
        cec.encode(pd.DataFrame({"id": IDS}), categorical=["id"])
