"""A case laid out on its grid."""

import copy
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from nchlib.case.case import Case
from nchlib.case.key_types import MOBILITY_VARIABLES, SOURCE_VARIABLES
from nchlib.case.keys import keeps_mass
from nchlib.equation import flux
from nchlib.equation.potentials import make_potential
from nchlib.formulas.derivative import with_derivative
from nchlib.formulas.formula import Formula, Operation, bound, evaluate, variables_in
from nchlib.grid import AXES, Array, Grid
from nchlib.kernels.symbols import inverse_of, kernel_symbol, laplacian_symbol
from nchlib.kernels.user_kernels import make_kernel
from nchlib.parallel.ranks import ALONE, Ranks
from nchlib.transforms.modes import at_modes, extreme_mode
from nchlib.transforms.multipliers import Operator, TruncatedOperator, multiplier

SPECTRUM_SAMPLES = 24


def grid_of(case: Case, ranks: Ranks = ALONE) -> Grid:
    counts = case.n if isinstance(case.n, tuple) else (case.n,) * len(case.domain)
    return Grid(case.domain, counts, case.boundary, np.dtype(case.precision).itemsize, ranks)


def typical_mobility(case: Case) -> float:
    """For a formula, its largest value from -1 to 1; or 1, if it has none there."""
    if not isinstance(case.mobility, str):
        return case.mobility
    formula = bound(case.mobility, MOBILITY_VARIABLES, case.parameters)
    values = evaluate(formula, dict(case) | {"phi": np.linspace(-1, 1, 41)})
    return float(values[np.isfinite(values)].max(initial=0)) or 1.0


def formula_of(case: Case, text: str, variables: tuple[str, ...]) -> Formula:
    """With all that is constant filled in."""
    numbers = {"epsilon": case.epsilon, "delta": case.delta, **(case.parameters or {})}
    return bound(text, variables, numbers)


class Problem:
    """phi_t = -G_M mu + source,  mu = epsilon^2 L phi + F'(phi), where L takes in `long_range`."""

    def __init__(self, case: Case, ranks: Ranks = ALONE) -> None:
        self.case = case
        self.grid = grid_of(case, ranks)
        self.kernel = make_kernel(case)
        self.potential = make_potential(case)
        self.typical_mobility = typical_mobility(case)
        self._manufactured = case.source == "manufactured"
        forcing = case.exact if self._manufactured else case.source
        self._forcing = None if forcing is None else self.formula(forcing, SOURCE_VARIABLES)

    def solved_as(self, case: Case) -> "Problem":
        """For a case that differs only in its steps, with all that is set up already."""
        other = copy.copy(self)
        other.case = case
        return other

    def formula(self, text: str, variables: tuple[str, ...]) -> Formula:
        return formula_of(self.case, text, variables)

    def sample(self, formula: Formula, t: float = 0.0) -> Array:
        grid, field = self.grid, np.empty(self.grid.share.shape)
        for slab in grid.share.pieces():
            field[slab] = evaluate(formula, grid.mesh | {"x": grid.mesh["x"][slab], "t": t})
        return field

    def exact(self, t: float) -> Array:
        return self.sample(self.formula(str(self.case.exact), SOURCE_VARIABLES), t)

    @property
    def source_varies(self) -> bool:
        return self._forcing is not None and "t" in variables_in(self._forcing)

    @cached_property
    def _exact_with_rate(self) -> Callable[..., tuple[Array, Array]]:
        assert self._forcing is not None
        return with_derivative(self._forcing, {}, "t", AXES)

    def chemical_potential(self, phi: Array) -> Array:
        return self.case.epsilon**2 * self.operators[0](phi) + self.potential(phi)[1]

    def source(self, t: float) -> Array | None:
        if self._forcing is None:
            return None
        if not self._manufactured:
            return self.sample(self._forcing, t)
        with np.errstate(all="ignore"):
            phi, rate = self._exact_with_rate(np.float64(t), tuple(self.grid.mesh.values()))
            phi = phi + np.zeros(self.grid.share.shape)
            mu = self.chemical_potential(phi)
            if isinstance(self.case.mobility, str):
                return rate + self.transport(self.mobility_at(phi))(mu)
            return rate + self.case.mobility * self.operators[1](mu)

    def source_at(self, nodes: Array, times: Array) -> Array:
        """A row for each time, and a column for each of these nodes, numbered as in `ravel`.

        Of a manufactured source, only the part that is the solution's own rate.
        """
        assert self._forcing is not None
        grid = self.grid
        places = zip(grid.mesh, grid.nodes, np.unravel_index(nodes, grid.shape), strict=True)
        mesh = {name: axis[index] for name, axis, index in places}
        if self._manufactured:
            values = self._exact_with_rate(times[:, None], tuple(mesh.values()))[1]
        else:
            values = evaluate(self._forcing, mesh | {"t": times[:, None]})
        return np.broadcast_to(values, (len(times), len(nodes)))

    @cached_property
    def mobility_formula(self) -> Formula:
        return Operation(
            "maximum", (self.formula(str(self.case.mobility), MOBILITY_VARIABLES), 0.0)
        )

    def mobility_at(self, phi: Array) -> Array:
        """Of a mobility that varies."""
        return evaluate(self.mobility_formula, {"phi": phi})

    def _kernel_symbol(self) -> Array:
        if self.kernel is not None:
            return kernel_symbol(self.grid, self.kernel, self.case.symbol)
        order, symbol = self.case.fractional_order, laplacian_symbol(self.grid)
        return symbol**order if order else symbol

    def _long_range_symbol(self) -> Array:
        return self.case.long_range / self.case.epsilon**2 * inverse_of(laplacian_symbol(self.grid))

    @property
    def _is_local(self) -> bool:
        return self.kernel is None and not self.case.fractional_order

    @property
    def flux_is_laplacian(self) -> bool:
        return self.case.flux == "laplacian" or (self.case.flux == "nonlocal" and self._is_local)

    def symbols(self) -> tuple[Array, Array]:
        """The symbols of L and G, made anew so that a large run need not keep them twice."""
        interaction = flux = self._kernel_symbol()
        if self.case.flux.endswith("allen_cahn"):
            flux = np.ones_like(interaction)
            flux.flat[0] = not (keeps_mass(self.case) and self.grid.ranks.leads)
        elif self.case.flux == "laplacian" and not self._is_local:
            flux = laplacian_symbol(self.grid)
        if self.case.long_range:
            interaction = interaction + self._long_range_symbol()
        return interaction, flux

    @cached_property
    def operators(self) -> tuple[Operator, Operator]:
        """L and G."""
        grid, (L, G) = self.grid, self.symbols()
        if grid.boundary != "truncated":
            interaction = multiplier(grid, L)
            return interaction, interaction if G is L else multiplier(grid, G)
        assert self.kernel is not None
        near = TruncatedOperator(grid, self.kernel)
        if (far := self.long_range_operator) is None:
            return near, near if G is L else multiplier(grid, G)
        return lambda field: near(field) + far(field), multiplier(grid, G)

    @cached_property
    def long_range_operator(self) -> Operator | None:
        """Its part of L."""
        return multiplier(self.grid, self._long_range_symbol()) if self.case.long_range else None

    @cached_property
    def inverse_flux(self) -> Operator:
        """G^-1, over the modes that G moves; on `truncated`, that of the mirrored kernel."""
        return multiplier(self.grid, inverse_of(self.symbols()[1]))

    @cached_property
    def transport(self) -> flux.Transport:
        """G_M, for a mobility that varies."""
        if self.case.flux.endswith("allen_cahn"):
            return flux.by_weighting(self.grid, keeps_mass(self.case))
        if self.flux_is_laplacian:
            return flux.by_gradients(self.grid)
        return flux.by_kernel(self.operators[1])

    @property
    def transport_pairs(self) -> int:
        """The transforms that applying it takes."""
        if self.case.flux.endswith("allen_cahn"):
            return 0
        return 2 if self.flux_is_laplacian else 3

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """Eigenvalues of epsilon^2 L and of M G for a few modes, the softest and stiffest too."""
        grid, (interaction, flux), skipped = self.grid, self.symbols(), int(keeps_mass(self.case))
        along_last_axis = np.geomspace(1, grid.shape[-1] // 2, SPECTRUM_SAMPLES) - 1
        throughout = np.linspace(0, math.prod(grid.mode_shape) - skipped - 1, SPECTRUM_SAMPLES)
        modes = [*(np.r_[along_last_axis, throughout].astype(int) + skipped)]
        for symbol, sign in ((interaction, 1), (interaction, -1), (flux, -1)):
            modes.append(extreme_mode(grid, symbol, sign, skipped))
        interaction, flux = (at_modes(grid, symbol, modes) for symbol in (interaction, flux))
        return self.case.epsilon**2 * interaction, self.typical_mobility * flux
