"""The manual's promises about loans and orders, worked out without the package's help."""

from collections import Counter
from functools import wraps

from dask_cec._worker.plugin import CECWorkerPlugin

# The scheduler acts on an event in its next turn, which takes no virtual time.
_MOMENT = 1e-6


class BorrowerWatch:
    """``guarded(check, *arguments)`` runs a check, and ends the run if that fails."""

    def __init__(self, cluster, patch, guarded):
        self._cluster = cluster
        self._guarded = guarded
        # By worker and kind of order: the highest number that has come, with what it allows.
        self._latest = {}
        self._under_way = Counter()
        cluster.scheduler.on_unavailable = self._became_unavailable
        for name in "multiply", "hold", "lend":
            method = getattr(CECWorkerPlugin, name)
            patch.setattr(CECWorkerPlugin, name, _around(method, getattr(self, f"_{name}")))

    # Loans make way.

    async def _multiply(self, worker, call, matrix_id, job):
        in_the_way = _loans_in_the_way(worker)
        # Only those that went at once count, since the scheduler may recall the rest meanwhile.
        soon = []
        if in_the_way:
            self._cluster.outside.later(_MOMENT, lambda: soon.append(_loans(worker)))
        answer = await call()
        if in_the_way and job.working_bytes and answer.pieces is not None:
            self._guarded(self._require_gone, worker, in_the_way, "a job", *soon)
        return answer

    async def _hold(self, worker, call, spec, number, keep, load, *_):
        in_the_way = _loans_in_the_way(worker)
        began = self._cluster.loop.now
        result = await self._order(worker, call, "hold", number, {*keep, *load})
        # It may have waited for an earlier order, until there was room again.
        if in_the_way and load and worker.is_full_since(began):
            self._guarded(self._require_gone, worker, in_the_way, "a load")
        return result

    def _require_gone(self, worker, loans, what, held=None):
        kept = {id(rows) for rows in (held or _loans(worker)).values()}
        assert kept.isdisjoint(map(id, loans)), f"{worker.id}'s loans did not make way for {what}."
        self._cluster.note(f"loans made way for {what}", worker.id)

    def require_no_loan_is_seen(self, worker):
        """Have Dask's monitor take a reading."""

        def check():
            self._cluster.seen["loans recalled"] += bool(_loans(worker))
            worker.monitor.get_process_memory()
            assert not _loans(worker), "Loans made Dask spill."

        if worker.full_since is not None:
            self._guarded(check)

    # The latest order holds, in whatever order they come.

    async def _lend(self, worker, call, spec, number, keep, lot, *_):
        return await self._order(worker, call, "lend", number, {*keep, lot})

    async def _order(self, worker, call, kind, number, allowed):
        key = worker, kind
        if key in self._latest and number < self._latest[key][0]:
            self._cluster.note(f"an order to {kind} came after its replacement", worker.id)
        else:
            self._latest[key] = number, allowed
        self._under_way[key] += 1
        try:
            return await call()
        finally:
            self._under_way[key] -= 1
            if not self._under_way[key] and self._cluster.loop.is_running():
                self._guarded(self._require_latest_obeyed, worker, kind)

    def _require_latest_obeyed(self, worker, kind):
        _, allowed = self._latest[worker, kind]
        if kind == "lend":
            held = set(_loans(worker))
        else:
            held = {shard for matrix in worker.matrices for shard, _, _ in matrix.shards}
        extra = held - allowed
        assert not extra, f"{worker.id} has {extra}, against its latest order to {kind}."

    # Nobody is sent to a worker that cannot answer.

    def _became_unavailable(self, worker, state):
        """The scheduler has just learnt that the worker is frozen, paused or closing."""
        for matrix in self._cluster.matrices:
            if any(live.loans for live in _entries(matrix, worker)):
                self._cluster.note(f"a borrower was {state}", worker.id)
        self._cluster.outside.later(_MOMENT, self._require_unlisted, worker, state)

    def _require_unlisted(self, worker, state):
        if not self._cluster.scheduler.takes_for_available(worker):
            for matrix in self._cluster.matrices:
                entries = _entries(matrix, worker)
                assert not entries, f"{worker.id} is {state}, and is still listed as {entries}."


def _around(method, watch):
    @wraps(method)
    async def watched(own, *arguments):
        return await watch(own.worker, lambda: method(own, *arguments), *arguments)

    return watched


def _entries(matrix, worker):
    return [live for live in matrix.lineup.workers if live.address == worker.address]


def _loans(worker):
    return {lot: rows for matrix in worker.matrices for lot, rows in matrix.loans.items()}


def _loans_in_the_way(worker):
    return [] if worker.full_since is None else list(_loans(worker).values())
