"""Reading a grid's stripes on the client, with each block computed once however tall it is."""

import os
import pickle
import tempfile
import threading
from collections import defaultdict
from collections.abc import Hashable
from functools import partial
from typing import IO, Any

import dask.config
from dask.sizeof import sizeof
from dask.typing import Key

from dask_cec._inputs import sparse
from dask_cec._inputs.grid import BUFFERED, Grid, Part
from dask_cec._protocol.internals.graphs import Task, TaskRef


class StripeBuffer:
    """Pieces of blocks that wait for their stripes: a few in memory, and the rest in a file."""

    def __init__(self, grid: Grid, stripes: list[list[Part]], stripe_bytes: int) -> None:
        self._grid = grid
        self._stripes = stripes
        # For each block that is yet to be computed, its rows in each stripe.
        self._cuts: dict[Key, dict[int, slice]] = defaultdict(dict)
        for stripe, parts in enumerate(stripes):
            for part in parts:
                for key in part.keys:
                    self._cuts[key][stripe] = part.rows
        # By block and stripe: each piece and its size, or else its offset in the file.
        self._in_memory: dict[Hashable, Any] = {}
        self._offsets: dict[Hashable, int] = {}
        self._bytes_in_memory = 0
        self._memory_limit = BUFFERED * stripe_bytes
        self._largest_block = 0
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def take(self, stripe: int) -> list[list[Any]]:
        """Return a stripe's pieces, nested as they lie. To take it again computes them again."""
        parts = self._stripes[stripe]
        missing = [
            (key, part.rows)
            for part in parts
            for key in part.keys
            if (key, stripe) not in self._in_memory and (key, stripe) not in self._offsets
        ]
        tasks = [
            Task(("cec-split", n), partial(self._split_block, key, stripe, rows), TaskRef(key))
            for n, (key, rows) in enumerate(missing)
        ]
        if tasks:
            self._grid.compute_locally(tasks, [task.key for task in tasks])
        return [[self._pop((key, stripe)) for key in part.keys] for part in parts]

    def _split_block(self, key: Key, wanted_stripe: int, rows: slice, block: Any) -> None:
        """Cut a block into its stripes' pieces, and keep or spill each.

        If the block was split before, only ``rows`` is cut from it, for ``wanted_stripe``.
        """
        with self._lock:
            self._largest_block = max(self._largest_block, sizeof(block))
            for stripe, stripe_rows in self._cuts.pop(key, {wanted_stripe: rows}).items():
                piece = block if stripe_rows == slice(0, None) else sparse.cut(block, stripe_rows)
                size = sizeof(piece)
                fits = self._bytes_in_memory + size <= self._memory_limit + self._largest_block
                if fits or stripe == wanted_stripe:
                    self._in_memory[key, stripe] = piece, size
                    self._bytes_in_memory += size
                else:
                    self._spill((key, stripe), piece)

    def _spill(self, piece_id: Hashable, piece: Any) -> None:
        if self._file is None:
            folder = dask.config.get("temporary-directory", None)
            self._file = tempfile.TemporaryFile(prefix="dask-cec-", dir=folder)  # noqa: SIM115
        self._offsets[piece_id] = self._file.seek(0, os.SEEK_END)
        pickle.dump(piece, self._file, pickle.HIGHEST_PROTOCOL)

    def _pop(self, piece_id: Hashable) -> Any:
        if piece_id in self._in_memory:
            piece, size = self._in_memory.pop(piece_id)
            self._bytes_in_memory -= size
            return piece
        assert self._file is not None
        self._file.seek(self._offsets.pop(piece_id))
        piece = pickle.load(self._file)
        if not self._offsets:
            self.close()
        return piece

    def close(self) -> None:
        """Free the file."""
        if self._file is not None:
            self._file.close()
            self._file = None
