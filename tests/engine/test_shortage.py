from types import SimpleNamespace

import pytest

from dask_cec import NotEnoughShardsError
from dask_cec._engine.shortage import Shortage
from dask_cec._planning.workers import LiveWorker
from dask_cec._protocol.messages import Lineup

SHORT = Lineup(0, (LiveWorker("a", (0,), 1.0),), readers=("a",))
ENOUGH = Lineup(1, (LiveWorker("a", (0, 1), 1.0),))


def test_reads_that_failed_in_an_earlier_shortage_do_not_count_against_a_later_one():
    link = SimpleNamespace(matrix=SimpleNamespace(data_shards=2), now=lambda: now)
    shortage = Shortage(link, timeout=10, warn=None)

    def fail_twice():
        shortage.note_read(has_failed=True)
        shortage.note_read(has_failed=True)
        shortage.require_a_working_store(SHORT, is_read_hung=False)

    now = 0
    fail_twice()
    shortage.require_a_working_store(ENOUGH, is_read_hung=False)
    now = 100
    fail_twice()
    now = 110
    with pytest.raises(NotEnoughShardsError, match="gave up after 10 s"):
        fail_twice()
