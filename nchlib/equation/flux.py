"""G_M: the flux with a mobility that varies from node to node. Each form is symmetric, cannot
raise the energy, and is M G where M is constant."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from nchlib.grid import Array, Grid
from nchlib.transforms.fft import transforms
from nchlib.transforms.multipliers import Operator

Transport = Callable[[Array], Operator]  # from M at the nodes


def by_weighting(grid: Grid, conserved: bool) -> Transport:
    """M mu, or M (mu - mean(M mu) / mean(M))."""

    def given(mobility: Array) -> Operator:
        total = grid.integrate(mobility)

        def apply(mu: Array) -> Array:
            flow = mobility * mu
            return flow - mobility * (grid.integrate(flow) / total) if conserved and total else flow

        return apply

    return given


def by_kernel(L: Operator) -> Transport:
    """The integral of J(x - y) (M(x) + M(y)) / 2 (mu(x) - mu(y))."""

    def given(mobility: Array) -> Operator:
        L_mobility = L(mobility)
        return lambda mu: (mobility * L(mu) + L(mobility * mu) - mu * L_mobility) / 2

    return given


def by_gradients(grid: Grid) -> Transport:
    """-div(M grad mu), spectrally, an axis at a time.

    The slope of a grid's shortest wave vanishes at every node, so that wave would never move.
    It takes the mean of M instead.
    """
    kinds: dict[str, Any] = {"periodic": _Waves, "no_flux": _Cosines, "truncated": _CosinesWithEnds}
    terms = [kinds[boundary](grid, axis) for axis, boundary in enumerate(grid.boundaries)]

    def given(mobility: Array) -> Operator:
        mean = grid.integrate(mobility) / grid.volume

        def apply(mu: Array) -> Array:
            total = terms[0](mobility, mean, mu)
            for term in terms[1:]:
                total += term(mobility, mean, mu)
            return total

        return apply

    return given


class _Term(ABC):
    """-d/dx (M d/dx mu) along one axis. Arrays are seen with that axis first."""

    def __init__(self, grid: Grid, axis: int) -> None:
        self._fft, self._grid, self._axis, self._n = transforms(), grid, axis, grid.counts[axis]

    def _along(self, values: Array) -> Array:
        bundled = self._axis == 0 and not self._grid.share.is_one_block  # as [x, line]
        return values.reshape(-1, *[1] * (1 if bundled else self._grid.ndim - 1))

    def _wavenumbers(self, half_waves: Array) -> Array:
        return self._along(half_waves * math.pi / self._grid.lengths[self._axis])

    def __call__(self, mobility: Array, mean: float, mu: Array) -> Array:
        share, on_lines = self._grid.share, partial(self._on_lines, mean)
        if self._axis:
            return share.by_blocks(on_lines, mobility, mu)
        return share.along_x(on_lines, mobility, mu, onto=share)

    def _on_lines(self, mean: float, mobility: Array, mu: Array) -> Array:
        out = np.empty(mu.shape)
        mobility, mu, lines = (each.swapaxes(0, self._axis) for each in (mobility, mu, out))
        self._apply(mobility, mean, mu, lines)
        return out

    @abstractmethod
    def _apply(self, mobility: Array, mean: float, mu: Array, out: Array) -> None: ...


class _Waves(_Term):
    def _apply(self, mobility: Array, mean: float, mu: Array, out: Array) -> None:
        fft, k = self._fft, self._wavenumbers(2 * np.arange(self._n // 2 + 1))
        fft.rfft(mu, (0,), modes := np.empty_like(mu[: len(k)], complex))
        shortest = k[-1] ** 2 * mean * modes[-1]
        modes *= 1j * k
        fft.irfft(modes, (0,), out)
        out *= mobility
        fft.rfft(out, (0,), modes)
        modes *= -1j * k
        if self._n % 2 == 0:
            modes[-1:] = shortest
        fft.irfft(modes, (0,), out)


class _Cosines(_Term):
    """The slope of cosine m is sine m, which the DST-II numbers m - 1."""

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


class _CosinesWithEnds(_Term):
    """Sines vanish at both ends, so the DST-I has the inner nodes alone."""

    def _apply(self, mobility: Array, mean: float, mu: Array, out: Array) -> None:
        fft, k = self._fft, self._wavenumbers(np.arange(1, self._n + 1))
        roots = np.sqrt(self._along(self._grid.axis_weights[self._axis]))
        fft.dct(mu * roots, (0,), modes := np.empty_like(out), 1)
        modes[-1:] *= k[-1] ** 2 * mean
        modes[0], inner = 0, modes[1:-1]
        fft.dst(inner * k[:-1], (0,), inner, 1)
        fft.dst(inner * mobility[1:-1], (0,), inner, 1)
        inner *= k[:-1]
        fft.dct(modes, (0,), out, 1)
        out /= roots
