"""The box of the paper, at whose walls the kernel is cut off: both integrals in

    L phi(x) = (J*1)(x) phi(x) - (J*phi)(x)

run over the box alone, by the trapezoid rule. No transform diagonalises this L.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property, reduce
from typing import Any

import numpy as np

from nchlib import registry
from nchlib.case.keys import Keys, is_fractional
from nchlib.geometry.geometry import Geometry
from nchlib.grid import Array
from nchlib.kernels.builtin import Kernel
from nchlib.kernels.convolution import convolution_transform
from nchlib.kernels.symbols import fourier_modes, sample_counts, sampled_transform
from nchlib.transforms.fft import fast_length, transforms
from nchlib.transforms.multipliers import Operator

TRANSFORM_ROUNDING = 1e-15  # relative to the largest value


@registry.geometries.add("truncated")
class TruncatedBox(Geometry):
    """The geometry of `boundary: truncated`."""

    solvers, is_diagonal = ("cg", "direct"), False

    @classmethod
    def applies_to(cls, keys: Mapping[str, Any]) -> bool:
        """Whether the case has `boundary: truncated`, and fills the box."""
        return keys["boundary"] == "truncated" and keys.get("region") is None

    @classmethod
    def conflicts(cls, case: Keys) -> Iterator[str]:
        """Refuse kernels that have no integral, and all that needs L to be diagonal."""
        other = "use `boundary: periodic` or `no_flux`"
        if case.kernel == "local" or is_fractional(case):
            yield f"kernel: `{case.kernel}` has no integral for `truncated` to cut off; {other}"
        for key in ("long_range", "noise"):  # these need a function of G, and so its symbol
            if getattr(case, key) and case.flux == "nonlocal":
                yield f"{key}: not with `flux: nonlocal` on `truncated`; change `flux`, or {other}"
        if case.symbol == "exact":
            yield f"symbol: `exact` does not exist on `boundary: truncated`; remove it, or {other}"
        if case.solver == "fft":
            yield f"solver: `fft` cannot diagonalise `boundary: truncated`; use `cg`, or {other}"

    @cached_property
    def weights(self) -> Array:
        """The weights of the trapezoid rule: a cell's volume, halved for each wall at the node."""
        return reduce(np.multiply.outer, self.cell_widths)

    def integrate(self, field: Array) -> float:
        """The integral of a field over the box, by the trapezoid rule."""
        return float(np.sum(self.weights * field))

    def kernel_operator(
        self, kernel: Kernel | None, symbol: Array, is_convolution: bool = False
    ) -> Operator:
        """L with the kernel cut off at the walls. It has no use for the symbol."""
        assert kernel is not None
        return TruncatedOperator(self, kernel, is_convolution)


class TruncatedOperator:
    """The operator L on a `TruncatedBox`.

    J*phi is a product with a Toeplitz matrix. It is done by FFT, on a grid that is padded with
    enough zeros that the kernel does not wrap around.
    """

    def __init__(self, grid: Geometry, kernel: Kernel, is_convolution: bool = False) -> None:
        reached = sample_counts(grid, kernel)
        periods = [fast_length(n + count) for n, count in zip(grid.counts, reached, strict=True)]
        self._fft = transforms()
        self._relative_weights = grid.weights / grid.cell_volume
        transform_of = convolution_transform if is_convolution else sampled_transform
        transform = transform_of(grid, kernel, periods, fourier_modes(periods))
        # The transform of a well-resolved kernel vanishes, to rounding, in the high modes of the
        # last axis. Those modes are dropped before the transforms along the other axes.
        peaks = np.abs(transform).reshape(-1, transform.shape[-1]).max(axis=0)
        self._kept = 1 + np.flatnonzero(peaks >= TRANSFORM_ROUNDING * peaks.max())[-1]
        # Each factor is repeated, once for the real and once for the imaginary part of its mode.
        self._transform = np.repeat(transform[..., : self._kept], 2, axis=-1)
        self._shape = grid.shape
        self._rows = np.zeros((*grid.shape[:-1], periods[-1]))
        self._convolved_rows = np.empty_like(self._rows)
        self._row_modes = np.empty((*grid.shape[:-1], transform.shape[-1]), complex)
        self._modes = np.empty((*periods[:-1], self._kept), complex)
        self._diagonal = 0.0 if is_convolution else self._convolve(np.ones(grid.shape)).copy()

    def __call__(self, field: Array) -> Array:
        """L times a field, which is (J*1) field - J*field, or the second term alone."""
        return self._diagonal * field - self._convolve(field)

    def _convolve(self, field: Array) -> Array:
        """J*field by the trapezoid rule, as a view of an array that the next call overwrites."""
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
