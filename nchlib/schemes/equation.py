"""What a user's scheme is given. The names without an underscore are public, and must last."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nchlib.case.keys import mobility_varies
from nchlib.errors import InputError
from nchlib.model.grid import Array
from nchlib.spaces.spectral import SpectralSpace

DIFFERENCE_STEP = 1e-5


class Equation:
    """phi_t = -G(mu) + source,  mu = L(phi) + dF(phi).  L takes in epsilon^2, and G the mobility.

    Fields are NumPy arrays. Combine them node by node, and sum them by `integral`.
    """

    def __init__(self, space: SpectralSpace) -> None:
        self.case = space.problem.case
        self.beta: float = self.case.beta
        self.t = 0.0  # at which the step begins
        self.earlier: list[Array] = []  # the fields before phi, latest first
        self.memory: dict[str, Any] = {}  # numbers that the scheme keeps from step to step
        self._space, self._problem = space, space.problem
        self._L, self._G = space.epsilon2 * space.symbols[0], space.mobility * space.symbols[1]
        self._heeded: set[str] = set()

    def F(self, phi: Array) -> Array:
        return self._problem.potential(phi)[0]

    def dF(self, phi: Array) -> Array:
        return self._problem.potential(phi)[1]

    def d2F(self, phi: Array) -> Array:
        """By a central difference, good to about 1e-10."""
        phi = np.asarray(phi, float)
        rise = self.dF(phi + DIFFERENCE_STEP) - self.dF(phi - DIFFERENCE_STEP)
        return rise / (2 * DIFFERENCE_STEP)

    def L(self, field: Array) -> Array:
        return self._by_modes(self._L, field)

    def G(self, mu: Array, phi: Array | None = None) -> Array:
        """A mobility that varies needs the `phi` at which to take it."""
        if not mobility_varies(self.case):
            return self._by_modes(self._G, mu)
        if phi is None:
            raise InputError("mobility: varies, so G needs the field too, as in G(mu, phi)")
        self._heeded.add("mobility")
        self._space.pairs += self._problem.transport_pairs
        return self._problem.transport(self._problem.mobility_at(phi))(mu)

    def mu(self, phi: Array) -> Array:
        return self.L(phi) + self.dF(phi)

    def source(self, t: float) -> Array | float:
        """With any noise; 0 if there is neither."""
        self._heeded.add("source")
        return 0.0 if (source := self._space.source(t)) is None else source

    def rate(self, phi: Array, t: float) -> Array:
        """phi_t."""
        return self.source(t) - self.G(self.mu(phi), phi)

    def solve(self, field: Array, tau: float, beta: float = 0.0) -> Array:
        """u, where u + tau G (L + beta) u = field. A mobility that varies counts at its largest."""
        return self._by_modes(1 / (1 + tau * self._G * (self._L + beta)), field)

    def apply(self, function: Callable[[Array, Array], Array], field: Array) -> Array:
        """Multiply each mode by function(L, G) of its eigenvalues."""
        factors = np.asarray(function(self._L, self._G))
        if factors.dtype.kind == "c":
            raise InputError("apply: the function must be real")
        if np.isnan(factors).any():
            raise InputError(
                "apply: the function is NaN in some mode, such as the mean, where L and G are 0; "
                "scipy.special.exprel(z) is (exp(z) - 1) / z without that fault"
            )
        return self._by_modes(factors, field)

    def integral(self, field: Array) -> float:
        return self._space.integral(self._on_nodes(field))

    def extremes(self, field: Array) -> tuple[float, float]:
        return self._space.extremes(self._on_nodes(field))

    def energy(self, phi: Array) -> float:
        return self.integral(phi * self.L(phi) / 2 + self.F(phi))

    def _on_nodes(self, field: Any) -> Array:
        return np.broadcast_to(field, self._space.field().shape)

    def _by_modes(self, factors: Array, field: Array) -> Array:
        return self._space.by_modes(factors, self._on_nodes(field))
