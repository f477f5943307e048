"""What a user's scheme is given. The names without an underscore are public, and must last."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from nchlib.errors import InputError
from nchlib.grid import Array
from nchlib.spaces.spectral import SpectralSpace

DIFFERENCE_STEP = 1e-5


class UserEquation:
    """phi_t = -G(mu) + source,  mu = L(phi) + dF(phi).  L takes in epsilon^2, and G the mobility.

    Fields are NumPy arrays. Combine them node by node, and sum them by `integral`.
    """

    def __init__(self, space: SpectralSpace, used: set[str]) -> None:
        self.case = space.equation.case
        self.beta: float = self.case.beta
        self.t = 0.0  # at which the step begins
        self.earlier: list[Array] = []  # the fields before phi, latest first
        self.memory: dict[str, Any] = {}  # numbers that the scheme keeps from step to step
        self._space, self._equation = space, space.equation
        self._L, self._G = space.epsilon2 * space.L, space.mobility * space.G
        self._used = used  # gets the parts of the equation that a step has asked for

    def F(self, phi: Array) -> Array:
        return self._equation.potential(phi)[0]

    def dF(self, phi: Array) -> Array:
        return self._equation.potential(phi)[1]

    def d2F(self, phi: Array) -> Array:
        """By a central difference, good to about 1e-10."""
        return self._equation.potential.curvature(np.asarray(phi, float), DIFFERENCE_STEP)

    def L(self, field: Array) -> Array:
        return self._by_modes(self._L, field)

    def G(self, mu: Array, phi: Array | None = None) -> Array:
        """A mobility that varies needs the `phi` at which to take it."""
        if not self._equation.flux.mobility_varies:
            return self._by_modes(self._G, mu)
        if phi is None:
            raise InputError("mobility: varies, so G needs the field too, as in G(mu, phi)")
        self._used.add("mobility")
        self._space.pairs += self._equation.flux.pairs
        return self._equation.flux_at(phi)(mu)

    def mu(self, phi: Array) -> Array:
        return self.L(phi) + self.dF(phi)

    def source(self, t: float) -> Array | float:
        """With any noise; 0 if there is neither."""
        if self._equation.terms_depend_on_phi:
            raise InputError("scheme: a term depends on phi, so use eq.rate in place of eq.source")
        return self._terms(None, t)

    def _terms(self, phi: Array | None, t: float) -> Array | float:
        self._used.add("terms")
        return 0.0 if (rate := self._equation.added_rate(phi, t)) is None else rate

    def rate(self, phi: Array, t: float) -> Array:
        """phi_t."""
        return self._terms(phi, t) - self.G(self.mu(phi), phi)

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


# On several ranks, a user's scheme has only some rows of each field. A mean or a shift of those
# would be wrong without any sign of it, so its arrays refuse all functions but these, which work
# node by node. That catches slips; `np.asarray` gets past it.
NODE_BY_NODE = """
    where clip copy zeros_like ones_like empty_like full_like broadcast_to broadcast_arrays shape
    ndim real imag round around nan_to_num polyval isclose select interp piecewise sinc result_type
    copyto
"""


def _refuse(name: str) -> NoReturn:
    raise InputError(
        f"scheme: {name} would see only one rank's rows; use eq.integral, eq.extremes and the "
        "operators of eq, or run on one process"
    )


class Rows(np.ndarray):
    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or ufunc.signature:
            _refuse("a sum, mean or extreme")
        return guarded(ufunc(*bare(inputs), **bare(options)))

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if function.__name__ not in NODE_BY_NODE.split():
            _refuse(f"`{function.__name__}`")
        return guarded(function(*bare(arguments), **bare(options)))


def bare(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: bare(each) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(bare, value))
    return np.asarray(value) if isinstance(value, Rows) else value


def guarded(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(guarded, value))
    return value.view(Rows) if isinstance(value, np.ndarray) and value.ndim else value


class Guarded:
    """An `Equation` that takes and gives such arrays."""

    def __init__(self, eq: Any) -> None:
        vars(self)["_equation"] = eq

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._equation, name, value)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._equation, name)
        if not callable(found):
            return guarded(found)
        return lambda *given, **named: guarded(found(*bare(given), **bare(named)))
