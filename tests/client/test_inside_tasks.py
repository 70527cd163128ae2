"""Calls that wait for tasks, made from tasks that fill every thread of the cluster."""

import dask.array as da
import numpy as np
import pytest
from distributed import secede

import dask_cec as cec
from rig import until


def encode_and_step(A, is_lazy, folder, number):
    (folder / str(number)).touch()
    until(lambda: len(list(folder.iterdir())) >= 2)
    wrap = da.from_array if is_lazy else np.asarray
    source = wrap(A)
    if is_lazy:
        source = source[source[:, 0] < np.inf]  # its height must be computed first
    with cec.encode(source) as X:
        w = wrap(np.ones(A.shape[1]))
        _, gradient = X.objective("squared", wrap(A[:, 0]))(np.zeros(A.shape[1]))
        found = X.matvec(w), (X @ w).compute(), gradient
    secede()  # raises unless the task has its thread back
    return found


@pytest.mark.parametrize("is_lazy", [False, True], ids=["numpy", "dask"])
def test_tasks_that_fill_the_workers_may_encode(rig, patient, A, tmp_path, is_lazy):
    rig.kill("w2", "w3")
    futures = [
        rig.client.submit(encode_and_step, A, is_lazy, tmp_path, n, workers=[f"w{n % 2}"])
        for n in range(3)
    ]
    until(lambda: all(future.done() for future in futures))
    for eager, lazy, gradient in rig.client.gather(futures):
        np.testing.assert_allclose([eager, lazy], [A.sum(1)] * 2, atol=1e-10)
        np.testing.assert_allclose(gradient, -A[:, 0] @ A, atol=1e-9)
    rig.kill("w0", "w1")  # each has a client of its own now
