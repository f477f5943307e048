"""The space of a case with a `region`.

Its steps are those of `NodalSpace`. Its levels are NaN beyond the region, and its linear systems
are solved by `RegionSolver`.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from nchlib.clock import untimed
from nchlib.equation.equation import Equation
from nchlib.grid import Array
from nchlib.loops.step import Weights
from nchlib.solvers.inverse_flux import inverse_product
from nchlib.solvers.region_solver import RegionSolver
from nchlib.solvers.stencil import Solution
from nchlib.spaces.compiling import Compiling
from nchlib.spaces.nodal import NodalSpace
from nchlib.transforms.fft import transforms

# The error of a stabilised solve, relative to the change from phi*. That change is of the order of
# dt^k, so this stays under the step's own error in runs of up to a million steps.
STABILISED_REDUCTION = 1e-7
# A Newton step asks for a tenth of the error that it is allowed. GMRES errs on the safe side, so
# this factor on its goal saves a quarter of its iterations, and leaves a run's error as it is.
NEWTON_SLACK = 4.0
DRAG_TOLERANCE = 0.03  # in (v, G^-1 v), which the indicator of drag compares to within 15%


class RegionSpace(NodalSpace):
    """Time levels on the nodes of a region."""

    def __init__(self, equation: Equation, depth: int) -> None:
        super().__init__(equation, depth)
        self._region_solver = RegionSolver(equation, self._counted)
        self._compiling = Compiling(self.geometry.size)

    def expect_steps(self, steps: float) -> None:
        """Switch to compiled loops, if numba is there and a run of so many steps repays it."""
        if compiler := self._compiling.compiler_for(steps):
            with untimed():
                self._region_solver.loops = compiler.compiled_region_loops(self.depth)
            self.backend = f"{transforms().name}, numba"

    def close(self) -> None:
        """End the threads."""
        self._region_solver.close()

    def _product(self, a: Array, b: Array) -> float:
        solver = self._region_solver
        return sum(solver.on_blocks(solver.loops.weighted_product, a, b, self.geometry.weights))

    def integral(self, field: Array) -> float:
        """The integral of a field over the region."""
        return self._product(field, self._region_solver.indicator)

    def _rms(self, field: Array) -> float:
        return math.sqrt(self._product(field, field) / self.geometry.volume)

    def _combine(self, levels: list[Array], weights: Weights) -> Array:
        solver, total = self._region_solver, np.empty(self.geometry.shape)
        solver.on_blocks(solver.loops.combine_into, levels, total, numbers=[weights])
        return total

    def rms_norms(self, a: Weights, b: Weights, mean: float) -> list[float]:
        """The root mean squares of two combinations of levels, and the last level's `spread`."""
        solver, region = self._region_solver, self.geometry
        loop = solver.loops.weighted_squares
        sums = solver.on_blocks(loop, self.fields, region.weights, numbers=(a, b, mean))
        return [math.sqrt(sum(each) / region.volume) for each in zip(*sums, strict=True)]

    def _solve_for_change(self, tau: float, residual: Array, mean: float | None) -> Solution:
        solver, c = self._region_solver, tau * self.mobility
        residual = self.with_mean(residual, None if mean is None else 0.0)
        apply = solver.system(c, self.beta)
        return solver.solve(apply, c, self.beta, residual, math.inf, reduction=STABILISED_REDUCTION)

    def _solve_linearised(
        self, curvature: Array, tau: float, lag: Array, mu: Array, goal: float
    ) -> Solution:
        solver, c = self._region_solver, tau * self.mobility
        mean = 0.0 if self.equation.flux.conserves_mass else None
        residual = self.with_mean(lag - c * self._G(mu), mean)
        apply = solver.system(c, curvature)
        return solver.solve(apply, c, curvature, residual, NEWTON_SLACK * goal)

    @cached_property
    def _nonsymmetric(self) -> Any:
        return self._region_solver

    def _is_definite(self, curvature: Array, tau: float, noise: Array) -> bool:
        return self._region_solver.is_definite(tau * self.mobility, curvature, noise)

    def _inverse_flux_product(self, change: Array) -> float:
        change = self.geometry.restricted(change, 0.0)
        precondition = self._counted(self.equation.inverse_flux)
        return (
            inverse_product(self.geometry, self._G, precondition, change, DRAG_TOLERANCE)
            / self.mobility
        )
