"""Threads that share out a rank's blocks. The FFTs and the compiled loops release the GIL."""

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
        """work(block, member) for every block, with the results in the given order."""
        results = self._by_threads(work, order) if self._pool else [work(i, 0) for i in order]
        self.blocks.deliver()
        return results

    def _by_threads(self, work: Callable[[int, int], Result], order: range) -> list[Result]:
        waiting = iter(order)
        done: dict[int, Result] = {}

        def take_blocks(member: int) -> None:
            with np.errstate(all="ignore"):  # each thread has its own
                for block in waiting:
                    done[block] = work(block, member)

        others = [self._pool.submit(take_blocks, member) for member in range(1, self.size)]
        take_blocks(0)
        for other in others:
            other.result()
        return [done[block] for block in order]

    def gather(self, work: Callable[[int, int], Sums], blocks: range, *rules: Any) -> Sums:
        """Run `work` on all ranks' blocks, and reduce each of its results by its own rule."""
        if len(blocks) == 1 and self._ranks.size == 1:
            return work(0, 0)
        by_rank = self._ranks.allgather(self.map(work, blocks))[:: blocks.step]
        results = zip(*itertools.chain(*by_rank), strict=True)
        return tuple(rule(values) for rule, values in zip(rules, results, strict=False))

    def transform(self, field: Array, modes: Array) -> None:
        blocks = self.blocks
        rows, columns = blocks.row_blocks(field), blocks.as_columns(modes)
        self.map(lambda i, member: self.stages[member][i].forward(rows[i]), self.rows)
        self.map(lambda i, _: blocks.along_x(self.work[i], columns[i], True), self.columns)

    def restore(self, modes: Array, field: Array) -> None:
        """The inverse of `transform`."""
        blocks = self.blocks
        rows, columns = blocks.row_blocks(field), blocks.as_columns(modes)
        self.map(lambda i, _: blocks.along_x(columns[i], self.work[i], False), self.columns)
        self.map(lambda i, member: self.stages[member][i].inverse(rows[i]), self.rows)

    def by_rows(self, modes: Array) -> Array:
        """This rank's rows of all the modes, as [x, column, part]. This overwrites `work`."""
        blocks = self.blocks
        blocks.work[...], blocks.due = modes, "rows"
        blocks.deliver()
        result = np.empty((blocks.rows[-1].stop, blocks.columns), self.work[0].dtype)
        for rows, stage in zip(blocks.rows, self.stages[0], strict=True):
            stage.fetch()
            result[rows] = stage.modes.reshape(-1, blocks.columns)
        return result.view(blocks.dtype).reshape(*result.shape, -1)

    def from_rows(self, natural: Array, modes: Array) -> None:
        """The inverse of `by_rows`."""
        blocks = self.blocks
        for rows, stage in zip(blocks.rows, self.stages[0], strict=True):
            values = np.ascontiguousarray(natural[rows]).view(stage.modes.dtype)
            stage.modes[...] = values.reshape(stage.modes.shape)
            stage.store()
        blocks.deliver()
        modes[...] = blocks.work

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown()
