"""A pass of k-means, as an op that the package knows nothing of."""

from dataclasses import dataclass

import numpy as np

from dask_cec._client.steps import ChosenRows, run_step
from dask_cec._ops.op import BlockOp, Cost, bytes_of


@dataclass(frozen=True)
class KMeansPass(BlockOp):
    """For each centre, the sum of the rows that are nearest to it, and then their count."""

    def cost(self, params, width, dtype):
        count = len(params["centres"])
        return Cost(count, bytes_of(params), value_bytes=8 * count * (width + 1))

    def apply(self, block, params, inputs):
        centres = params["centres"]
        closeness = block.product(np.ascontiguousarray(centres.T)) - (centres**2).sum(axis=1) / 2
        members = np.eye(len(centres))[closeness.argmax(axis=1)]
        sums = np.zeros(centres.T.shape)
        block.add_transposed(members, sums)
        return np.column_stack([sums.T, members.sum(axis=0)])


def kmeans_pass(X, centres):
    rows = ChosenRows.of(X._matrix, X._view.subset)
    return run_step(X._matrix, KMeansPass(), {"centres": centres}, {}, rows)
