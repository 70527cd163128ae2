"""Dask frames with categories and row data, on real workers."""

import os
import signal
from functools import partial

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import dask_cec as cec
from table_support import ROW_DATA, dummies, features_of, held, policies

close = partial(np.testing.assert_allclose, rtol=1e-11, atol=1e-9)


@pytest.fixture
def frame(rng):
    """In this order, each partition has levels of its own, and the last has no region at all."""
    return policies(rng, 1200).sort_values(["region", "make"], ignore_index=True)


def from_parts(*parts):
    return dd.from_map(lambda part: part, parts, meta=parts[0][:0], enforce_metadata=False)


def test_parquet_is_read_once(rig, frame, tmp_path):
    dd.from_pandas(frame, npartitions=17).to_parquet(tmp_path / "table")
    log = tmp_path / "reads"

    def logged(partition):
        with log.open("a") as file:
            file.write("read\n")
        return partition

    table = dd.read_parquet(tmp_path / "table")
    X = cec.encode(table.map_partitions(logged, meta=table._meta), impute="mean", row_data=ROW_DATA)
    assert log.read_text().count("read") == 17
    expected = dummies(features_of(frame))
    assert X.columns == list(expected)
    close(held(X), expected)
    close((X @ np.ones(X.shape[1])).compute(), expected.sum(axis=1))
    for name, values in X[5::3].row_data.items():
        np.testing.assert_array_equal(values.compute(), frame[name][5::3])
    assert list(X.row_data) == ROW_DATA
    with pytest.raises(TypeError):
        X.row_data["cost"] = 0


@pytest.mark.parametrize("scheme", ["coded", "replicated"])
def test_row_data_stays_with_its_rows_through_a_merge(rig, rng, scheme):
    left = pd.DataFrame({"key": rng.integers(50, size=900), "x": np.arange(900.0)})
    right = pd.DataFrame({"key": np.arange(50), "z": rng.random(50)})
    merged = dd.from_pandas(left, 5).merge(dd.from_pandas(right, 3), on="key", broadcast=False)
    merged = merged.assign(y=2 * merged.x + merged.z)
    for given, row_data in (merged[["x", "z", "y"]], ["y"]), (merged[["x", "z"]], {"y": merged.y}):
        X = cec.encode(given, scheme=scheme, row_data=row_data)
        y = X.row_data["y"]
        close(X.matvec([2, 1]), y.compute())
        assert X.objective("squared", y)([2, 1])[0] < 1e-15
        assert X.objective("squared", 2 * y)([4, 2])[0] < 1e-15


def test_row_data_of_every_kind_beside_an_array(rig, A, rng):
    y = rng.standard_normal((len(A), 2))
    texts = np.array(["b", "a"])[(y[:, 0] > 0).astype(int)]
    lazy = da.from_array(y[:, 0], 300)
    given = {"two": y, "lazy": lazy, "unknown": lazy[lazy < 99], "text": texts, "list": list(texts)}
    X = cec.encode(A, row_data=given | {"series": dd.from_pandas(pd.Series(texts), 3)})
    for name, values in zip(X.row_data, [y, y[:, 0], y[:, 0], texts, texts, texts], strict=True):
        np.testing.assert_array_equal(X.row_data[name].compute(), values)
    with pytest.raises(KeyError, match=r"'y'.*'two'"):
        X.row_data["y"]
    with pytest.raises(ValueError, match="'y' has nan at row 0"):
        cec.encode(A, row_data={"y": lazy * np.nan})


def test_partitions_may_differ_in_levels_and_in_width(rig):
    first = pd.DataFrame({"c": pd.Categorical(["z", "y"]), "x": [1, 2]})
    second = pd.DataFrame({"c": ["a", "z"], "x": [0.5, np.nan]})
    nothing = pd.DataFrame({"c": [np.nan], "x": [None]})
    X = cec.encode(from_parts(first, second[:0], second, nothing), impute=7)
    assert X.columns == ["x", "c[a]", "c[y]", "c[z]", "c[(missing)]"]
    close(held(X), np.column_stack([[1, 2, 0.5, 7, 7], np.eye(4)[[2, 1, 0, 2, 3]]]))


def test_partitions_that_disagree_leave_no_store(rig, store):
    first = pd.DataFrame({"c": ["a", "b"], "x": [1, 2]})
    for second, message in [
        (first.assign(x=["u", "v"]), "column 'x' is text in some, and numbers in others"),
        (first.rename(columns={"x": "y"}), "not all have the column 'x'"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            cec.encode(from_parts(first, second), store)
        assert not store.exists()


def test_text_is_judged_by_all_the_partitions(rig):
    day = pd.DataFrame({"customer": [f"c{n}" for n in range(50)]})
    assert cec.encode(from_parts(day, day, day)).shape == (150, 50)
    with pytest.raises(ValueError, match="nearly all distinct"):
        cec.encode(from_parts(day, day + "x"))


def test_a_partition_that_is_lost_and_comes_back_in_another_order(
    rig, frame, tmp_path, monkeypatch
):
    """Its row data has been written by then, so the encode must start again."""
    from dask_cec._opening import encodings

    write_beside = encodings.write_beside
    attempts = []

    def then_kill(*arguments):
        extras = write_beside(*arguments)
        attempts.append(extras)
        if len(attempts) == 1:
            os.kill(int((tmp_path / "pid").read_text()), signal.SIGKILL)
        return extras

    def shuffled(part):
        (tmp_path / f"{os.getpid()}").write_text(str(os.getpid()))
        (tmp_path / f"{os.getpid()}").replace(tmp_path / "pid")
        return part.sample(frac=1, random_state=np.random.default_rng())

    monkeypatch.setattr(encodings, "write_beside", then_kill)
    table = dd.from_pandas(frame[["make", "cost"]].assign(same=frame.cost), 1)
    X = cec.encode(table.map_partitions(shuffled, meta=table._meta), row_data=["same"])
    close(held(X)[:, 0], X.row_data["same"].compute())
