"""Spectral derivatives along one axis, from which a geometry makes its gradient and divergence.

Along an axis with walls, a scalar field is a series of cosines. The component of a vector across
those walls is a series of sines, so it vanishes there and nothing flows through them.

The divergence is minus the adjoint of the gradient: (div w, u) = -(w, grad u), with the weights of
the nodes. Since a constant has no gradient, the integral of any divergence is 0. Both drop the
Nyquist mode, the shortest wave on the grid, whose derivative vanishes at every node.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from nchlib.grid import Array, Grid
from nchlib.transforms.fft import transforms


class AlongAxis:
    """An operator that couples the nodes only along one axis, on any number of ranks."""

    def __init__(self, grid: Grid, axis: int) -> None:
        self._fft, self._grid, self._axis, self._n = transforms(), grid, axis, grid.counts[axis]

    def _along(self, values: Array) -> Array:
        """Values along the axis, shaped to broadcast against the arrays of `_on_lines`."""
        # On a grid of several blocks, lines along x come in bundles that are indexed [x, line].
        bundled = self._axis == 0 and not self._grid.local.is_one_block
        return values.reshape(-1, *[1] * (1 if bundled else self._grid.ndim - 1))

    def _wavenumbers(self, half_waves: Array) -> Array:
        """The wavenumbers of modes that fit so many half waves into the box."""
        return self._along(half_waves * math.pi / self._grid.lengths[self._axis])

    def _on_lines(self, apply: Callable[..., None], *fields: Array) -> Array:
        """The field that `apply(*fields, out)` writes, given whole lines with this axis first."""

        def on_part(*parts: Array) -> Array:
            out = np.empty(parts[0].shape)
            apply(*[each.swapaxes(0, self._axis) for each in (*parts, out)])
            return out

        local = self._grid.local
        if self._axis:
            return local.by_blocks(on_part, *fields)
        return local.along_x(on_part, *fields, onto=local)


class Derivative(AlongAxis, ABC):
    """The derivative along one axis. A subclass gives it for one boundary."""

    def of_scalar(self, field: Array) -> Array:
        """This axis's component of the gradient of a field."""
        return self._on_lines(self._of_scalar, np.asarray(field, float))

    def of_component(self, field: Array) -> Array:
        """The part of a vector's divergence that comes from its component along this axis."""
        return self._on_lines(self._of_component, np.asarray(field, float))

    @abstractmethod
    def _of_scalar(self, field: Array, out: Array) -> None: ...

    @abstractmethod
    def _of_component(self, field: Array, out: Array) -> None: ...


class _Fourier(Derivative):
    """Along a periodic axis, where scalars and components are alike."""

    def _of_scalar(self, field: Array, out: Array) -> None:
        half_waves = 2 * np.arange(self._n // 2 + 1)
        k = self._wavenumbers(half_waves * (half_waves < self._n))
        self._fft.rfft(field, (0,), modes := np.empty_like(field[: len(k)], complex))
        modes *= 1j * k
        self._fft.irfft(modes, (0,), out)

    _of_component = _of_scalar


class _Cosines(Derivative):
    """Along a `no_flux` axis. Sine m has the index m - 1 in the DST-II."""

    def _of_scalar(self, field: Array, out: Array) -> None:
        self._fft.dct(field, (0,), modes := np.empty_like(out), 2)
        np.multiply(modes[1:], -self._wavenumbers(np.arange(1, self._n)), out=out[:-1])
        out[-1] = 0
        self._fft.dst(out, (0,), out, 3)

    def _of_component(self, field: Array, out: Array) -> None:
        self._fft.dst(field, (0,), modes := np.empty_like(out), 2)
        np.multiply(modes[:-1], self._wavenumbers(np.arange(1, self._n)), out=out[1:])
        out[0] = 0
        self._fft.dct(out, (0,), out, 3)


class _CosinesWithWallNodes(Derivative):
    """Along an axis with a node on each wall. The DST-I takes the inner nodes alone."""

    @property
    def _roots(self) -> Array:
        """The roots of the weights, times which a field has an orthonormal DCT-I and DST-I."""
        return np.sqrt(self._along(self._grid.cell_widths[self._axis]))

    def _of_scalar(self, field: Array, out: Array) -> None:
        self._fft.dct(field * self._roots, (0,), modes := np.empty_like(out), 1)
        self._fft.dst(modes[1:-1] * -self._wavenumbers(np.arange(1, self._n)), (0,), out[1:-1], 1)
        out[0] = out[-1] = 0
        out /= self._roots

    def _of_component(self, field: Array, out: Array) -> None:
        modes = np.zeros_like(out)
        self._fft.dst((field * self._roots)[1:-1], (0,), modes[1:-1], 1)
        modes[1:-1] *= self._wavenumbers(np.arange(1, self._n))
        self._fft.dct(modes, (0,), out, 1)
        out /= self._roots


def derivatives(grid: Grid) -> list[Derivative]:
    """The derivative along each axis of a grid."""
    walled = _CosinesWithWallNodes if grid.has_wall_nodes else _Cosines
    return [
        (_Fourier if layout.is_periodic else walled)(grid, axis)
        for axis, layout in enumerate(grid.layouts)
    ]
