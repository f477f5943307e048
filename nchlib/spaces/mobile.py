"""Spaces for a mobility that depends on phi.

A step takes all of G_M mu* explicitly, and its small change from phi* implicitly with the field's
largest mobility. That keeps the order of the scheme, and its diagonal solve.
"""

import math

import numpy as np

from nchlib.model.grid import Array
from nchlib.model.operators import Operator, multiplier
from nchlib.spaces.bicgstab import bicgstab
from nchlib.spaces.krylov import CURVATURE_STEP, LEAST_REDUCTION
from nchlib.spaces.nodal import NodalSpace
from nchlib.spaces.space import Measures, Probe, Space, Stencil

RUNGS_AN_OCTAVE = 4  # of the largest mobility, so that what depends on it is seldom made anew
SMALLEST_SHARE = 1e-30
MOST_REDUCTION = 1e-11


class Mobile(Space):
    def bound_by(self, mobility: Array) -> None:
        """Make `mobility` of the implicit part no less than any of these."""
        typical = self.problem.typical_mobility
        if math.isfinite(share := self.extremes(mobility)[1] / typical):
            rung = math.ceil(RUNGS_AN_OCTAVE * math.log2(max(share, SMALLEST_SHARE)) - 1e-9)
            self.mobility = typical * 2 ** min(rung / RUNGS_AN_OCTAVE, 1000)

    def transport(self, phi: Array) -> Operator:
        """G_M at this field, whose M becomes the bound."""
        problem = self.problem
        self.bound_by(mobility := problem.mobility_at(phi))
        apply = problem.transport(mobility)

        def counted(mu: Array) -> Array:
            self.pairs += problem.transport_pairs
            return apply(mu)

        return counted

    def newton(
        self, stencil: Stencil, tau: float, source: Array | None, mean: float | None, goal: float
    ) -> tuple[Probe, Measures]:
        """G_M may be singular, so the system cannot be made symmetric: BiCGSTAB solves it."""
        phi, lag = self.with_mean(self.blend(stencil.extrapolation), mean), self.blend(stencil.lag)
        potential, convexity = self.problem.potential, stencil.convexity
        # A convex splitting holds M at the latest field, so that each iteration lowers one energy.
        flow = self.transport(self.field() if convexity else phi)
        slope = potential(phi)[1]
        curvature = (potential(phi + CURVATURE_STEP)[1] - slope) / CURVATURE_STEP + convexity
        mu = self.interaction(phi) + slope - convexity * lag
        residual = lag - tau * flow(mu) + (0 if source is None else tau * source)
        if mean is not None:
            residual = self.with_mean(residual, 0.0)
        change, iterations, converged = self._solve(
            lambda x: x + tau * flow(self.interaction(x) + curvature * x),
            self._preconditioner(tau, max(0.0, self.integral(curvature) / self.grid.volume)),
            residual,
            goal,
        )
        measures = self.load(self.with_mean(phi + change, mean))
        power = 0.0 if source is None else self.integral(source * mu)
        probe = Probe(measures.energy, 0.0, power, 0.0)
        return probe, measures._replace(iterations=iterations, converged=converged)

    _symbols: tuple[Array, Array] | None = None

    def _preconditioner(self, tau: float, curvature: float) -> Operator:
        L, G = self._symbols = self._symbols or self.problem.symbols()
        stiffness = np.maximum(self.epsilon2 * L + curvature, 0)
        return multiplier(self.grid, 1 / (1 + tau * self.mobility * G * stiffness))

    def _solve(
        self, apply: Operator, precondition: Operator, residual: Array, goal: float
    ) -> tuple[Array, int, bool]:
        scale = math.sqrt(self.grid.dot(residual, residual) / self.grid.size)
        if not self.rounding / 100 < scale < math.inf:
            return residual, 0, math.isfinite(scale)
        reduction = min(max(max(goal, self.rounding) / scale, MOST_REDUCTION), LEAST_REDUCTION)
        found, iterations, converged = bicgstab(
            apply, precondition, self.grid.dot, residual / scale, reduction
        )
        self.pairs += iterations
        return scale * found, iterations, converged


class MobileNodal(Mobile, NodalSpace):
    def _flux(self, phi: Array, mu: Array) -> Array:
        return self.transport(phi)(mu) / self.mobility
