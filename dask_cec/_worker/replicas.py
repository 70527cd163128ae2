"""One replicated matrix on one worker."""

from collections.abc import Mapping
from dataclasses import replace

from dask_cec._engine.engine import GoOn
from dask_cec._planning.products import Job
from dask_cec._planning.steps import StepJob
from dask_cec._protocol.messages import Answer, Held
from dask_cec._store.replicated.layout import ReplicatedLayout
from dask_cec._store.replicated.stripes import ReplicatedReader, Stripe
from dask_cec._types import Array
from dask_cec._worker import kernel, replica_kernel
from dask_cec._worker.matrix import WorkerMatrix
from dask_cec._worker.replica_kernel import ReplicaStep
from dask_cec._worker.slabs import Block


class ReplicatedWorkerMatrix(WorkerMatrix[Block]):
    @property
    def _layout(self) -> ReplicatedLayout:
        layout = self.spec.manifest.layout
        assert isinstance(layout, ReplicatedLayout)
        return layout

    def _reader(self) -> ReplicatedReader:
        reader, _ = self.open()
        assert isinstance(reader, ReplicatedReader)
        return reader

    def _load(self, shards: tuple[int, ...], parity: Array) -> tuple[dict[int, Block], Held]:
        reader, layout, loaded = self._reader(), self._layout, {}
        for shard in shards:
            stripes = {}
            for number in layout.stripes_in(*layout.blocks.span(shard)[1:]):
                if self.cancelled.is_set():
                    raise InterruptedError("The load was called off.")
                stripes[number] = reader.stripe(number)
            size = sum(stripe.nbytes for stripe in stripes.values())
            loaded[shard] = Block(layout, stripes.__getitem__, size)
        return loaded, Held([], None, [])

    def _threads_for(self, job: Job) -> int:
        if job.from_store:
            return 1  # or each would read the same stripe
        threads = self._worker.state.nthreads if self._layout.is_sparse else self._threads
        return max(1, min(threads, self.elements(job) // kernel.ELEMENTS_PER_THREAD))

    def _compute(self, job: Job, go_on: GoOn) -> Answer:
        shards = self.shards
        if job.from_store and (absent := set(job.spans[:, 0].tolist()) - shards.keys()):
            reader = self._reader()

            def read(number: int) -> Stripe:
                go_on()
                return reader.stripe(number)

            shards = shards | dict.fromkeys(absent, Block(self._layout, read))
        if (link := self.link) is None:
            return Answer(None)
        if isinstance(job, StepJob):
            answer = self._step(shards, job, go_on)
        else:
            crew = self._crew(job, self._threads_for(job))
            answer = replica_kernel.multiply(shards, job, link.matrix, crew)
        # Reading the store says nothing of the worker's speed.
        return replace(answer, work=0.0) if job.from_store else answer

    def _step(self, shards: Mapping[int, Block], job: StepJob, go_on: GoOn) -> Answer:
        job = replace(job, spans=job.spans[[n in shards for n in job.spans[:, 0].tolist()]])
        if not len(job.spans) or self.link is None:
            return Answer(None)
        fold, rows, lacking = self.row_data.take(job)
        if fold is None or lacking:
            # Every block whole, so that neither a new speed nor a loss calls for more.
            whole = map(self._layout.blocks.span, shards)
            return Answer(None, lacking=self.row_data.lacks(job.fold_id, whole) or lacking)
        with self._hosted(job, fold, go_on) as hosted:
            step = ReplicaStep(self.link.matrix, shards, job, hosted, rows, go_on)
            return step.run(self._crew(job, self._threads_for(job), fold))
