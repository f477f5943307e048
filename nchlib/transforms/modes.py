"""The grid's orthonormal transform along any of its axes: FFT where periodic, else DCT."""

from collections.abc import Sequence

import numpy as np

from nchlib.grid import LAYOUTS, Array, Grid
from nchlib.transforms.fft import transforms


def mode_type(grid: Grid, dtype: type | np.dtype = float) -> np.dtype:
    return np.result_type(dtype, np.complex64 if "periodic" in grid.boundaries else dtype)


def multiplicity(grid: Grid) -> Array:
    """2 for a mode whose conjugate the real FFT leaves out, and otherwise 1. For all modes."""
    result = np.ones([1] * grid.ndim, np.uint8)
    if (axis := grid.halved_axis) is not None:
        result = result.repeat(grid.mode_shape[axis], axis)
        result.swapaxes(0, axis)[1 : (grid.shape[axis] + 1) // 2] = 2
    return np.broadcast_to(result, grid.mode_shape)


def _columns(grid: Grid) -> tuple[slice, int]:
    """Those of this rank, and the number of all."""
    return grid.local.columns, grid.partition.columns[-1].stop


def at_modes(grid: Grid, symbol: Array, modes: Sequence[int]) -> Array:
    """Whichever rank has them. Modes are numbered as `ravel` numbers those of the whole grid."""
    own, count = _columns(grid)
    x, column = np.divmod(modes, count)
    is_own = (own.start <= column) & (column < own.stop)
    values = np.full(len(modes), -np.inf)
    values[is_own] = symbol.reshape(-1, own.stop - own.start)[x[is_own], column[is_own] - own.start]
    return np.max(grid.ranks.allgather(values), axis=0)


def extreme_mode(grid: Grid, symbol: Array, sign: int, skipped: int) -> int:
    """The first, after those skipped, at which sign * symbol is least."""
    (own, count), skipped = _columns(grid), skipped * grid.ranks.is_root
    rest = symbol.ravel()[skipped:]
    index = int(rest.argmin() if sign > 0 else rest.argmax())
    x, column = divmod(index + skipped, own.stop - own.start)
    return min(grid.ranks.allgather((sign * rest[index], x * count + own.start + column)))[1]


class Transform:
    """From real values to modes along `axes`, each with its boundary. It takes no weights."""

    def __init__(self, axes: Sequence[int], boundaries: Sequence[str]) -> None:
        self._fft = transforms()
        kinds = dict(zip(axes, boundaries, strict=True))
        self._waves = tuple(axis for axis in axes if kinds[axis] == "periodic")
        self._cosines = tuple(axis for axis in axes if kinds[axis] != "periodic")
        self._kinds = (1, 1) if any(LAYOUTS[each].has_wall_nodes for each in boundaries) else (2, 3)

    def forward(self, values: Array, modes: Array) -> None:
        """`modes` may be complex for the sake of a periodic x, along which this does not go."""
        fft = self._fft
        if self._cosines:
            real = np.empty_like(values) if modes.dtype.kind == "c" else modes
            fft.dct(values, self._cosines, values := real, self._kinds[0])
        if self._waves:
            fft.rfft(values, self._waves, modes)
        elif values is not modes:
            modes[...] = values

    def inverse(self, modes: Array, values: Array) -> None:
        """May overwrite `modes`."""
        if self._waves:
            self._fft.irfft(modes, self._waves, values)
        if self._cosines:
            source = values if self._waves else modes.real
            self._fft.dct(source, self._cosines, values, self._kinds[1])


class WholeTransform(Transform):
    """Along all axes, into modes of `mode_shape` and `mode_type`."""

    def __init__(self, grid: Grid) -> None:
        self._x_apart = grid.halved_axis is None and grid.boundaries[0] == "periodic"
        super().__init__(range(self._x_apart, grid.ndim), grid.boundaries[self._x_apart :])

    def forward(self, values: Array, modes: Array) -> None:
        super().forward(values, modes)
        if self._x_apart:
            self._fft.fft(modes, (0,), modes, True)

    def inverse(self, modes: Array, values: Array) -> None:
        if self._x_apart:
            self._fft.fft(modes, (0,), modes, False)
        super().inverse(modes, values)
