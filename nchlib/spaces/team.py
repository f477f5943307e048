"""Threads that share out blocks. The FFTs and the compiled loops release the GIL."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from nchlib.clock import late_import

Result = TypeVar("Result")


class Team:
    def __init__(self, size: int) -> None:
        self.size = size
        self._pool: Any = None
        if size > 1:
            self._pool = late_import("concurrent.futures").ThreadPoolExecutor(size - 1)

    def map(self, work: Callable[[int, int], Result], order: range) -> list[Result]:
        """work(block, member) for every block, with the results in the given order."""
        if self._pool is None:
            return [work(block, 0) for block in order]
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

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown()
