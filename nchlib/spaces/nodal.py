"""The space of `solver: cg` and `direct`, whose linear systems have the nodes as unknowns.

It needs L and G only as maps from field to field, so it serves geometries in which no transform
diagonalises them. The `transformed` form of a level is L phi.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from nchlib.equation.equation import Equation
from nchlib.grid import Array
from nchlib.loops.step import Weights
from nchlib.solvers.nodal_newton import SymmetricNewton
from nchlib.solvers.stabilised import DirectSolver, IterativeSolver
from nchlib.solvers.stencil import Solution, Stencil
from nchlib.solvers.unsymmetric_step import step_solver
from nchlib.spaces.space import Forcing, Measures, Prediction, Response, Space
from nchlib.transforms.fft import transforms

FIELD_ROUNDING = 2e-16  # the relative rounding error of a field in float64


class NodalSpace(Space):
    """Time levels that are kept as phi and L phi at the nodes, on one rank."""

    def __init__(self, equation: Equation, depth: int) -> None:
        super().__init__(equation, depth)
        self._L, self._G = map(self._counted, equation.operators)
        self.fields = [np.zeros(self.geometry.shape) for _ in range(depth)]
        self.transformed = [np.zeros(self.geometry.shape) for _ in range(depth)]
        self.backend = f"{transforms().name}, numpy"

    @cached_property
    def _solver(self) -> IterativeSolver:
        """The solver of stabilised steps. It is made on first use, since a region has its own."""
        return step_solver(self.equation, self._counted)

    @cached_property
    def _newton(self) -> SymmetricNewton:
        return SymmetricNewton(self.equation, self._counted, self._solver)

    def prepare(self, tau: float) -> None:
        """For `solver: direct`, build and factorise the matrix of a step with this tau."""
        if self.equation.case.solver == "direct":
            self._solver = DirectSolver(self.equation, self._counted, tau * self.mobility)

    def _product(self, a: Array, b: Array) -> float:
        """The integral of a times b."""
        return self.geometry.volume * self._solver.mean_product(a, b)

    def _rms(self, field: Array) -> float:
        """The root mean square of a field."""
        return math.sqrt(self._solver.mean_product(field, field))

    def _from_centre(self, phi: Array) -> Array:
        """phi less its `origin`. L gives the same for it, with less rounding error."""
        return phi - self.origin if self.origin else phi

    def _energy(self, phi: Array, L_phi: Array, bulk: Array) -> float:
        interaction = self._product(self._from_centre(phi), L_phi)
        return self.integral(bulk) + self.epsilon2 / 2 * interaction

    def load(self, field: Array) -> Measures:
        """Write a given field over the last level, with L times it, and measure it."""
        self.fields[-1][...] = field
        self.transformed[-1][...] = self._L(self._from_centre(field))
        energy = self._energy(field, self.transformed[-1], self.potential(field)[0])
        return Measures(energy, self.integral(field), *self.extremes(field))

    def _flux(self, phi: Array, mu: Array) -> Array:
        """G_M mu divided by `mobility`, which for a constant mobility is G mu."""
        if self.equation.flux.mobility_varies:
            return self.flux_at(phi)(mu) / self.mobility
        return self._G(mu)

    def predict(self, stencil: Stencil, source: Array | None) -> Prediction:
        """Extrapolate to phi*, and keep phi*, g(phi*), G mu* and the source for `solve`."""
        phi = self.combine_levels(stencil.extrapolation)
        L_phi = self._combine(self.transformed, stencil.extrapolation)
        bulk, slope = self.potential(phi)
        mu = self.epsilon2 * L_phi + slope
        G_mu = self._flux(phi, mu)
        self._predicted = (phi, slope - self.beta * self._from_centre(phi), G_mu, source)
        return Prediction(
            energy=self._energy(phi, L_phi, bulk),
            dissipation=self.mobility * self._product(G_mu, mu),
            power=0.0 if source is None else self._product(source, mu),
            peak=max(map(abs, self.extremes(phi))),
        )

    def _solve_for_change(self, tau: float, residual: Array, mean: float | None) -> Solution:
        """Solve (1 + tau M G A) change = residual. If `mean` is set, the change has mean 0."""
        if mean is not None:
            residual -= self.geometry.mean(residual)
        noise = FIELD_ROUNDING * self._rms(self._predicted[0])
        return self._solver.solve(tau * self.mobility, residual, noise)

    def _new_field(self, stencil: Stencil, tau: float, V: float, mean: float | None) -> Solution:
        """The new field by the formula of `Stencil`, which is not yet stored in a level."""
        phi, g, G_mu, source = self._predicted
        lag = self.combine_levels(stencil.lag)
        # G (A phi* + V g) is G mu* + (V - 1) G g, since mu* = A phi* + g.
        drive = G_mu if V == 1 else G_mu + (V - 1) * self._G(g)
        residual = lag - tau * self.mobility * drive
        if source is not None:
            residual += tau * source
        change = (found := self._solve_for_change(tau, residual, mean)).values
        phi = phi + (2 * change - lag if stencil.midpoint else change)
        return found._replace(values=self.with_mean(phi, mean))

    def solve(self, stencil: Stencil, tau: float, V: float, mean: float | None) -> Measures:
        """Solve the step's linear system, and write the new field over the last level."""
        return self._load_solution(self._new_field(stencil, tau, V, mean))

    def _quadratic(self, weights: Weights) -> float:
        """(A phi, phi) / 2 for this combination of the levels, with A = epsilon^2 L + beta."""
        phi = self._from_centre(self.combine_levels(weights))
        A_phi = self.epsilon2 * self._combine(self.transformed, weights) + self.beta * phi
        return self._product(phi, A_phi) / 2

    def solve_coupled(
        self, stencil: Stencil, tau: float, choose: Callable[[Response], float], mean: float | None
    ) -> tuple[Measures, float]:
        """As `solve`, with the V that `choose` gives. Also returns (A phi, phi) / 2.

        The new field is linear in V, so two solves give it: one for the field at V = 1, and one for
        the amount by which it falls per unit of V.
        """
        g, quadratic = self._predicted[1], self._quadratic(stencil.extrapolation)
        at_one = self._new_field(stencil, tau, 1.0, mean)
        fall = self._solve_for_change(tau, 2 * tau * self.mobility * self._G(g), mean)
        per_V = self._product(g, fall.values)
        V = choose(
            Response(self._product(g, at_one.values - self.field()) + per_V, per_V, quadratic)
        )
        phi, iterations = at_one.values - (V - 1) * fall.values, at_one.iterations + fall.iterations
        measures = self._load_solution(
            Solution(phi, iterations, at_one.converged and fall.converged)
        )
        return measures, self._quadratic(self.weights_of_level(-1))

    def _symmetric_newton(
        self, stencil: Stencil, tau: float, forcing: Forcing, goal: float
    ) -> tuple[Prediction, Measures]:
        def interaction(phi: Array) -> Array:
            # The levels know nothing of the constant by which the terms have shifted phi*.
            if self.equation.terms and not self.equation.annihilates_constants:
                return self.interaction(phi)
            return self.epsilon2 * self._combine(self.transformed, stencil.extrapolation)

        def solve(phi: Array, curvature: Array, lag: Array, mu: Array) -> Solution:
            return self._solve_linearised(curvature, tau, lag, mu, goal)

        return self._newton_on_nodes(stencil, tau, forcing, interaction, solve)

    def _solve_linearised(
        self, curvature: Array, tau: float, lag: Array, mu: Array, goal: float
    ) -> Solution:
        """The change from phi* in a Newton step with a constant mobility."""
        return self._newton.solve(curvature, tau, lag, mu, goal, self.field_rounding)

    def can_grow(self, time: float) -> bool:
        """Whether some small disturbance of the latest field grows e-fold within this time.

        It does if the system of a backward Euler step of that length is not positive definite.
        """
        curvature = self.potential.linearised(self.field())[1] + self._growth_margin()
        noise = self.geometry.uniform_noise(0, 0, 1)
        return not self._is_definite(curvature, time, noise)

    def _is_definite(self, curvature: Array, tau: float, noise: Array) -> bool:
        return self._newton.is_definite(curvature, tau, noise)

    def last_change(self) -> tuple[float, float, float]:
        """(v, (M G)^-1 v) and the root mean square of the last change v, and the field's spread."""
        change, spread = (
            self.fields[0] - self.fields[1],
            self.field() - self.geometry.mean(self.field()),
        )
        return self._inverse_flux_product(change), self._rms(change), self._rms(spread)

    def _inverse_flux_product(self, change: Array) -> float:
        # The exact G^-1 v would take a solve. For any z, (v, z)^2 / (z, G z) is a lower bound on
        # (v, G^-1 v), and its error is of second order in the distance from z to G^-1 v.
        z = self._newton.inverse_flux(change)
        return self._product(change, z) ** 2 / (self.mobility * self._product(z, self._G(z)) or 1)

    def rms_norms(self, a: Weights, b: Weights, mean: float) -> list[float]:
        """The root mean squares of two combinations of levels, and the last level's `spread`."""
        fields = (self.combine_levels(a), self.combine_levels(b), self.fields[-1] - mean)
        return [self._rms(field) for field in fields]
