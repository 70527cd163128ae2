"""A matrix, its labels and its weights meet in one order, or the user is told."""

import pickle
import warnings

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import wait

import dask_cec as cec
from dask_cec import ml
from dask_cec._errors import CECWarning
from dask_cec._inputs import order
from dask_cec._opening.stripes import StripeWriter
from ml_support import assert_close, expected
from support import coordinator, ours

COLUMNS = ["a", "b", "c"]
OTHER_ORDER = r"may not be in the order of the matrix's rows.*df\.persist\(\)"


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    """Two tables, in 8 and 4 files, and their join. Dask reads fewer columns in fewer parts."""
    rng = np.random.default_rng(0)
    folder = tmp_path_factory.mktemp("tables")
    whole = pd.DataFrame(rng.standard_normal((800, 3)) * [3, 2, 1], columns=COLUMNS)
    whole["y"] = 3 * whole.a - whole.c + rng.standard_normal(800)
    whole["w"] = rng.random(800)
    whole["id"] = rng.permutation(800)
    whole["group"] = rng.integers(0, 100, 800)
    left = whole.drop(columns="c")
    right = whole[["id", "c"]].sort_values("id")
    dd.from_pandas(left, npartitions=8).to_parquet(folder / "left")
    dd.from_pandas(right, npartitions=4, sort=False).to_parquet(folder / "right")
    dd.from_pandas(whole, npartitions=4).to_parquet(folder / "whole")
    return folder, whole


@pytest.fixture
def whole(tables):
    return tables[1]


@pytest.fixture
def plain(tables):
    return dd.read_parquet(tables[0] / "whole")


@pytest.fixture
def merged(tables):
    folder, _ = tables
    frame = dd.read_parquet(folder / "left").merge(dd.read_parquet(folder / "right"), on="id")
    # So their rows are in different orders.
    assert frame[COLUMNS].optimize().npartitions != frame.y.optimize().npartitions
    return frame


def scrambled(frame):
    """Its partitions come in another order each time that they are computed."""
    return frame.map_partitions(lambda part: part.sample(frac=1), meta=frame._meta)


def assert_fits(frame, whole, model=None, labels=lambda table: table.y):
    model = model or ml.Ridge()
    model.fit(frame[COLUMNS], labels(frame), frame.w)
    theirs = expected(model, whole[COLUMNS], labels(whole), sample_weight=whole.w)
    assert_close(model.coef_, theirs.coef_, 1e-4)
    assert list(model.feature_names_in_) == COLUMNS
    wanted = theirs.score(whole[COLUMNS], labels(whole), whole.w)
    assert model.score(frame[COLUMNS], labels(frame), frame.w) == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize(
    ("model", "labels"),
    [
        (ml.Ridge(), lambda table: table[["y", "b"]]),
        (ml.ElasticNet(0.1), lambda table: table.y),
        (ml.LogisticRegression(), lambda table: table.y > 0),
        (ml.PoissonRegressor(), lambda table: (table.y + 30).clip(lower=0) / 30),
    ],
    ids=["Ridge", "ElasticNet", "Logistic", "Poisson"],
)
def test_a_merged_frame(rig, merged, whole, model, labels):
    assert_fits(merged, whole, model, labels)


@pytest.mark.parametrize(
    "step",
    [
        lambda table: table.sort_values("group"),
        lambda table: table.set_index("group"),
        lambda table: table.drop_duplicates("id"),
        lambda table: table.groupby("id").sum(split_out=3),
    ],
    ids=["sort_values", "set_index", "drop_duplicates", "groupby"],
)
def test_other_steps_that_move_rows(rig, plain, whole, step):
    assert_fits(step(plain), whole)


def test_frames_that_never_repeat_their_order(rig, plain, whole):
    assert_fits(plain.shuffle("group", shuffle_method="disk"), whole)
    assert_fits(scrambled(plain), whole)


@pytest.mark.parametrize(("repeats", "fatal"), [(True, 1), (False, 2)], ids=["merged", "scrambled"])
def test_a_worker_is_killed_between_the_labels_and_the_stripes(
    rig, merged, whole, monkeypatch, repeats, fatal
):
    """A frame that changes is kept on the workers from the second attempt on."""
    attempts = []
    run = StripeWriter.run

    def eventful(writer, survey):
        attempts.append(writer)
        if len(attempts) == fatal:
            holders = rig.client.who_has(list(writer._source.rows._cached.values()))
            victims = {address for each in holders.values() for address in each}
            rig.kill(next(n for n in rig.processes if repeats or rig.address(n) in victims))
        return run(writer, survey)

    monkeypatch.setattr(StripeWriter, "run", eventful)
    assert_fits(merged if repeats else scrambled(merged), whole)
    assert len(attempts) >= fatal


def test_a_matrix_that_changes_and_cannot_be_kept_on_workers_is_refused(rig, whole):
    only_here = da.from_array(zarr.array(whole.to_numpy()), name=False)
    both = only_here.map_blocks(lambda block: np.random.default_rng().permutation(block))
    with pytest.raises(RuntimeError, match=r"each time that it is computed.*Parquet"):
        ml.Ridge().fit(both[:, :3], both[:, 3])


def test_stripes_hold_each_row_once_though_the_order_changes(rig, plain, monkeypatch):
    """Each stripe computes its partitions again, as after a loss, unless they have been kept."""
    submit = StripeWriter._submit_graph

    def one_at_a_time(writer, graph, stripes):
        client, get = rig.client, rig.client.get

        def in_turn(graph, keys, sync):
            return [wait([get(graph, key, sync=False)]).done.pop() for key in keys]

        with monkeypatch.context() as patch:
            patch.setattr(client, "get", in_turn)
            submit(writer, graph, stripes)

    monkeypatch.setattr(StripeWriter, "_submit_graph", one_at_a_time)
    frame = scrambled(plain.repartition(npartitions=2))
    with dask.config.set({"cec.stripe-size": "3 kB"}):
        X = cec.encode(frame[["id", "a"]])
    assert np.array_equal(np.sort(X.to_dask_array()[:, 0].compute()), range(800))
    with pytest.raises(ValueError, match=OTHER_ORDER):
        X.rmatvec(frame.y)


def test_only_one_side_was_shuffled_before_it_was_persisted(rig, whole, tmp_path):
    dd.from_pandas(whole.drop(columns="c"), npartitions=6).to_parquet(tmp_path / "left")
    right = whole[["id", "c", "w"]].rename(columns={"w": "v"}).sort_values("id")
    dd.from_pandas(right, npartitions=2, sort=False).to_parquet(tmp_path / "right")
    frame = dd.read_parquet(tmp_path / "left").merge(dd.read_parquet(tmp_path / "right"), on="id")
    wide = frame[[*COLUMNS, "v"]].persist()
    narrow = frame[["y"]]
    assert order.persisted_shuffles(wide)
    assert not order.persisted_shuffles(narrow.persist())
    for X, y in (wide, narrow), (wide, narrow.persist()), (narrow.persist(), wide):
        for matrix in X, cec.encode(X):
            with pytest.raises(ValueError, match=OTHER_ORDER):
                ml.Ridge().fit(matrix, y)


def test_a_shuffle_that_only_leads_to_a_small_table_moves_no_rows(rig, plain, whole):
    means = plain.groupby("group").b.mean(split_out=2).to_frame("level").repartition(npartitions=1)
    X = plain.merge(means, left_on="group", right_index=True, how="left")[["a", "c", "level"]]
    model = ml.Ridge().fit(X.persist(), plain.y.persist())
    assert_close(model.coef_[:2], [3, -1], 0.1)


def test_columns_that_were_persisted_apart(rig, merged):
    X, y = merged[COLUMNS].persist(), merged.y.persist()
    for matrix in X, X.values.persist(), cec.encode(X):
        with pytest.raises(ValueError, match=OTHER_ORDER):
            ml.Ridge().fit(matrix, y)
    frame = merged.persist()
    X, y = frame[COLUMNS].persist(), frame.y.persist()
    assert ml.Ridge().fit(X, y).score(X, y) > 0.98


def test_arrays_from_a_merged_frame(rig, merged, whole):
    wanted = expected(ml.Ridge(), whole[COLUMNS].to_numpy(), whole.y)
    both, persisted = merged[[*COLUMNS, "y"]].values, merged.persist()
    for X, y in (both[:, :3], both[:, 3]), (persisted[COLUMNS].values, persisted.y.values):
        model = ml.Ridge().fit(X, y)
        assert_close(model.coef_, wanted.coef_, 1e-9)
        assert model.score(X, y) > 0.98
    # Each has been optimised already, and nothing is left to match their rows by.
    for method in model.fit, model.score:
        for y in merged.y.values, merged.y:
            with pytest.raises(ValueError, match=OTHER_ORDER):
                method(merged[COLUMNS].to_dask_array(), y)


def test_a_handle_refuses_row_data_in_another_order(rig, merged, whole):
    X = cec.encode(merged[COLUMNS])
    model = ml.Ridge().fit(whole[COLUMNS].to_numpy(), whole.y)
    for handle in X, pickle.loads(pickle.dumps(X)), cec.encode(whole[COLUMNS]):
        for use in [
            lambda X, y: X.objective("squared", y),
            lambda X, y: X.standardized().gram(y),
            lambda X, y: X.rmatvec(y),
            lambda X, y: X.T @ y,
            lambda X, y: X.__rmatmul__(y),
            lambda X, y: X[y > 0],
            lambda X, y: X.T[:, y > 0],
            ml.Ridge().fit,
            model.score,
        ]:
            for y in merged.y, merged.y.values:
                with pytest.raises(ValueError, match=OTHER_ORDER):
                    use(handle, y)
    # Its own products are in its own order.
    A = whole[COLUMNS].to_numpy()
    assert_close((X.T @ (X @ np.ones(3))).compute(), A.T @ A.sum(axis=1), 1e-9)


def test_a_handle_takes_row_data_that_is_sure_to_be_in_order(rig, plain, merged, whole):
    lookup = pd.DataFrame({"group": range(100), "level": 1.0})
    filtered = plain[plain.w >= 0]
    for frame in filtered, plain.merge(lookup, on="group"), merged.persist():
        with cec.encode(frame[COLUMNS] * 2) as X:
            assert_close(X.rmatvec(frame.y), 2 * np.dot(whole.y, whole[COLUMNS]), 1e-9)
    # Only the matrix uses a value that took a shuffle to find.
    with cec.encode(plain[COLUMNS] / plain.group.nunique()) as X:
        assert X[plain.y > 0].shape == ((whole.y > 0).sum(), 3)


def test_an_order_that_nothing_can_check_gives_a_warning(rig, merged):
    y = merged.y.compute()
    with pytest.warns(CECWarning, match=OTHER_ORDER):
        model = ml.Ridge().fit(merged[COLUMNS], y)
    with pytest.warns(CECWarning, match=OTHER_ORDER):
        model.score(merged[COLUMNS], y)
    with pytest.warns(CECWarning, match="result's rows may not be in the order"):
        model.predict(merged[COLUMNS])
    X = cec.encode(merged[COLUMNS])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ml.PCA(2).fit(X)
        assert not ours(caught)
        ml.LogisticRegression().fit(X, y.to_numpy() > 0)
    assert len(ours(caught)) == 1


@pytest.mark.parametrize(
    "name",
    # Each kill has a new worker import pandas. test_digits.py does the same to all of them.
    ["LogisticRegression", *(pytest.param(n, marks=pytest.mark.slow) for n in ("Ridge", "PCA"))],
)
def test_a_float32_timestamp_and_a_killed_worker(rig, merged, whole, passes, name):
    def features(frame):
        when = (1.4e9 + 3e8 * frame.w) * (frame.group < 70)
        return frame[COLUMNS].assign(when=when).astype("float32")

    def labels(frame):
        y = frame.y + 2 * (frame.group < 70)
        return y > 1 if name == "LogisticRegression" else y

    def kill_a_holder():
        (matrix,) = coordinator(rig).matrices.values()
        address = matrix.publisher.worker_of[0].address
        rig.kill(next(each for each in rig.processes if rig.address(each) == address), wait=False)

    passes.at[1] = kill_a_holder
    model = getattr(ml, name)().fit(features(merged), labels(merged))
    assert not passes.at
    A = features(whole).to_numpy(float)
    if name == "PCA":
        # With the largest column first, LAPACK keeps the small values' digits.
        wanted = np.linalg.svd((A - A.mean(axis=0))[:, ::-1], compute_uv=False)
        np.testing.assert_allclose(model.singular_values_, wanted, rtol=1e-5)
    else:
        # At this size, the penalty on the timestamp is as negligible as at its own.
        scale = [1, 1, 1, 1e6]
        theirs = expected(model, A / scale, labels(whole))
        np.testing.assert_allclose(model.coef_ * scale, theirs.coef_, rtol=1e-4)


def test_a_frame_that_is_persisted_right_after_its_merge_needs_no_warning(rig):
    table = pd.DataFrame({"id": range(100), "a": np.arange(100.0) % 7})
    other = pd.DataFrame({"id": range(100), "y": 3 * table.a})
    frame = dd.from_pandas(table, 8).merge(dd.from_pandas(other, 4), on="id").persist()
    X = cec.encode(frame[["a"]])
    for y in frame.y, frame.y.compute():
        model = ml.Ridge(0).fit(X, y)
        assert_close(model.coef_, [3], 1e-9)
    model = ml.Ridge(0).fit(frame[["a"]], frame.y)
    assert_close(model.predict(frame[["a"]]).compute(), frame.y.compute().to_numpy(), 1e-9)
