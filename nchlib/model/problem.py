"""A case laid out on its grid."""

import copy
from functools import cached_property

import numpy as np

from nchlib.case.fields import SOURCE_VARIABLES
from nchlib.case.formula import Formula, evaluate, parse, variables_in
from nchlib.case.model import Case
from nchlib.model.grid import Array, Grid, slabs
from nchlib.model.kernels import make_kernel
from nchlib.model.operators import Multiplier, Operator, TruncatedOperator
from nchlib.model.potentials import make_potential
from nchlib.model.symbols import kernel_symbol, laplacian_symbol

SPECTRUM_SAMPLES = 24


def grid_of(case: Case) -> Grid:
    counts = case.n if isinstance(case.n, tuple) else (case.n,) * len(case.domain)
    return Grid(case.domain, counts, case.boundary)


class Problem:
    """phi_t = -M G mu + source,  mu = epsilon^2 L phi + F'(phi)."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.grid = grid_of(case)
        self.kernel = make_kernel(case.kernel, case.delta, self.grid.ndim)
        self.potential = make_potential(case)
        self._source = None if case.source is None else parse(case.source, SOURCE_VARIABLES)

    def solved_as(self, case: Case) -> "Problem":
        """For a case that differs only in its steps, with all that is set up already."""
        other = copy.copy(self)
        other.case = case
        return other

    @property
    def source_varies(self) -> bool:
        return self._source is not None and "t" in variables_in(self._source)

    def sample(self, formula: Formula, t: float = 0.0) -> Array:
        grid, field = self.grid, np.empty(self.grid.shape)
        values = {**grid.mesh, "epsilon": self.case.epsilon, "delta": self.case.delta, "t": t}
        for slab in slabs(grid.shape):
            field[slab] = evaluate(formula, values | {"x": grid.mesh["x"][slab]})
        return field

    def source(self, t: float) -> Array | None:
        return None if self._source is None else self.sample(self._source, t)

    def source_at(self, nodes: Array, times: Array) -> Array:
        """A row for each time, and a column for each of these nodes, numbered as in `ravel`."""
        assert self._source is not None
        grid, case = self.grid, self.case
        places = zip(grid.mesh, grid.nodes, np.unravel_index(nodes, grid.shape), strict=True)
        mesh = {name: axis[index] for name, axis, index in places}
        values = {**mesh, "epsilon": case.epsilon, "delta": case.delta, "t": times[:, None]}
        return np.broadcast_to(evaluate(self._source, values), (len(times), len(nodes)))

    def symbols(self) -> tuple[Array, Array]:
        """The symbols of L and G, made anew so that a large run need not keep them twice."""
        interaction = kernel_symbol(self.grid, self.kernel, self.case.symbol)
        if self.case.flux == "nonlocal" or self.kernel is None:
            return interaction, interaction
        return interaction, laplacian_symbol(self.grid)

    @cached_property
    def operators(self) -> tuple[Operator, Operator]:
        """L and G."""
        interaction: Operator
        if self.grid.boundary == "truncated":
            assert self.kernel is not None
            interaction = TruncatedOperator(self.grid, self.kernel)
        else:
            interaction = Multiplier(self.grid, self.symbols()[0])
        if self.case.flux == "nonlocal":
            return interaction, interaction
        return interaction, Multiplier(self.grid, laplacian_symbol(self.grid))

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """Eigenvalues of epsilon^2 L and of M G for a few modes, the softest and stiffest too."""
        interaction, flux = (symbol.ravel()[1:] for symbol in self.symbols())
        along_last_axis = np.geomspace(1, self.grid.shape[-1] // 2, SPECTRUM_SAMPLES) - 1
        throughout = np.linspace(0, flux.size - 1, SPECTRUM_SAMPLES)
        extremes = interaction.argmin(), interaction.argmax(), flux.argmax()
        modes = np.r_[along_last_axis, throughout, extremes].astype(int)
        return self.case.epsilon**2 * interaction[modes], self.case.mobility * flux[modes]
