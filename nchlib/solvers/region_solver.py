"""The linear systems of a step within a region, which all have the form

    (1 + c G (epsilon^2 L + C)) u = r,    c = tau M

C is beta in a stabilised step, and F'' in a Newton step. L and G need not commute in a region, and
G has no cheap inverse, so GMRES solves the system as it stands. CG on a symmetric form of it takes
two to four times as many iterations, each of which costs more.

The preconditioner is the same operator on the whole box, with a constant for C. It is wrong only
near the region's wall. All vectors are 0 beyond the region.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from nchlib.equation.equation import Equation
from nchlib.geometry.region import PairOperator, Region
from nchlib.grid import Array
from nchlib.loops.region import NUMPY_LOOPS
from nchlib.loops.step import dot
from nchlib.solvers import krylov
from nchlib.solvers.gmres import gmres
from nchlib.solvers.stabilised import Counted
from nchlib.solvers.stencil import Solution
from nchlib.transforms.multipliers import Operator, use_threads

MOST_ITERATIONS = 600
MILD_CONDITION = 2.0  # up to this condition number, a constant preconditions as well as transforms
LEAST_REDUCTION = 0.25  # of the error, in any solve


class RegionSolver:
    """Solves the systems of a step, by `loops` that run block by block on the case's threads."""

    def __init__(self, equation: Equation, counted: Counted) -> None:
        assert isinstance(equation.geometry, Region)
        self._equation, self._region, self._counted = equation, equation.geometry, counted
        self.indicator = self._region.inside.astype(float)
        L, self._G_symbol = equation.symbols()
        self._interaction_symbol = equation.epsilon2 * L
        self._rounding = float(np.finfo(float).eps) * equation.potential.scale.size
        self._team = use_threads(self._region.box, equation.case.threads or 1)
        self.loops = NUMPY_LOOPS

    def close(self) -> None:
        """End the threads."""
        self._team = use_threads(self._region.box, 1)

    def on_blocks(self, loop: Callable[..., Any], *fields: Any, numbers: Any = ()) -> list[Any]:
        """Call a loop on each block of the fields. A list of fields is passed as one `history`."""

        def work(i: int, _: int) -> Any:
            rows = self._region.local.blocks[i]
            flat = [
                tuple([level[rows].ravel() for level in each])
                if isinstance(each, list)
                else each[rows].ravel()
                for each in fields
            ]
            return loop(*flat, *numbers)

        return self._team.map(work, self._team.rows) if self._team else [work(0, 0)]

    def system(self, c: float, curvature: Array | float) -> Operator:
        """The operator 1 + c G (epsilon^2 L + `curvature`), for a constant mobility."""
        L, G = self._equation.operators
        mu_of = self._scaled(L, self._equation.epsilon2, self._region.restricted(curvature, 0.0))
        flux = self._scaled(G, c, 0.0)

        def apply(u: Array) -> Array:
            result = flux(mu_of(u))
            result += u
            return result

        return apply

    def _scaled(self, operator: Operator, factor: float, added: Array | float) -> Operator:
        """factor * operator + added, in one pass over the nodes besides any convolution."""
        if isinstance(operator, PairOperator):
            convolve, added = self._counted(operator.on_box), added + factor * operator.diagonal
        else:
            convolve, added = operator, added * self.indicator
        scale = factor * self.indicator

        def apply(u: Array) -> Array:
            self.on_blocks(self.loops.scale_and_add, result := convolve(u), scale, u, added)
            return result

        return apply

    def solve(
        self,
        apply: Operator,
        c: float,
        curvature: Array | float,
        residual: Array,
        goal: float,
        damping: float = 0.0,
        reduction: float = LEAST_REDUCTION,
    ) -> Solution:
        """Find u to a root mean square error of `goal`, and to at most `reduction` times its size.

        `apply` is the system's operator. c, `curvature` and `damping` only make the preconditioner;
        the last stands for the derivative of any terms.
        """
        region = self._region
        precondition = self._preconditioner(damping + self._symbol(c, curvature))
        z = precondition(region.restricted(residual, 0.0))
        size, root = math.sqrt(dot(z.ravel(), z.ravel())), math.sqrt(region.node_count)
        goal = max(min(goal * root, reduction * size), self._rounding * root)
        return gmres(lambda u: precondition(apply(u)), z, goal, MOST_ITERATIONS)

    def _symbol(self, c: float, curvature: Array | float) -> Array:
        """The eigenvalues of the system on the box, with the mean of `curvature` as C."""
        mean = self._region.mean(curvature) if isinstance(curvature, np.ndarray) else curvature
        stiffness = self._interaction_symbol + max(mean, self._equation.deficit)
        return 1 + c * self._G_symbol * np.maximum(stiffness, 0)

    def _preconditioner(self, symbol: Array) -> Operator:
        """The inverse of the box's operator with this symbol, made to keep each part's mean.

        The system does the same, and GMRES ends by adding the preconditioned residual. So each
        part gets exactly its mass, however loosely the system is solved.
        """
        on_box: Operator = partial(np.multiply, 2 / (symbol.min() + symbol.max()))
        if symbol.max() > MILD_CONDITION * symbol.min():
            on_box = self._counted(self._region.box.symbol_operator(1 / symbol))

        def apply(v: Array) -> Array:
            result = on_box(v)
            result *= self.indicator
            return result

        def apply_to_parts(v: Array) -> Array:
            result = apply(v - (means := self._region.means_of_parts(v)))
            return result - self._region.means_of_parts(result) + means

        return apply_to_parts if self._equation.flux.has_closed_parts else apply

    def is_definite(self, c: float, curvature: Array, noise: Array) -> bool:
        """Whether the system is positive definite, as it is unless a mode grows e-fold in tau.

        With u = G y, the system is symmetric in y, so CG can test it.
        """
        region, G, apply = self._region, self._equation.operators[1], self.system(c, curvature)
        symbol = self._G_symbol * self._symbol(c, curvature)
        inverse = self._counted(region.symbol_operator(1 / np.where(symbol > 0, symbol, np.inf)))
        system = krylov.ArraySystem(lambda y: apply(G(y)), inverse, self._product, G(noise))
        return krylov.definiteness_test(system, system.measure()).definite

    def _product(self, a: Array, b: Array) -> float:
        return self._region.mean(a * b)
