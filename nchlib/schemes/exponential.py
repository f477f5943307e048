"""Exponential Runge-Kutta. The linear part, with beta, is solved exactly, mode by mode:

    phi_t = c phi + N,    c = -M G (epsilon^2 L + beta),    N = source - M G (F'(phi) - beta phi)

A stage at t + time dt is exp(time z) phi + dt (sum of weights[j] N[j]), with z = dt c. The weights
are made of p1 = (exp(z) - 1) / z, p2 = (p1 - 1) / z and p3 = (p2 - 1/2) / z.
"""

import math
from abc import abstractmethod
from collections.abc import Collection, Iterator, Sequence
from typing import ClassVar

import numpy as np

from nchlib.grid import Array
from nchlib.registry import schemes
from nchlib.schemes.scheme import AdaptiveScheme, Scheme, Trial
from nchlib.spaces.exponential_stages import Stage, Stages
from nchlib.spaces.space import Space
from nchlib.spaces.spectral import SpectralSpace

SERIES_WITHIN = 0.5  # where the quotients would cancel
SERIES = [1 / math.factorial(power + 3) for power in reversed(range(13))]


def phi_functions(z: Array) -> tuple[Array, Array, Array]:
    near = np.abs(z) < SERIES_WITHIN
    far = np.where(near, 1.0, z)
    p1 = np.expm1(far) / far
    p2 = (p1 - 1) / far
    p3 = np.where(near, np.polyval(SERIES, near * z), (p2 - 0.5) / far)
    p2 = np.where(near, 0.5 + z * p3, p2)
    return np.where(near, 1 + z * p2, p1), p2, p3


class Exponential(Scheme):
    takes_terms = takes_mobility = True
    solvers, levels = ("fft",), 2

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        assert isinstance(space, SpectralSpace)
        self.stages = Stages(space, self.tableau)
        if self.case.steps:
            self.stages.prepare(self.case.t_end / self.case.steps)

    @staticmethod
    @abstractmethod
    def tableau(z: Array) -> Sequence[Stage]: ...

    def attempt(self, t: float, dt: float, order: int) -> Trial:
        self._began, mean = t, self.means[0] if self.equation.conserves_mass else None
        return self.trial_from(dt, self.order, mean, *self.stages.step(t, dt))

    def field_before(self, back: float) -> Array:
        """By a shorter step of its own, since its steps are too long to interpolate."""
        self.stages.step(self._began, self.gaps[0] - back, level=1)
        return self.space.field(-1)

    def cures(self, causes: Collection[str], hardest: float) -> Iterator[str]:
        if {"energy", "diverged", "log"} & {*causes} and self.case.beta < hardest / 2:
            yield f"raise beta to {hardest:.2g}, the largest F''"


@schemes.add("etdrk2")
class ETDRK2(Exponential):
    """Of Cox and Matthews."""

    order, colour, pairs, work_fields = 2, "#b2182b", 1.8, 12

    @staticmethod
    def tableau(z: Array) -> Sequence[Stage]:
        p1, p2, _ = phi_functions(z)
        return Stage(1, {0: p1}), Stage(1, {0: p1 - p2, 1: p2})


@schemes.add("etdrk4")
class ETDRK4(Exponential, AdaptiveScheme):
    """Krogstad's, which for the same work errs less than that of Cox and Matthews.

    With N of the new field in place of the last stage's, it is of order 3: that gives its error.
    """

    order, colour, pairs, work_fields = 4, "#000000", 3.6, 22
    lowest_order = 4
    most_growth: ClassVar[dict[int, float]] = {4: 4.0}

    @staticmethod
    def tableau(z: Array) -> Sequence[Stage]:
        (h1, h2, _), (p1, p2, p3) = phi_functions(z / 2), phi_functions(z)
        middle = 2 * p2 - 4 * p3
        return (
            Stage(0.5, {0: h1 / 2}),
            Stage(0.5, {0: h1 / 2 - h2, 1: h2}),
            Stage(1, {0: p1 - 2 * p2, 2: 2 * p2}),
            Stage(1, {0: p1 - 3 * p2 + 4 * p3, 1: middle, 2: middle, 3: 4 * p3 - p2}),
        )

    def error(self, trial: Trial, order: int, curvature: Sequence[float]) -> Sequence[float]:
        return self.stages.error(self._began, trial.dt), self.space.spread(trial.mean)

    def first_attempt(self, t: float, dt: float) -> tuple[Trial, Sequence[float]]:
        return (trial := self.attempt(t, dt, 4)), self.error(trial, 4, ())

    def first_step(self, tol: float) -> float:
        return 4 * tol**0.25

    def growth(self, error: float) -> float:
        """A new length needs new weights, which cost about as much as a step."""
        factor = (0.5 / error) ** 0.25
        return 1.0 if 0.9 < factor < 1.15 else factor
