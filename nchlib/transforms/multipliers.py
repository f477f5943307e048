"""L and G as maps from field to field, for all but the tuned steps of the `fft` solver."""

from collections.abc import Callable

import numpy as np

from nchlib.grid import Array, Grid
from nchlib.kernels.builtin import Kernel
from nchlib.kernels.symbols import fourier_modes, sample_counts, sampled_transform
from nchlib.parallel.partition import ranges
from nchlib.transforms.blocks import BlockTransform
from nchlib.transforms.fft import fast_length, transforms
from nchlib.transforms.modes import WholeTransform, mode_type
from nchlib.transforms.threads import Team

Operator = Callable[[Array], Array]

TRANSFORM_ROUNDING = 1e-15  # relative to the largest value


def multiplier(grid: Grid, symbol: Array) -> Operator:
    """The operator that has this symbol in the grid's own transform."""
    return (Multiplier if grid.share.is_one_block else _ByBlocks)(grid, symbol)


class _ByBlocks:
    def __init__(self, grid: Grid, symbol: Array) -> None:
        if "team" not in grid.scratch:
            grid.scratch["team"] = Team(BlockTransform(grid, np.dtype(float)), 1)
        self._team: Team = grid.scratch["team"]
        flat, width = symbol.reshape(grid.shape[0], -1), self._team.blocks.layout[2]
        self._symbols = [flat[:, block] for block in ranges(flat.shape[1], width)]

    def __call__(self, field: Array) -> Array:
        team, blocks, result = self._team, self._team.blocks, np.empty(field.shape)
        old, new = blocks.row_blocks(np.ascontiguousarray(field, float)), blocks.row_blocks(result)

        def on_columns(i: int, _: int) -> None:
            modes, symbol = team.work[i], self._symbols[i]
            blocks.along_x(modes, modes, True)
            modes[:, : symbol.shape[1]] *= symbol
            blocks.along_x(modes, modes, False)

        team.map(lambda i, _: team.stages[0][i].forward(old[i]), team.rows)
        team.map(on_columns, team.columns)
        team.map(lambda i, _: team.stages[0][i].inverse(new[i]), team.rows)
        return result


class Multiplier:
    """In one call of the transform, on one rank. Its `symbol` may be changed."""

    def __init__(self, grid: Grid, symbol: Array) -> None:
        self.symbol = symbol
        self._transform = WholeTransform(grid)
        self._modes = np.empty(symbol.shape, mode_type(grid))
        # The orthonormal DCT-I acts on the field times the root of the trapezoid weights.
        self._root_weights = np.sqrt(grid.weights) if grid.boundary == "truncated" else None

    def __call__(self, field: Array) -> Array:
        modes, roots, result = self._modes, self._root_weights, np.empty(field.shape)
        self._transform.forward(np.asarray(field, float) if roots is None else field * roots, modes)
        modes *= self.symbol
        self._transform.inverse(modes, result)
        if roots is not None:
            result /= roots
        return result


class TruncatedOperator:
    """L phi = (J*1) phi - J*phi, with both integrals over the box by the trapezoid rule.

    The convolution is a Toeplitz product, done by FFT on a grid padded by the kernel's reach.
    """

    def __init__(self, grid: Grid, kernel: Kernel) -> None:
        reached = sample_counts(grid, kernel)
        periods = [fast_length(n + count) for n, count in zip(grid.counts, reached, strict=True)]
        self._fft = transforms()
        self._relative_weights = grid.weights / grid.cell_volume
        transform = sampled_transform(grid, kernel, periods, fourier_modes(periods))
        # A well-resolved kernel wipes out the high modes of the last axis, so they go no further.
        peaks = np.abs(transform).reshape(-1, transform.shape[-1]).max(axis=0)
        self._kept = 1 + np.flatnonzero(peaks >= TRANSFORM_ROUNDING * peaks.max())[-1]
        # Each factor stands twice, for the real and the imaginary part.
        self._transform = np.repeat(transform[..., : self._kept], 2, axis=-1)
        self._shape = grid.shape
        self._rows = np.zeros((*grid.shape[:-1], periods[-1]))
        self._convolved_rows = np.empty_like(self._rows)
        self._row_modes = np.empty((*grid.shape[:-1], transform.shape[-1]), complex)
        self._modes = np.empty((*periods[:-1], self._kept), complex)
        self._diagonal = self._convolve(np.ones(grid.shape)).copy()

    def __call__(self, field: Array) -> Array:
        return self._diagonal * field - self._convolve(field)

    def _convolve(self, field: Array) -> Array:
        fft, modes, last = self._fft, self._modes, field.ndim - 1
        np.multiply(field, self._relative_weights, out=self._rows[..., : self._shape[-1]])
        # Lines that hold only padding, or whose result is thrown away, are not transformed.
        filled = [modes[tuple(map(slice, self._shape[:axis]))] for axis in range(field.ndim)]
        fft.rfft(self._rows, (last,), self._row_modes)
        filled[last][...] = self._row_modes[..., : self._kept]
        for axis in reversed(range(last)):
            filled[axis].swapaxes(0, axis)[self._shape[axis] :] = 0
            fft.fft(filled[axis], (axis,), filled[axis], True)
        parts = modes.view(float)
        parts *= self._transform
        for axis in range(last):
            fft.fft(filled[axis], (axis,), filled[axis], False)
        self._row_modes[..., : self._kept] = filled[last]
        self._row_modes[..., self._kept :] = 0
        fft.irfft(self._row_modes, (last,), self._convolved_rows)
        return self._convolved_rows[..., : self._shape[-1]]
