"""What a scheme needs from a discretisation: stored levels, sums, and the halves of a step."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nchlib.equation.equation import Problem
from nchlib.grid import Array
from nchlib.loops.step import Weights, combine
from nchlib.terms.noise import Noise

HEAP_RESERVE_BYTES = 2**23


class Stencil(NamedTuple):
    """A step that is one linear solve. With A = epsilon^2 L + beta and tau = fraction * dt,

        phi*     = sum of extrapolation[j] phi[n - j]
        lag      = sum of lag[j] phi[n - j]                  (history / alpha - phi*)
        change   = (1 + tau M G A)^-1 (lag - tau M G (A phi* + V g(phi*)) + tau source)
        phi[n+1] = phi* + change, or about the `midpoint`, phi* + 2 change - lag

    Solving for the small change, not for the field, keeps rounding errors out of long runs.
    """

    order: int
    fraction: float  # 1 / alpha
    extrapolation: Weights
    lag: Weights
    midpoint: bool = False
    convexity: float = 0.0  # for `newton`: this times the new field less the latest is added to mu


class Response(NamedTuple):
    """How a `midpoint` step depends on V: (g(phi*), phi[n+1] - phi[n]) = free - V * per_V."""

    free: float
    per_V: float
    quadratic: float  # (A phi*, phi*) / 2


class Probe(NamedTuple):
    """Integrals of the extrapolated field."""

    energy: float
    dissipation: float  # M (G mu*, mu*)
    power: float  # (source, mu*)
    peak: float  # max |phi*|


class Measures(NamedTuple):
    """Diagnostics of a new field."""

    energy: float
    mass: float
    low: float
    high: float
    iterations: int = 0
    converged: bool = True


class Space(ABC):
    """Each level is kept twice: as a field, and as an image from which L phi follows for free.

    Levels run from the latest to the oldest. A new one is written over the last, and becomes the
    first by `rotate`. Outside a space, arrays that it hands out are only combined node by node.
    """

    _fields: list[Array]
    _images: list[Array]
    backend: str
    repeating: Stencil | None = None  # a promise that every further step takes this stencil

    def __init__(self, problem: Problem, depth: int) -> None:
        # Freeing one large array makes glibc keep smaller ones for reuse. Otherwise every
        # temporary goes back to the system, and page faults take most of a NumPy step.
        np.empty(HEAP_RESERVE_BYTES, np.uint8)
        self.problem = problem
        self.depth = depth
        self.rounding = float(np.finfo(problem.case.precision).eps)
        self.pairs = 0.0  # of forward and inverse transforms, so far
        self.grid = problem.grid
        self.epsilon2 = problem.case.epsilon**2
        self.beta = problem.case.beta
        self.mobility = problem.typical_mobility  # of the implicit part of a step
        self._noise = Noise(problem) if problem.case.noise else None
        self._drawn: Array | None = None

    @abstractmethod
    def load(self, field: Array) -> Measures:
        """Write a given field over the last level."""

    @abstractmethod
    def probe(self, stencil: Stencil, source: Array | None) -> Probe:
        """Extrapolate, and keep what `solve` will need."""

    @abstractmethod
    def solve(self, stencil: Stencil, tau: float, V: float, mean: float | None) -> Measures:
        """Write the new field over the last level. A mean is set, so that mass cannot drift."""

    @abstractmethod
    def solve_coupled(
        self, stencil: Stencil, tau: float, choose: Callable[[Response], float], mean: float | None
    ) -> tuple[Measures, float]:
        """As `solve`, with a V that depends on the result. Also returns (A phi, phi) / 2."""

    @abstractmethod
    def newton(
        self, stencil: Stencil, tau: float, source: Array | None, mean: float | None, goal: float
    ) -> tuple[Probe, Measures]:
        """As `probe` and `solve`, but with F' linearised about phi* in place of beta and V.

        The new field is found to about `goal`, as a root mean square. A step so long that its
        system is not positive definite does not converge.
        """

    @abstractmethod
    def can_grow(self, time: float) -> bool:
        """Does some small disturbance of the latest field grow e-fold in this time?"""

    @abstractmethod
    def last_change(self) -> tuple[float, float, float]:
        """For the change v from the level before the latest: (v, (M G)^-1 v), and the root mean
        squares of v and of the latest field less its mean."""

    @abstractmethod
    def sizes(self, a: Weights, b: Weights, mean: float) -> list[float]:
        """Root mean squares of two combinations of levels, and of the last less its mean."""

    def spread(self, mean: float) -> float:
        """Of the last level alone."""
        nothing = (0.0,) * self.depth
        return self.sizes(nothing, nothing, mean)[2]

    def latest_alone(self) -> Stencil:
        return Stencil(1, 1.0, (1.0, *[0.0] * (self.depth - 1)), (0.0,) * self.depth)

    def growth_margin(self) -> float:
        """How far the energy must curve downwards for that to show above the error of F''."""
        curvature = self.problem.potential.curvature_range(*self.extremes(self.field()))
        return max(map(abs, curvature)) * max(1e-7, 100 * self.rounding)

    def field(self, level: int = 0) -> Array:
        return self._fields[level]

    def blend(self, weights: Weights) -> Array:
        return combine(tuple(self._fields), weights)

    def source(self, t: float) -> Array | None:
        """With the noise of the present step."""
        source = self.problem.source(t)
        return source if self._drawn is None else self._drawn + (0 if source is None else source)

    def draw_noise(self, step: int, dt: float) -> None:
        if self._noise:
            self.pairs += self._noise.pairs
            self._drawn = self._noise.over(step, dt)

    def interaction(self, field: Array) -> Array:
        """epsilon^2 L field, for schemes that the tuned steps do not serve."""
        self.pairs += 1
        return self.epsilon2 * self.problem.operators[0](field)

    def outflow(self, mu: Array) -> Array:
        """M G mu, likewise, for a constant M."""
        self.pairs += 1
        return self.mobility * self.problem.operators[1](mu)

    def integral(self, field: Array) -> float:
        return self.grid.integrate(field)

    def with_mean(self, field: Array, mean: float | None) -> Array:
        return field if mean is None else field + (mean - self.integral(field) / self.grid.volume)

    def extremes(self, field: Array) -> tuple[float, float]:
        return self.grid.extremes(field)

    def pause(self) -> None:  # noqa: B027
        """Drop any work begun on the next step, whose scratch space `saved` needs."""

    def saved(self, level: int) -> Sequence[Array]:
        """A field and its image by this rank's rows, as checkpoints keep them."""
        return self._fields[level], self._images[level]

    def restore(self, level: int, field: Array, image: Array) -> None:
        self._fields[level][...], self._images[level][...] = field, image

    def rotate(self) -> None:
        self._fields.insert(0, self._fields.pop())
        self._images.insert(0, self._images.pop())

    def discard(self) -> None:
        """Clear the last level, where even a zero weight would pick up a NaN."""
        self._fields[-1].fill(0)
        self._images[-1].fill(0)

    def prepare(self, tau: float) -> None:  # noqa: B027
        """Hear which tau most solves will have, in case it pays to factorise for that."""

    def expect(self, steps: float) -> None:  # noqa: B027
        """Hear how long the run is, at least, so as to judge whether compiling pays."""

    def close(self) -> None:  # noqa: B027
        """Let go of threads."""
