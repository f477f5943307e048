"""One ESI-SAV step, for any scheme and any solver. S = C ln R is the modified energy.

    S'    = S - C log1p(dt M (G mu*, mu*) / C) + dt (source, mu*)
    xi    = exp((S' - E(phi*)) / C),    V = 1 - (1 - xi)^k
    S_new = min(S, E(phi_new)) with `relax`, and otherwise S'

R itself is never formed, because exp(E) overflows on ordinary domains.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from nchlib.model.costs import ORDERS
from nchlib.model.grid import Array
from nchlib.model.problem import Problem
from nchlib.stepping import schemes
from nchlib.stepping.linear import ConjugateGradients, Direct
from nchlib.stepping.loops import combine
from nchlib.stepping.nodal import NodalSpace
from nchlib.stepping.schemes import Scheme
from nchlib.stepping.space import Measures, Probe, Space
from nchlib.stepping.spectral import SpectralSpace

# `energy_scale: auto`. Large enough that V stays close to 1 in any sound run, and small enough
# that V still reins in a run that blows up.
AUTO_SCALE_FACTOR = 100.0
LARGEST_LOG_XI = 50.0
BLOW_UP_FACTOR = 100.0
ENERGY_NOISE = {"float64": 1e-12, "float32": 2e-6}  # of the energy's size
BAD_SOURCE = "the source stopped being finite"


class Diverged(Exception):
    """The run cannot go on. The last accepted level is intact."""


class Trial(NamedTuple):
    dt: float
    order: int
    xi: float
    modified_energy: float
    mean: float
    probe: Probe
    measures: Measures


@dataclass
class EngineState:
    """All that the engine remembers besides the levels themselves."""

    energy: float
    modified_energy: float
    energy_size: float  # against which changes in energy count as large or small
    energy_scale: float  # C
    bound: float  # on |phi|
    means: list[float]  # of the levels
    gaps: list[float]  # the steps between the levels, latest first


def make_space(problem: Problem, depth: int) -> Space:
    case = problem.case
    if case.solver == "fft":
        return SpectralSpace(problem, depth)
    if case.solver == "cg":
        return NodalSpace(problem, depth, ConjugateGradients(problem))
    assert case.dt is not None
    order = ORDERS[case.scheme]
    fraction = 0.5 if case.scheme == "cn" else schemes.bdf(order, 1, [1] * order, order).fraction
    return NodalSpace(problem, depth, Direct(problem, fraction * case.dt * case.mobility))


class Engine:
    state: EngineState

    def __init__(self, problem: Problem, depth: int) -> None:
        self.problem = problem
        self.depth = depth
        self.space = make_space(problem, depth)
        self._relax = problem.case.relax
        self._forced = problem.case.source is not None
        self._midpoint = problem.case.scheme == "cn"

    def start(self, field: Array) -> Measures:
        grid, case = self.problem.grid, self.problem.case
        measures = self.space.load(field)
        self.space.rotate()
        bulk = grid.volume * self.problem.potential.depth(measures.low, measures.high)
        size = max(abs(measures.energy), bulk) or 1.0
        scale = (
            AUTO_SCALE_FACTOR * size if isinstance(case.energy_scale, str) else case.energy_scale
        )
        bound = math.inf if self._forced else BLOW_UP_FACTOR * max(1, -measures.low, measures.high)
        means = [grid.integrate(field) / grid.volume] * self.depth
        self.state = EngineState(measures.energy, measures.energy, size, scale, bound, means, [])
        return measures

    def attempt(self, t: float, dt: float, order: int) -> Trial:
        """Step from t into the spare level, at no higher an order than the history allows."""
        gaps = self.state.gaps
        if self._midpoint and order == 2:
            if gaps:
                return self.attempt_with(schemes.crank_nicolson(dt, gaps, self.depth), t, dt)
            self.attempt(t, dt / 2, order=1)
            return self.attempt_with(schemes.crank_nicolson_start(self.depth), t, dt)
        return self.attempt_with(
            schemes.bdf(min(order, len(gaps) + 1), dt, gaps, self.depth), t, dt
        )

    def attempt_with(self, scheme: Scheme, t: float, dt: float) -> Trial:
        state, C = self.state, self.state.energy_scale
        mean, source = state.means[0], None
        if self._forced:
            source = self.problem.source(t + (dt / 2 if scheme.midpoint else dt))
            mean = self._forced_mean(scheme, dt, source)

        energy, dissipation, power, _ = probe = self.space.probe(scheme, source)
        S = state.modified_energy - C * math.log1p(dt * max(dissipation, 0.0) / C) + dt * power
        xi = math.exp(min((S - energy) / C, LARGEST_LOG_XI))
        V = 1.0 - (1.0 - xi) ** scheme.order
        measures = self.space.solve(scheme, scheme.fraction * dt, V, mean)

        if self._relax:
            # A source may feed energy in, so that S must be free to rise.
            S = measures.energy if self._forced else min(state.modified_energy, measures.energy)
        return Trial(dt, scheme.order, xi, S, mean, probe, measures)

    def _forced_mean(self, scheme: Scheme, dt: float, source: Array | None) -> float:
        """The scheme applied to the mean alone, on which G does not act."""
        assert source is not None
        grid, means = self.problem.grid, self.state.means
        gain = dt * grid.integrate(source) / grid.volume
        if scheme.midpoint:
            return means[0] + gain
        terms = zip(scheme.extrapolation, scheme.lag, means, strict=True)
        return (
            means[0]
            + sum((e + lag) * (m - means[0]) for e, lag, m in terms)
            + scheme.fraction * gain
        )

    def fault(self, trial: Trial) -> str | None:
        """Why a trial cannot be kept, if it cannot."""
        energy, _, low, high, *_ = trial.measures
        if not math.isfinite(trial.mean):
            return BAD_SOURCE
        if not math.isfinite(energy + trial.modified_energy):
            return "values stopped being finite"
        if max(high, -low) > self.state.bound:
            return f"|phi| blew up past {self.state.bound:g}"
        return None

    def accept(self, trial: Trial) -> None:
        state = self.state
        state.energy, state.modified_energy = trial.measures.energy, trial.modified_energy
        state.means = [trial.mean, *state.means[:-1]]
        state.gaps = [trial.dt, *state.gaps[: self.depth - 2]]
        self.space.rotate()

    def field_before(self, back: float) -> Array:
        """The field a time `back` before the latest level, by the polynomial through the levels."""
        gaps = self.state.gaps
        ahead = [-sum(gaps[:count]) + back for count in range(len(gaps) + 1)]
        weights = schemes.padded(schemes.lagrange(ahead), self.depth)
        return combine(tuple(self.space.fields), weights)
