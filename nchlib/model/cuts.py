"""How a grid is cut into blocks that fit in the cache, and go to different threads and ranks.

The cuts depend on the grid and the precision alone. All work is done block by block, and all sums
in the blocks' order, so the number of threads or ranks never changes a result's last bit.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

BLOCK_BYTES = 2**19
WHOLE_BYTES = 2**20  # a field up to this size is one block
LANES = 8  # lines that the FFT handles at once
SLAB_NODES = 2**16


class Ranges(Sequence[slice]):
    """Of equal length but for the last. They are not listed, as an absurd grid has billions."""

    def __init__(self, starts: range, end: int) -> None:
        self._starts, self._end = starts, end

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(found := self._starts[index], range):
            return Ranges(found, self._end)
        return slice(found, min(found + self._starts.step, self._end))


class Cuts(NamedTuple):
    rows: Sequence[slice]  # of x
    columns: Sequence[slice]  # of the modes along y and z, taken as one flat axis

    @property
    def most_ranks(self) -> int:
        return min(len(self.rows), len(self.columns))


def ranges(length: int, stride: int) -> Sequence[slice]:
    return Ranges(range(0, length, stride), length)


def slabs(shape: tuple[int, ...]) -> Sequence[slice]:
    """Ranges of x, small enough that temporary arrays stay in the cache."""
    return ranges(shape[0], max(1, SLAB_NODES // math.prod(shape[1:])))


def cut(shape: tuple[int, ...], columns: int, itemsize: int, mode_itemsize: int) -> Cuts:
    """A line is cut as a grid of one row."""
    length, size = shape[0] if len(shape) > 1 else 1, math.prod(shape) * itemsize
    height, width = length, columns
    if size > WHOLE_BYTES:
        height = max(1, BLOCK_BYTES * length // size)
        height = height if len(shape) == 3 else LANES * math.ceil(height / LANES)
        # An odd multiple, since rows a power of two apart fall into few sets of the cache.
        width = LANES * (BLOCK_BYTES // (length * mode_itemsize * LANES) | 1)
    return Cuts(ranges(length, height), ranges(columns, width))
