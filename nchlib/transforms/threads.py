"""Threads that share out the blocks of one rank.

They run in parallel because the FFTs and the compiled loops release Python's global lock.
"""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from nchlib.clock import late_import
from nchlib.grid import Array
from nchlib.transforms.blocks import BlockTransform

Result = TypeVar("Result")
Sums = tuple[float, ...]


class Team:
    """The threads of one rank, which make passes over its blocks. The caller is thread 0.

    A pass is a function work(block, thread) of two numbers. It runs over either `rows` or
    `columns`, the numbers of this rank's blocks of each kind. `stages[thread][block]` transforms a
    block of rows in that thread's own scratch space, and `work[block]` is a block of columns
    between the two stages of a transform. All ranks must make each pass together.
    """

    def __init__(self, blocks: BlockTransform, threads: int) -> None:
        self.blocks, self._ranks = blocks, blocks.ranks
        self.rows, self.columns = range(len(blocks.rows)), range(len(blocks.work))
        self.size = size = min(threads, len(self.rows))
        self.stages = [blocks.row_stages() for _ in range(size)]
        self.work = list(blocks.as_columns(blocks.work))
        self._pool: Any = None
        if size > 1:
            self._pool = late_import("concurrent.futures").ThreadPoolExecutor(size - 1)

    def map(self, work: Callable[[int, int], Result], order: range) -> list[Result]:
        """Run a pass over the blocks in this order, and return their results in the same order.

        If the pass included a stage of a transform, the ranks then exchange its data.
        """
        results = self._by_threads(work, order) if self._pool else [work(i, 0) for i in order]
        self.blocks.exchange()
        return results

    def _by_threads(self, work: Callable[[int, int], Result], order: range) -> list[Result]:
        waiting = iter(order)
        done: dict[int, Result] = {}

        def take_blocks(thread: int) -> None:
            with np.errstate(all="ignore"):  # NumPy keeps this setting for each thread
                for block in waiting:
                    done[block] = work(block, thread)

        others = [self._pool.submit(take_blocks, thread) for thread in range(1, self.size)]
        take_blocks(0)
        for other in others:
            other.result()
        return [done[block] for block in order]

    def reduce(self, work: Callable[[int, int], Sums], blocks: range, *rules: Any) -> Sums:
        """Run a pass that returns a tuple, and reduce each entry over the blocks of all ranks.

        `rules` has a function for each entry, such as `sum` or `max`. It sees the blocks in the
        same order on any number of threads and ranks, so the result is the same to the last bit.
        """
        if len(blocks) == 1 and self._ranks.size == 1:
            return work(0, 0)
        # If the blocks are taken backwards, so are the ranks.
        by_rank = self._ranks.allgather(self.map(work, blocks))[:: blocks.step]
        results = zip(*itertools.chain(*by_rank), strict=True)
        return tuple(rule(values) for rule, values in zip(rules, results, strict=False))

    def transform(self, field: Array, modes: Array) -> None:
        """Write the modes of a field into `modes`. This overwrites `work`."""
        blocks = self.blocks
        rows, columns = blocks.row_blocks(field), blocks.as_columns(modes)
        self.map(lambda i, thread: self.stages[thread][i].forward(rows[i]), self.rows)
        self.map(lambda i, _: blocks.along_x(self.work[i], columns[i], True), self.columns)

    def inverse_transform(self, modes: Array, field: Array) -> None:
        """Write the field that has these modes into `field`. This overwrites `work`."""
        blocks = self.blocks
        rows, columns = blocks.row_blocks(field), blocks.as_columns(modes)
        self.map(lambda i, _: blocks.along_x(columns[i], self.work[i], False), self.columns)
        self.map(lambda i, thread: self.stages[thread][i].inverse(rows[i]), self.rows)

    def by_rows(self, modes: Array) -> Array:
        """The modes of all columns for this rank's range of x, as [x, column, part].

        Checkpoints hold modes in this form, which does not depend on the blocks. The parts are real
        and imaginary. This overwrites `work`.
        """
        blocks = self.blocks
        blocks.work[...], blocks.pending = modes, "rows"
        blocks.exchange()
        result = np.empty((blocks.rows[-1].stop, blocks.columns), self.work[0].dtype)
        for rows, stage in zip(blocks.rows, self.stages[0], strict=True):
            stage.fetch()
            result[rows] = stage.modes.reshape(-1, blocks.columns)
        return result.view(blocks.dtype).reshape(*result.shape, -1)

    def from_rows(self, natural: Array, modes: Array) -> None:
        """Fill `modes` from an array that `by_rows` gave. This overwrites `work`."""
        blocks = self.blocks
        for rows, stage in zip(blocks.rows, self.stages[0], strict=True):
            values = np.ascontiguousarray(natural[rows]).view(stage.modes.dtype)
            stage.modes[...] = values.reshape(stage.modes.shape)
            stage.store()
        blocks.exchange()
        modes[...] = blocks.work

    def close(self) -> None:
        """End the threads."""
        if self._pool is not None:
            self._pool.shutdown()
