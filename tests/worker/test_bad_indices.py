"""The loops check no bounds, so sparse indices that lead outside an array must never reach them."""

from dataclasses import replace
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse

import dask_cec as cec
from dask_cec._store.replicated import stripes
from replica_support import open_replicas, write_replicas

SHAPE = 40, 6


def damaged(form, name, place, value):
    S = scipy.sparse.csr_array(np.ones(SHAPE))
    S = S.tobsr((2, 2)) if form == "bsr" else S.asformat(form)
    getattr(S, name)[place] = value
    return S


# Far enough out that following them would end the process.
FAR = 2**30
FLAWS = [
    *((form, "indices", 3, value) for form in ("csr", "csc", "bsr") for value in (40, -1, FAR)),
    *((form, "indptr", 2, value) for form in ("csr", "csc", "bsr") for value in (1, -FAR, FAR)),
    *((form, "indptr", -1, value) for form in ("csr", "csc", "bsr") for value in (-1, FAR)),
    *(("coo", name, 3, value) for name in ("row", "col") for value in (40, -1, FAR)),
]
REFUSED = r"indptr|ind(ex|ices)"


def side_by_side(*blocks):
    """It is declared dense, so that the coded scheme fills its chunks in."""
    meta = np.empty((0, 0))
    return da.hstack([da.from_delayed(dask.delayed(S), SHAPE, float, meta) for S in blocks])


def test_a_scipy_matrix_with_bad_indices_is_refused(rig):
    for flaw in FLAWS:
        with pytest.raises(ValueError, match=REFUSED):
            cec.encode(damaged(*flaw))


def test_so_is_an_operand_which_is_made_dense(rig):
    X = cec.encode(np.ones((5, SHAPE[0])))
    for flaw in FLAWS:
        with pytest.raises(ValueError, match=REFUSED):
            X.matmat(damaged(*flaw))
    for form in "csr", "csc", "bsr", "coo":
        np.testing.assert_allclose(X.matmat(damaged(form, "data", 0, 1)), np.full((5, 6), 40))


@pytest.mark.slow
def test_so_is_a_pydata_matrix(rig):
    sparse = pytest.importorskip("sparse")
    broken = sparse.GCXS.from_numpy(np.ones(SHAPE), compressed_axes=(1,))
    broken.indices[3] = 40
    with pytest.raises(ValueError, match="index outside its 40 rows"):
        cec.encode(broken)


@pytest.mark.parametrize("scheme", ["replicated", "coded"])
def test_so_is_a_chunk_even_if_its_index_lies_in_its_neighbour(rig, scheme):
    for flaw in ("csr", "indices", 3, 7), ("csr", "indptr", 2, FAR), ("coo", "row", 3, FAR):
        A = side_by_side(damaged(*flaw), scipy.sparse.csr_array(np.ones(SHAPE)))
        with pytest.raises(ValueError, match=REFUSED):
            cec.encode(A, scheme=scheme)


@pytest.mark.parametrize(
    ("name", "place", "value", "problem"),
    [
        ("indices", 3, 6, "index outside its 6 columns"),
        ("indices", 3, -1, "index outside its 6 columns"),
        ("indptr", 0, 1, "indptr that does not rise"),
        ("indptr", 2, 1, "indptr that does not rise"),
        ("indptr", -1, FAR, "indptr that does not rise"),
    ],
)
def test_a_store_with_bad_indices_and_good_checksums_is_refused(store, name, place, value, problem):
    def miswritten(rows, *_):
        array = getattr(rows, name).copy()
        array[place] = value
        return replace(rows, **{name: array})

    with mock.patch.object(stripes, "_canonical", miswritten):
        write_replicas(scipy.sparse.csr_array(np.ones(SHAPE)), store)
    with pytest.raises(cec.CorruptShardError, match=problem):
        open_replicas(store)
