"""The grid's transform, cut into blocks that fit in the cache and can go to different threads.

A transform has two stages: along y and z on blocks of rows (ranges of x), and along x on blocks
of columns. The pointwise loops run on each block while it is still in the cache. The cuts depend
on the grid alone, so the number of threads never changes a result, not even in its last bit.

Modes are stored flat and real: column after column, with complex numbers as pairs.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from nchlib.model.fft import transforms
from nchlib.model.grid import Array, Grid

BLOCK_BYTES = 2**19
CACHE_LINE = 64

Result = TypeVar("Result")


def aligned_zeros(size: int, dtype: np.dtype) -> Array:
    """Vector loads that straddle two cache lines cost double."""
    raw = np.zeros(size * dtype.itemsize + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size * dtype.itemsize].view(dtype)


def _cut(lines: int, line_bytes: int) -> list[slice]:
    """Near-equal ranges of lines, in multiples of the 8 that the FFT handles at once."""
    per_block = math.ceil(lines / max(1, round(lines * line_bytes / BLOCK_BYTES)))
    if per_block > 4:
        per_block = 8 * math.ceil(per_block / 8)
    return [slice(start, min(start + per_block, lines)) for start in range(0, lines, per_block)]


class BlockTransform:
    def __init__(self, grid: Grid, dtype: np.dtype) -> None:
        self.fft = transforms()
        self._periodic = grid.boundary == "periodic"
        self._last_count = grid.shape[-1]
        self._shape = grid.shape if grid.ndim > 1 else (1, *grid.shape)
        self._row_axes = tuple(range(1, len(self._shape)))
        self._dtype = dtype
        self._mode_type = np.result_type(dtype, np.complex64) if self._periodic else dtype
        self._parts = 2 if self._periodic else 1

        last = self._last_count // 2 + 1 if self._periodic else self._last_count
        self._mode_shape = (*self._shape[:-1], last)
        length, columns = self._shape[0], math.prod(self._mode_shape[1:])
        # Rows a power of two apart would all fall into the same few sets of the cache.
        pitch = columns + (8 if columns % 32 == 0 else 0)
        halfway = aligned_zeros(length * pitch, self._mode_type).reshape(length, pitch)[:, :columns]

        self.mode_size = length * columns * self._parts
        self.rows = _cut(length, grid.size // length * dtype.itemsize)
        self.columns = _cut(columns, length * self._mode_type.itemsize)
        self._halfway_rows = [halfway.reshape(self._mode_shape)[rows] for rows in self.rows]
        self._halfway_columns = [halfway[:, block].T for block in self.columns]

    def row_blocks(self, field: Array) -> list[Array]:
        return [field.reshape(self._shape)[rows] for rows in self.rows]

    def column_blocks(self, modes: Array) -> list[Array]:
        step = self._shape[0] * self._parts
        return [modes[block.start * step : block.stop * step] for block in self.columns]

    def as_columns(self, block: Array) -> Array:
        """A flat block of modes in the shape that the transform along x takes."""
        return block.view(self._mode_type).reshape(-1, self._shape[0])

    def arrange(self, symbol: Array, dtype: np.dtype | None = None) -> Array:
        """A symbol in the order in which modes are stored."""
        flat = aligned_zeros(self.mode_size, dtype or self._dtype)
        by_column = symbol.reshape(self._shape[0], -1).T
        flat.reshape(*by_column.shape, self._parts)[...] = by_column[..., None]
        return flat

    def copies(self) -> Array:
        """2 for a mode whose conjugate the real FFT leaves out, and otherwise 1."""
        along_last = np.ones(self._mode_shape[-1], np.uint8)
        if self._periodic:
            along_last[1 : (self._last_count + 1) // 2] = 2
        return self.arrange(np.broadcast_to(along_last, self._mode_shape), np.dtype(np.uint8))

    def forward_rows(self, block: int, field: Array) -> None:
        if self._periodic:
            self.fft.rfft(field, self._row_axes, self._halfway_rows[block])
        else:
            self.fft.dct(field, self._row_axes, self._halfway_rows[block], 2)

    def forward_columns(self, block: int, modes: Array) -> None:
        self._along_x(self._halfway_columns[block], modes, True)

    def inverse_columns(self, block: int, modes: Array) -> None:
        self._along_x(modes, self._halfway_columns[block], False)

    def inverse_rows(self, block: int, field: Array) -> None:
        if self._periodic:
            self.fft.irfft(self._halfway_rows[block], self._row_axes, field)
        else:
            self.fft.dct(self._halfway_rows[block], self._row_axes, field, 3)

    def _along_x(self, values: Array, out: Array, forward: bool) -> None:
        if self._shape[0] == 1:
            out[...] = values
        elif self._periodic:
            self.fft.fft(values, (1,), out, forward)
        else:
            self.fft.dct(values, (1,), out, 2 if forward else 3)


class Team:
    """Threads that share out blocks. The FFTs and the compiled loops release the GIL."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._pool = ThreadPoolExecutor(size - 1) if size > 1 else None

    def map(self, work: Callable[[int, int], Result], blocks: int) -> list[Result]:
        """work(block, member) for every block, in the order of the blocks."""
        if self._pool is None:
            return [work(block, 0) for block in range(blocks)]
        waiting = iter(range(blocks))
        done: dict[int, Result] = {}

        def take_blocks(member: int) -> None:
            with np.errstate(all="ignore"):  # each thread has its own
                for block in waiting:
                    done[block] = work(block, member)

        others = [self._pool.submit(take_blocks, member) for member in range(1, self.size)]
        take_blocks(0)
        for other in others:
            other.result()
        return [done[block] for block in range(blocks)]

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown()
