"""The `cg` and `direct` solvers, which work on the nodes. The transformed of a level is L phi."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from nchlib.equation.equation import Equation
from nchlib.grid import Array
from nchlib.loops.step import Weights, combine
from nchlib.solvers.nodal_newton import SymmetricNewton
from nchlib.solvers.stabilised import DirectSolver, IterativeSolver
from nchlib.solvers.stencil import Solution, Stencil
from nchlib.spaces.space import Forcing, Measures, Prediction, Response, Space
from nchlib.transforms.fft import transforms

FIELD_ROUNDING = 2e-16


class NodalSpace(Space):
    def __init__(self, equation: Equation, depth: int) -> None:
        super().__init__(equation, depth)
        self._L, self._G = map(self._counted, equation.operators)
        self._solver = IterativeSolver(equation, self._counted)
        self.fields = [np.zeros(self.geometry.shape) for _ in range(depth)]
        self.transformed = [np.zeros(self.geometry.shape) for _ in range(depth)]
        self.backend = f"{transforms().name}, numpy"

    @cached_property
    def _newton(self) -> SymmetricNewton:
        return SymmetricNewton(self.equation, self._counted, self._solver)

    def prepare(self, tau: float) -> None:
        if self.equation.case.solver == "direct":
            self._solver = DirectSolver(self.equation, self._counted, tau * self.mobility)

    def _product(self, a: Array, b: Array) -> float:
        return self.geometry.volume * self._solver.mean_product(a, b)

    def _size(self, field: Array) -> float:
        return math.sqrt(self._solver.mean_product(field, field))

    def _energy(self, phi: Array, L_phi: Array, bulk: Array) -> float:
        return self.geometry.integrate(bulk) + self.epsilon2 / 2 * self._product(phi, L_phi)

    def load(self, field: Array) -> Measures:
        self.fields[-1][...] = field
        self.transformed[-1][...] = self._L(field)
        energy = self._energy(field, self.transformed[-1], self.equation.potential(field)[0])
        return Measures(energy, self.integral(field), *self.extremes(field))

    def _flux(self, phi: Array, mu: Array) -> Array:
        """G_M mu divided by `mobility`, which for a constant mobility is G mu."""
        if self.equation.flux.mobility_varies:
            return self.flux_at(phi)(mu) / self.mobility
        return self._G(mu)

    def predict(self, stencil: Stencil, source: Array | None) -> Prediction:
        phi = self.blend(stencil.extrapolation)
        L_phi = combine(tuple(self.transformed), stencil.extrapolation)
        bulk, slope = self.equation.potential(phi)
        mu = self.epsilon2 * L_phi + slope
        G_mu = self._flux(phi, mu)
        self._predicted = (phi, slope - self.beta * phi, G_mu, source)
        return Prediction(
            energy=self._energy(phi, L_phi, bulk),
            dissipation=self.mobility * self._product(G_mu, mu),
            power=0.0 if source is None else self._product(source, mu),
            peak=float(np.abs(phi).max()),
        )

    def _change(self, tau: float, residual: Array, mean: float | None) -> Solution:
        if mean is not None:
            residual -= self.geometry.mean(residual)
        noise = FIELD_ROUNDING * self._size(self._predicted[0])
        return self._solver.solve(tau * self.mobility, residual, noise)

    def _solved(self, stencil: Stencil, tau: float, V: float, mean: float | None) -> Solution:
        phi, g, G_mu, source = self._predicted
        lag = self.blend(stencil.lag)
        drive = G_mu if V == 1 else G_mu + (V - 1) * self._G(g)
        residual = lag - tau * self.mobility * drive
        if source is not None:
            residual += tau * source
        change = (found := self._change(tau, residual, mean)).values
        phi = phi + (2 * change - lag if stencil.midpoint else change)
        return found._replace(values=self.with_mean(phi, mean))

    def solve(self, stencil: Stencil, tau: float, V: float, mean: float | None) -> Measures:
        return self._load_solution(self._solved(stencil, tau, V, mean))

    def _quadratic(self, weights: Weights) -> float:
        phi = self.blend(weights)
        A_phi = self.epsilon2 * combine(tuple(self.transformed), weights) + self.beta * phi
        return self._product(phi, A_phi) / 2

    def solve_coupled(
        self, stencil: Stencil, tau: float, choose: Callable[[Response], float], mean: float | None
    ) -> tuple[Measures, float]:
        g, quadratic = self._predicted[1], self._quadratic(stencil.extrapolation)
        plain = self._solved(stencil, tau, 1.0, mean)
        pull = self._change(tau, 2 * tau * self.mobility * self._G(g), mean)
        per_V = self._product(g, pull.values)
        V = choose(
            Response(self._product(g, plain.values - self.field()) + per_V, per_V, quadratic)
        )
        phi, iterations = plain.values - (V - 1) * pull.values, plain.iterations + pull.iterations
        measures = self._load_solution(
            Solution(phi, iterations, plain.converged and pull.converged)
        )
        return measures, self._quadratic(self.only(-1))

    def _symmetric_newton(
        self, stencil: Stencil, tau: float, forcing: Forcing, goal: float
    ) -> tuple[Prediction, Measures]:
        def interaction(phi: Array) -> Array:
            return self.epsilon2 * combine(tuple(self.transformed), stencil.extrapolation)

        def solve(phi: Array, curvature: Array, lag: Array, mu: Array) -> Solution:
            return self._newton.solve(curvature, tau, lag, mu, goal, self.rounding)

        return self._newton_on_nodes(stencil, tau, forcing, interaction, solve)

    def can_grow(self, time: float) -> bool:
        curvature = self.equation.potential.linearised(self.field())[1] + self._growth_margin()
        noise = self.geometry.uniform_noise(0, 0, 1)
        return not self._newton.is_definite(curvature, time, noise)

    def last_change(self) -> tuple[float, float, float]:
        change, spread = (
            self.fields[0] - self.fields[1],
            self.field() - self.geometry.mean(self.field()),
        )
        # With z near G^-1 v, this bound on (v, G^-1 v) is sharp to second order.
        z = self._newton.inverse_flux(change)
        cost = self._product(change, z) ** 2 / (self.mobility * self._product(z, self._G(z)) or 1)
        return cost, self._size(change), self._size(spread)

    def sizes(self, a: Weights, b: Weights, mean: float) -> list[float]:
        fields = (self.blend(a), self.blend(b), self.fields[-1] - mean)
        return [self._size(field) for field in fields]
