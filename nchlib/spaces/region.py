"""The space of a case with a `region`."""

import math

from nchlib.equation.equation import Equation
from nchlib.grid import Array
from nchlib.loops.step import combine
from nchlib.solvers.gmres import gmres
from nchlib.solvers.stencil import Solution
from nchlib.spaces.nodal import NodalSpace


class RegionSpace(NodalSpace):
    def __init__(self, equation: Equation, depth: int) -> None:
        super().__init__(equation, depth)
        self._symbols = equation.symbols()

    def _product(self, a, b):
        return self.geometry.integrate(a * b)

    def _rms(self, field):
        return math.sqrt(self.geometry.mean(field * field))

    def _solve(self, c, curvature, r, goal, least):
        g, (L, G) = self.geometry, self._symbols
        C = g.restricted(curvature, 0.0)
        P = self._counted(
            g.symbol_operator(1 / (1 + c * G * (self.epsilon2 * L + max(0, g.mean(C)))))
        )
        z = P(r)
        size = math.sqrt(g.dot(z, z))
        goal = max(min(goal * g.inside.sum() ** 0.5, least * size), 1e-16 * g.size**0.5)
        return gmres(lambda u: P(u + c * self._G(self.epsilon2 * self._L(u) + C * u)), z, goal, 300)

    def _solve_for_change(self, tau, residual, mean):
        return self._solve(tau * self.mobility, self.beta, residual, math.inf, 1e-7)

    def _symmetric_newton(self, stencil, tau, forcing, goal):
        def interaction(phi: Array) -> Array:
            return self.epsilon2 * combine(tuple(self.transformed), stencil.extrapolation)

        def solve(phi: Array, curvature: Array, lag: Array, mu: Array) -> Solution:
            c = tau * self.mobility
            return self._solve(c, curvature, lag - c * self._G(mu), goal, 0.1)

        return self._newton_on_nodes(stencil, tau, forcing, interaction, solve)
