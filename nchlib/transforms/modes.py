"""A grid's orthonormal transform: Fourier along its periodic axes, and cosine along the others.

The symbol of an operator is the array of its eigenvalues, one for each mode of this transform.
Under MPI a rank holds only some columns of a symbol, where a column is the line of all modes along
x for one mode along y and z.
"""

from collections.abc import Sequence

import numpy as np

from nchlib.grid import LAYOUTS, Array, Grid
from nchlib.transforms.fft import transforms


def mode_type(grid: Grid, dtype: type | np.dtype = float) -> np.dtype:
    """The type of the modes of a field of this precision: complex if any axis is periodic."""
    return np.result_type(dtype, np.complex64 if "periodic" in grid.boundaries else dtype)


def multiplicity(grid: Grid) -> Array:
    """How often each stored mode of the whole grid counts in Parseval's sum.

    That is twice if the real FFT leaves out its complex conjugate, and otherwise once.
    """
    result = np.ones([1] * grid.ndim, np.uint8)
    if (axis := grid.halved_axis) is not None:
        result = result.repeat(grid.mode_shape[axis], axis)
        result.swapaxes(0, axis)[1 : (grid.shape[axis] + 1) // 2] = 2
    return np.broadcast_to(result, grid.mode_shape)


def _columns(grid: Grid) -> tuple[slice, int]:
    """The range of columns that this rank holds, and the number of columns of the whole grid."""
    return grid.local.columns, grid.partition.columns[-1].stop


def at_modes(grid: Grid, symbol: Array, modes: Sequence[int]) -> Array:
    """The values of a symbol at these modes, from whichever ranks hold them.

    A mode's number is its place in the flattened array of all modes of the whole grid.
    """
    own, count = _columns(grid)
    x, column = np.divmod(modes, count)
    is_own = (own.start <= column) & (column < own.stop)
    values = np.full(len(modes), -np.inf)
    values[is_own] = symbol.reshape(-1, own.stop - own.start)[x[is_own], column[is_own] - own.start]
    return np.max(grid.ranks.allgather(values), axis=0)


def extreme_mode(grid: Grid, symbol: Array, sign: int, skipped: int) -> int:
    """The number of the mode at which a symbol is least (`sign` = 1) or greatest (`sign` = -1).

    The first `skipped` modes are left out. Of several equal ones, the first is taken.
    """
    (own, count), skipped = _columns(grid), skipped * grid.ranks.is_root
    rest = symbol.ravel()[skipped:]
    index = int(rest.argmin() if sign > 0 else rest.argmax())
    x, column = divmod(index + skipped, own.stop - own.start)
    return min(grid.ranks.allgather((sign * rest[index], x * count + own.start + column)))[1]


class Transform:
    """The transform between real values and modes along some axes, given their boundaries.

    The cosine transform is the DCT-II, or the DCT-I if nodes lie on the walls. For the DCT-I, the
    caller must first multiply by the square root of the weights, as `Multiplier` does.
    """

    def __init__(self, axes: Sequence[int], boundaries: Sequence[str]) -> None:
        self._fft = transforms()
        kinds = dict(zip(axes, boundaries, strict=True))
        self._fourier_axes = tuple(axis for axis in axes if kinds[axis] == "periodic")
        self._cosine_axes = tuple(axis for axis in axes if kinds[axis] != "periodic")
        self._dct_types = (
            (1, 1) if any(LAYOUTS[each].has_wall_nodes for each in boundaries) else (2, 3)
        )

    def forward(self, values: Array, modes: Array) -> None:
        """Write the modes of `values` into `modes`.

        `modes` may be complex even if none of these axes is periodic, since a Fourier transform
        along x may follow.
        """
        fft = self._fft
        if self._cosine_axes:
            real = np.empty_like(values) if modes.dtype.kind == "c" else modes
            fft.dct(values, self._cosine_axes, values := real, self._dct_types[0])
        if self._fourier_axes:
            fft.rfft(values, self._fourier_axes, modes)
        elif values is not modes:
            modes[...] = values

    def inverse(self, modes: Array, values: Array) -> None:
        """Write the field that has these modes into `values`. This may overwrite `modes`."""
        if self._fourier_axes:
            self._fft.irfft(modes, self._fourier_axes, values)
        if self._cosine_axes:
            source = values if self._fourier_axes else modes.real
            self._fft.dct(source, self._cosine_axes, values, self._dct_types[1])


class WholeTransform(Transform):
    """The transform along all axes, on one rank. Its modes have `mode_shape` and `mode_type`."""

    def __init__(self, grid: Grid) -> None:
        # If x is the only periodic axis of several, it takes a complex FFT after the others.
        self._x_apart = grid.halved_axis is None and grid.boundaries[0] == "periodic"
        super().__init__(range(self._x_apart, grid.ndim), grid.boundaries[self._x_apart :])

    def forward(self, values: Array, modes: Array) -> None:
        """Write the modes of `values` into `modes`."""
        super().forward(values, modes)
        if self._x_apart:
            self._fft.fft(modes, (0,), modes, True)

    def inverse(self, modes: Array, values: Array) -> None:
        """Write the field that has these modes into `values`. This may overwrite `modes`."""
        if self._x_apart:
            self._fft.fft(modes, (0,), modes, False)
        super().inverse(modes, values)
