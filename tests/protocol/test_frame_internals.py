"""What is assumed of the graphs of Dask's frames."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from dask_cec._protocol.internals import graphs, row_order
from dask_cec._protocol.internals.graphs import graph_of
from dask_cec._protocol.internals.row_order import array_order, frame_order

TABLE = pd.DataFrame({"id": np.arange(40), "key": np.arange(40) * 3 % 7, "a": 1.0, "y": 2.0})
LOOKUP = pd.DataFrame({"key": np.arange(7), "b": 3.0})


def lookup(npartitions):
    return dd.from_pandas(LOOKUP, npartitions=npartitions)


MOVING = {
    "disk": lambda frame: frame.shuffle("key", shuffle_method="disk"),
    "tasks": lambda frame: frame.shuffle("key", shuffle_method="tasks"),
    "simple": lambda frame: frame.shuffle("key", shuffle_method="simple"),
    "p2p": lambda frame: frame.shuffle("key", shuffle_method="p2p"),
    "hash join": lambda frame: frame.merge(lookup(4), on="key", shuffle_method="p2p"),
    "broadcast join": lambda frame: frame.merge(lookup(2), on="key", broadcast=True),
    "outer join": lambda frame: frame.repartition(npartitions=1).merge(LOOKUP, "outer", "key"),
    "small side first": lambda frame: lookup(1).merge(frame, on="key"),
    "sorted already": lambda frame: frame.sort_values("id"),
    "indexed already": lambda frame: frame.set_index("id"),
    "interleaved": lambda frame: dd.concat([frame, frame], interleave_partitions=True),
}
STAYING = {
    "filter": lambda frame: frame[frame.key > 1] * 2,
    "left join": lambda frame: frame.merge(LOOKUP, on="key", how="left"),
    "inner join": lambda frame: frame.merge(LOOKUP, on="key"),
    "repartition": lambda frame: frame.repartition(npartitions=2),
}


@pytest.mark.parametrize("step", [*MOVING, *STAYING])
def test_the_steps_that_move_rows_are_found_in_a_frame_and_in_its_array(step):
    frame = (MOVING | STAYING)[step](dd.from_pandas(TABLE, npartitions=4))[["a", "y"]]
    for order in frame_order(frame), array_order(graph_of(frame.values + 1)[0]):
        assert order.is_of_frame
        assert bool(order.layers) == (step in MOVING)
        assert order.is_repeatable == (step != "disk")


@pytest.mark.parametrize("step", MOVING)
def test_frames_that_are_optimised_jointly_share_those_steps(step):
    frame = MOVING[step](dd.from_pandas(TABLE, npartitions=4))
    joint = row_order.joint_graph([frame[["a"]], frame.y > 0])
    assert joint.orders[0] == joint.orders[1]
    assert row_order.apart_from_first(joint.graph, joint.keys) == [False]


def test_a_bundle_needs_only_the_partition_that_its_columns_share():
    frame = MOVING["tasks"](dd.from_pandas(TABLE, npartitions=4))
    joint = row_order.joint_graph([frame[["id"]] * 2, frame.id + frame.y])
    graph, keys = row_order.bundled(joint.graph, joint.keys)
    tasks = graphs.tasks_of(graph)
    assert all(len(tasks[key].dependencies) == 1 for key in keys)
    for X, y in dask.get(tasks, keys):
        assert np.array_equal(X.id / 2 + 2, y)


def test_a_p2p_shuffle_keeps_the_order_of_its_input(rig):
    """So the same tasks give the same order, and a handle can take row data from them later."""
    frame = MOVING["p2p"](dd.from_pandas(TABLE, npartitions=8))
    assert frame.map_partitions(lambda part: part.id.is_monotonic_increasing).compute().all()


def test_the_scheduler_knows_the_shuffle_behind_a_persisted_frame(rig):
    frame = MOVING["tasks"](dd.from_pandas(TABLE, npartitions=2))
    persisted = frame.persist()
    futures = row_order.futures_in(graphs.partitions_of(persisted)[0])
    assert row_order.shuffles_behind(futures.values()) == frame_order(frame).layers
