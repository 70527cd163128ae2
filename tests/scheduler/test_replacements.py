"""A worker that joins under the name of another, as a pod's replacement does."""

import pytest

import dask_cec as cec
from rig import until
from support import STOP, assert_all_products, events, holdings


def test_it_takes_the_place_of_a_silent_worker(new_rig, A):
    rig = new_rig(3)
    X = cec.encode(A, sigma=1)
    old = rig.address("w0")
    rig.send("w0", STOP)
    rig.start("w0")
    until(lambda: rig.scheduler.aliases.get("w0") not in (old, None))
    until(lambda: "w0" in holdings(X))
    assert [event["worker"] for event in events(rig, "replaced")] == [old]
    assert X.status().tolerates == 1
    assert_all_products(X, A)


@pytest.mark.parametrize("case", ["the other answers", "no matrix"])
def test_otherwise_dask_refuses_it(new_rig, A, patient, case):
    rig = new_rig(2)
    X = cec.encode(A)
    old = rig.address("w0")
    if case == "no matrix":
        X.release()
        rig.send("w0", STOP)
    rig.start("w0")
    assert until(lambda: rig.processes["w0"].exitcode) == 1
    assert rig.address("w0") == old
