"""The flux: the operator G_M in phi_t = -G_M mu, with its mobility M.

    flux                    G                   G_M mu, where M varies
    nonlocal                L                   the integral of J (M(x) + M(y))/2 (mu(x) - mu(y))
    laplacian               -Laplacian          -div(M grad mu)
    allen_cahn              1                   M mu
    conserved_allen_cahn    1, less the mean    M (mu - mean(M mu) / mean(M))

Each G_M is symmetric, cannot raise the energy, and is M G where M is constant.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from nchlib.case.case import Case, formula_of
from nchlib.case.coefficients import surveyed_values, varying
from nchlib.case.key_types import MOBILITY_VARIABLES
from nchlib.case.keys import mobility_varies
from nchlib.case.phases import wells_of
from nchlib.formulas.formula import Operation
from nchlib.formulas.hoisting import Hoisted, hoisted
from nchlib.geometry.derivatives import AlongAxis
from nchlib.geometry.geometry import Geometry
from nchlib.geometry.links import LinkLaplacian, sparse_laplacian
from nchlib.geometry.region import Region
from nchlib.grid import Array
from nchlib.kernels.symbols import laplacian_symbol, stencil_symbol
from nchlib.transforms.multipliers import Operator, multiplier


class Flux:
    """The flux and the mobility of one case, on its geometry."""

    def __init__(self, case: Case, geometry: Geometry) -> None:
        self._case, self._geometry = case, geometry
        self.mobility_varies = mobility_varies(case)
        # Whether the flux conserves the integral of phi. A term can still change it.
        self.conserves_mass = case.flux != "allen_cahn"
        self.is_pointwise = case.flux.endswith("allen_cahn")  # G takes no derivative
        local = case.kernel == "local"
        # Whether G is the kernel's operator. With the local kernel, that is -Laplacian too.
        self.is_kernel_operator = case.flux == "nonlocal" or (case.flux == "laplacian" and local)
        self.is_laplacian = case.flux == "laplacian" or (case.flux == "nonlocal" and local)
        self.is_stencil = self.is_laplacian and case.laplacian == "finite_difference"
        # The transform pairs that G_M takes where the mobility varies.
        self.pairs = 0 if self.is_pointwise or self.is_stencil else 2 if self.is_laplacian else 3

    @cached_property
    def has_closed_parts(self) -> bool:
        """Whether a region has several parts, between which the flux carries nothing."""
        region = self._geometry
        return self.is_stencil and isinstance(region, Region) and bool(region.parts.max() > 1)

    @cached_property
    def mobility_formula(self) -> Hoisted:
        """A mobility that varies, as a formula in phi and coefficients that is cut off at 0."""
        mobility = formula_of(self._case, str(self._case.mobility), MOBILITY_VARIABLES)
        return hoisted(Operation("maximum", (mobility, 0.0)))

    def mobility_at(self, phi: Array, coefficients: tuple[Any, ...] = ()) -> Array:
        """A mobility that varies, at each of these values of phi and of its coefficients."""
        values = self.mobility_formula.value(phi, coefficients)
        return values if values.shape == phi.shape else values + np.zeros(phi.shape)

    def largest_mobility(self, phi: Array) -> float:
        """The largest finite mobility at a few values of phi, anywhere and at any time."""
        found = varying(vars(self._case), "mobility")
        values = self.mobility_at(phi[:, None], (*surveyed_values(found).T,) if found else ())
        return float(values[np.isfinite(values)].max(initial=0))

    @cached_property
    def typical_mobility(self) -> float:
        """M if it is constant, and otherwise its largest value over the potential's scale.

        That is from phi = -1 to 1, or from one phase to the other if they lie on another scale. If
        a mobility that varies is nowhere positive in that range, this is 1.
        """
        if not isinstance(self._case.mobility, str):
            return self._case.mobility
        scale = wells_of(vars(self._case)).scale
        return self.largest_mobility(scale.at(np.linspace(-1, 1, 41))) or 1.0

    def symbol(self, of_kernel: Array) -> Array:
        """The eigenvalues of G, given those of the kernel's operator."""
        if self.is_pointwise:
            ones = np.ones_like(of_kernel)
            # To conserve mass, G must vanish on the constant mode, which is rank 0's first.
            ones.flat[0] = not (self.conserves_mass and self._geometry.ranks.is_root)
            return ones
        return of_kernel if self.is_kernel_operator else self.laplacian_symbol()

    def laplacian_symbol(self) -> Array:
        """The eigenvalues of -Laplacian, in the form that the key `laplacian` chooses."""
        is_spectral = self._case.laplacian == "spectral"
        return (laplacian_symbol if is_spectral else stencil_symbol)(self._geometry)

    def operator(self, symbol: Array) -> Operator:
        """G as a map from field to field, given its `symbol`, unless it is the kernel's."""
        geometry = self._geometry
        if geometry.inside is None:
            return LinkLaplacian(geometry) if self.is_stencil else multiplier(geometry, symbol)
        if self.is_stencil:
            return sparse_laplacian(geometry, geometry.inside)
        return self._pointwise(np.ones(geometry.shape))

    def with_mobility(self, mobility: Array, G: Operator) -> Operator:
        """G_M for these values of M at the nodes, given the operator G."""
        if self.is_pointwise:
            return self._pointwise(mobility)
        if self.is_stencil:
            return LinkLaplacian(self._geometry, self._geometry.inside, mobility)
        if self.is_laplacian:
            return self._by_gradients(mobility)
        # The integral in the table above, written with three uses of the kernel's operator.
        G_mobility, restricted = G(mobility), self._geometry.restricted
        return lambda mu: restricted(mobility * G(mu) + G(mobility * mu) - mu * G_mobility, 0.0) / 2

    def _pointwise(self, mobility: Array) -> Operator:
        """G_M for the two Allen-Cahn fluxes, as the table above gives it."""
        integrate, conserved = self._geometry.integrate, self.conserves_mass
        total = integrate(mobility)

        def apply(mu: Array) -> Array:
            flow = mobility * mu
            if conserved and total:
                flow = flow - mobility * (integrate(flow) / total)
            return self._geometry.restricted(flow, 0.0)

        return apply

    def _by_gradients(self, mobility: Array) -> Operator:
        """-div(M grad mu), with spectral derivatives and one axis at a time.

        The derivative of the Nyquist mode, the shortest wave on the grid, vanishes at every node,
        so that mode would never change. It gets -Laplacian times the mean of M instead.
        """
        (first, *others), mean = self._axes, self._geometry.mean(mobility)

        def apply(mu: Array) -> Array:
            total = first(mobility, mean, mu)
            for axis in others:
                total += axis(mobility, mean, mu)
            return total

        return apply

    @cached_property
    def _axes(self) -> list["_AlongAxis"]:
        grid = self._geometry
        walled = _CosinesWithWallNodes if grid.has_wall_nodes else _Cosines
        return [
            (_Fourier if layout.is_periodic else walled)(grid, axis)
            for axis, layout in enumerate(grid.layouts)
        ]


class _AlongAxis(AlongAxis, ABC):
    """The operator -d/dx (M d/dx mu) along one axis. A subclass gives it for one boundary."""

    def __call__(self, mobility: Array, mean: float, mu: Array) -> Array:
        return self._on_lines(lambda M, mu, out: self._apply(M, mean, mu, out), mobility, mu)

    @abstractmethod
    def _apply(self, mobility: Array, mean: float, mu: Array, out: Array) -> None:
        """Write the result into `out`. All arrays have this axis first, and `mean` is M's mean."""


class _Fourier(_AlongAxis):
    """Along a periodic axis, by the real FFT. Only an even n has a Nyquist mode."""

    def _apply(self, mobility: Array, mean: float, mu: Array, out: Array) -> None:
        fft, k = self._fft, self._wavenumbers(2 * np.arange(self._n // 2 + 1))
        fft.rfft(mu, (0,), modes := np.empty_like(mu[: len(k)], complex))
        nyquist = k[-1] ** 2 * mean * modes[-1]
        modes *= 1j * k
        fft.irfft(modes, (0,), out)
        out *= mobility
        fft.rfft(out, (0,), modes)
        modes *= -1j * k
        if self._n % 2 == 0:
            modes[-1:] = nyquist
        fft.irfft(modes, (0,), out)


class _Cosines(_AlongAxis):
    """Along a `no_flux` axis, where mu is a series of cosines and its derivative one of sines.

    The derivative of cosine m is a multiple of sine m, which has the index m - 1 in the DST-II.
    """

    def _apply(self, mobility: Array, mean: float, mu: Array, out: Array) -> None:
        fft, k = self._fft, self._wavenumbers(np.arange(1, self._n))
        fft.dct(mu, (0,), modes := np.empty_like(out), 2)
        np.multiply(modes[1:], k, out=out[:-1])
        out[-1] = 0
        fft.dst(out, (0,), modes, 3)
        modes *= mobility
        fft.dst(modes, (0,), modes, 2)
        np.multiply(modes[:-1], k, out=out[1:])
        out[0] = 0
        fft.dct(out, (0,), out, 3)


class _CosinesWithWallNodes(_AlongAxis):
    """Along an axis with a node on each wall, by the DCT-I.

    The derivative is a series of sines, which vanish at the walls. So its transform, the DST-I,
    takes the inner nodes alone.
    """

    def _apply(self, mobility: Array, mean: float, mu: Array, out: Array) -> None:
        fft, k = self._fft, self._wavenumbers(np.arange(1, self._n + 1))
        roots = np.sqrt(self._along(self._grid.cell_widths[self._axis]))
        fft.dct(mu * roots, (0,), modes := np.empty_like(out), 1)
        modes[-1:] *= k[-1] ** 2 * mean
        modes[0], inner = 0, modes[1:-1]
        fft.dst(inner * k[:-1], (0,), inner, 1)
        fft.dst(inner * mobility[1:-1], (0,), inner, 1)
        inner *= k[:-1]
        fft.dct(modes, (0,), out, 1)
        out /= roots
