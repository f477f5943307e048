"""The `cg` and `direct` solvers, which work on the nodes. The image of a level is L phi."""

import math
import weakref
from collections.abc import Callable
from functools import cached_property

import numpy as np

from nchlib.clock import late_import
from nchlib.equation.equation import Problem
from nchlib.grid import Array
from nchlib.loops.step import Weights, combine
from nchlib.solvers import krylov
from nchlib.solvers.nodal_newton import NodalNewton
from nchlib.solvers.stabilised import ConjugateGradients, Direct, Solution
from nchlib.spaces.space import Measures, Probe, Response, Space, Stencil
from nchlib.transforms.fft import transforms
from nchlib.transforms.multipliers import Operator

FIELD_ROUNDING = 2e-16


class NodalSpace(Space):
    def __init__(self, problem: Problem, depth: int) -> None:
        super().__init__(problem, depth)
        self._L, self._G = map(self._counted, problem.operators)
        self._solver = ConjugateGradients(problem, self._counted)
        self._fields = [np.zeros(self.grid.shape) for _ in range(depth)]
        self._images = [np.zeros(self.grid.shape) for _ in range(depth)]
        self.backend = f"{transforms().name}, numpy"

    def _counted(self, operator: Operator) -> Operator:
        space = weakref.proxy(self)  # so that the levels are freed as soon as the run is over

        def apply(field: Array) -> Array:
            space.pairs += 1
            return operator(field)

        return apply

    @cached_property
    def _newton(self) -> NodalNewton:
        return NodalNewton(self.problem, self._counted, self._solver)

    def prepare(self, tau: float) -> None:
        if self.problem.case.solver == "direct":
            self._solver = Direct(self.problem, self._counted, tau * self.mobility)

    def _product(self, a: Array, b: Array) -> float:
        return self.grid.volume * self._solver.mean_product(a, b)

    def _size(self, field: Array) -> float:
        return math.sqrt(self._solver.mean_product(field, field))

    def _mean(self, field: Array) -> float:
        return self.grid.integrate(field) / self.grid.volume

    def _energy(self, phi: Array, L_phi: Array, bulk: Array) -> float:
        return self.grid.integrate(bulk) + self.epsilon2 / 2 * self._product(phi, L_phi)

    def load(self, field: Array) -> Measures:
        self._fields[-1][...] = field
        self._images[-1][...] = self._L(field)
        energy = self._energy(field, self._images[-1], self.problem.potential(field)[0])
        return Measures(energy, self.integral(field), *self.extremes(field))

    def _flux(self, phi: Array, mu: Array) -> Array:
        """G mu; in general, G_M mu over `mobility`."""
        return self._G(mu)

    def probe(self, stencil: Stencil, source: Array | None) -> Probe:
        phi = self.blend(stencil.extrapolation)
        L_phi = combine(tuple(self._images), stencil.extrapolation)
        bulk, slope = self.problem.potential(phi)
        mu = self.epsilon2 * L_phi + slope
        G_mu = self._flux(phi, mu)
        self._probed = (phi, slope - self.beta * phi, G_mu, source)
        return Probe(
            energy=self._energy(phi, L_phi, bulk),
            dissipation=self.mobility * self._product(G_mu, mu),
            power=0.0 if source is None else self._product(source, mu),
            peak=float(np.abs(phi).max()),
        )

    def _change(self, tau: float, residual: Array, mean: float | None) -> Solution:
        if mean is not None:
            residual -= self._mean(residual)
        noise = FIELD_ROUNDING * self._size(self._probed[0])
        return self._solver.solve(tau * self.mobility, residual, noise)

    def _solved(self, stencil: Stencil, tau: float, V: float, mean: float | None) -> Solution:
        phi, g, G_mu, source = self._probed
        lag = self.blend(stencil.lag)
        drive = G_mu if V == 1 else G_mu + (V - 1) * self._G(g)
        residual = lag - tau * self.mobility * drive
        if source is not None:
            residual += tau * source
        change = (found := self._change(tau, residual, mean)).values
        phi = phi + (2 * change - lag if stencil.midpoint else change)
        return found._replace(values=self.with_mean(phi, mean))

    def _take(self, found: Solution) -> Measures:
        measures = self.load(found.values)
        return measures._replace(iterations=found.iterations, converged=found.converged)

    def solve(self, stencil: Stencil, tau: float, V: float, mean: float | None) -> Measures:
        return self._take(self._solved(stencil, tau, V, mean))

    def _quadratic(self, weights: Weights) -> float:
        phi = self.blend(weights)
        A_phi = self.epsilon2 * combine(tuple(self._images), weights) + self.beta * phi
        return self._product(phi, A_phi) / 2

    def solve_coupled(
        self, stencil: Stencil, tau: float, choose: Callable[[Response], float], mean: float | None
    ) -> tuple[Measures, float]:
        g, quadratic = self._probed[1], self._quadratic(stencil.extrapolation)
        plain = self._solved(stencil, tau, 1.0, mean)
        pull = self._change(tau, 2 * tau * self.mobility * self._G(g), mean)
        per_V = self._product(g, pull.values)
        V = choose(
            Response(self._product(g, plain.values - self.field()) + per_V, per_V, quadratic)
        )
        phi, iterations = plain.values - (V - 1) * pull.values, plain.iterations + pull.iterations
        measures = self._take(Solution(phi, iterations, plain.converged and pull.converged))
        return measures, self._quadratic((*[0.0] * (self.depth - 1), 1.0))

    def newton(
        self, stencil: Stencil, tau: float, source: Array | None, mean: float | None, goal: float
    ) -> tuple[Probe, Measures]:
        system, lag = self._newton, self.blend(stencil.lag)
        phi = self.with_mean(self.blend(stencil.extrapolation), mean)
        mu = self.epsilon2 * combine(tuple(self._images), stencil.extrapolation)
        mu += system.linearise(phi, tau, stencil.convexity) - stencil.convexity * lag
        if source is not None:
            lag += tau * source
        residual = system.begin(lag - tau * self.mobility * self._G(mu))
        outcome = krylov.solve(system, residual, goal, system.softness(lag), self.rounding)
        phi = self.with_mean(phi + system.solution(), mean)
        measures = self._take(Solution(phi, outcome.iterations, outcome.converged))
        power = 0.0 if source is None else self._product(source, mu)
        return Probe(measures.energy, 0.0, power, 0.0), measures

    def can_grow(self, time: float) -> bool:
        self._newton.linearise(self.field(), time, self.growth_margin())
        noise = late_import("numpy.random").default_rng(0).random(self.grid.shape)
        return not krylov.probe(self._newton, self._newton.disturb(noise)).definite

    def last_change(self) -> tuple[float, float, float]:
        change, spread = self._fields[0] - self._fields[1], self.field() - self._mean(self.field())
        # With z near G^-1 v, this bound on (v, G^-1 v) is sharp to second order.
        z = self._newton.inverse_flux(change)
        cost = self._product(change, z) ** 2 / (self.mobility * self._product(z, self._G(z)) or 1)
        return cost, self._size(change), self._size(spread)

    def sizes(self, a: Weights, b: Weights, mean: float) -> list[float]:
        fields = (self.blend(a), self.blend(b), self._fields[-1] - mean)
        return [self._size(field) for field in fields]
