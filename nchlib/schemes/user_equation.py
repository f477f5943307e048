"""What a user's scheme is given. The names without an underscore are public, and must last."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from nchlib.case.keys import mobility_varies
from nchlib.errors import InputError
from nchlib.grid import Array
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


# MERGED
# On several ranks, a user's scheme has only some rows of each field.
#
# A mean or a shift of those would be wrong without a sign, so its arrays refuse all but work node by
# node. This catches slips; `np.asarray` gets past it.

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

    def __init__(self, equation: Any) -> None:
        vars(self)["_equation"] = equation

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._equation, name, value)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._equation, name)
        if not callable(found):
            return guarded(found)
        return lambda *given, **named: guarded(found(*bare(given), **bare(named)))
