"""The stabilised linear BDF step. With g(phi) = F'(phi) - beta phi and the extrapolation phi*,

    (alpha phi_new - history) / dt = -M G ((epsilon^2 L + beta) phi_new + g(phi*)) + source

The error of a step of order k is estimated from how far the new field lies from two predictions:

    truncation   |phi_new - polynomial through k + 1 levels| / (alpha d),  d their span in steps
    splitting    |phi_new - phi*|, and what an auxiliary variable adds to it, times the share that
                 a solve passes on: little in a short step, and all of it in a stiff one
"""

import math
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property

import numpy as np

from nchlib.grid import Array
from nchlib.registry import schemes
from nchlib.schemes.multistep import Multistep, bdf
from nchlib.schemes.polynomials import padded
from nchlib.schemes.scheme import Trial
from nchlib.solvers.stencil import Stencil
from nchlib.spaces.space import Space

SHORTEST_SUBSTEP = 2.0**-20
# A stiff mode follows phi_new = r phi*, with r = (beta - F'') / (epsilon^2 L + beta). That decays
# for -1 / (2^k - 1) < r < STIFF_LIMIT[k], so BDF3 and BDF4 cannot take long steps.
STIFF_LIMIT = {3: 1 / 2, 4: 1 / 5}


class SemiImplicit(Multistep):
    sturdy = True  # at long, equal steps
    # Climbing the orders at the full step would leave an error of second order. So equal steps
    # start as substeps: at most this share of dt at first, and doubling after `patience` of them.
    # Any sooner, and the stiff modes of a noisy field ring.
    first_substep, patience = 1.0, 0

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        if self.case.dt and not self.case.tol:
            space.prepare(self._stencil(1, [1] * self.order, self.order).fraction * self.case.dt)

    def _stencil(self, dt: float, gaps: Sequence[float], order: int) -> Stencil:
        return bdf(min(order, len(gaps) + 1), dt, gaps, self.space.depth)

    def attempt(self, t: float, dt: float, order: int) -> Trial:
        return self._step(self.space.repeating or self._stencil(dt, self.gaps, order), t, dt)

    def _step(self, stencil: Stencil, t: float, dt: float) -> Trial:
        source, mean, _ = self.forcing(stencil, t, dt)
        prediction = self.space.predict(stencil, source)
        measures = self.space.solve(stencil, stencil.fraction * dt, 1.0, mean)
        return self.trial_from(dt, stencil.order, mean, prediction, measures)

    def substeps(self, number: int) -> Sequence[float]:
        patience = self.patience
        if patience and self.pace != 1:  # with less patience than 2, steps grow too fast for BDF
            patience = 2 * patience if self.pace < 1 else 2 if patience > 2 else 3
        if number >= patience:
            return (1.0,)
        assert self.case.dt is not None
        stiffness = self.case.dt * float((self.equation.spectrum[1] * self._implicit).max())
        resolving = max(0.25 * self.pace / max(stiffness, 1.0), SHORTEST_SUBSTEP)
        first = min(self.first_substep, resolving)
        fractions: list[float] = []
        while (elapsed := number + sum(fractions)) < number + 1:
            fractions.append(2.0 ** math.floor(math.log2(max(elapsed / patience, first))))
        return fractions

    def settle(self, dt: float) -> bool:
        if self.gaps[: self.order - 1] == [dt] * (self.order - 1):
            self.space.repeating = self._stencil(dt, self.gaps, self.order)
        return self.space.repeating is not None

    @cached_property
    def _implicit(self) -> Array:
        return self.equation.spectrum[0] + self.case.beta

    @cached_property
    def _slowness(self) -> Array:
        return 1 / np.maximum(self.equation.spectrum[1], 1e-150)

    def _explicit(self, curvature: Sequence[float]) -> float:
        """The largest |g'| over the field."""
        return max(self.case.beta - curvature[0], curvature[1] - self.case.beta)

    def fastest_rate(self, curvature: Sequence[float]) -> float:
        stiffness = self._implicit + self._explicit(curvature)
        return float((self.equation.spectrum[1] * stiffness).max())

    def error(self, trial: Trial, order: int, curvature: Sequence[float]) -> Sequence[float]:
        truncation, splitting, spread, alpha = self.departures(trial, order)
        if self.case.relax:  # otherwise xi holds the drift of S, which no short step undoes
            splitting += abs(1 - trial.xi) ** order * spread
        damping = float((alpha / trial.dt * self._slowness + self._implicit).min())
        return truncation + min(1.0, self._explicit(curvature) / damping) * splitting, spread

    def longest_stable(self, order: int, curvature: Sequence[float]) -> float:
        """With F'' frozen at either end of its range."""
        if order not in STIFF_LIMIT:
            return math.inf
        softest, hardest = (self.case.beta - each for each in curvature)
        needed = max(softest / STIFF_LIMIT[order], -hardest * (2**order - 1))
        excess = float((self.equation.spectrum[1] * (needed - self._implicit)).max())
        return sum(1 / j for j in range(1, order + 1)) / excess if excess > 0 else math.inf

    def cures(self, causes: Collection[str], hardest: float) -> Iterator[str]:
        case = self.case
        if {"energy", "diverged", "log"} & {*causes}:
            if not (self.sturdy or case.tol):
                yield "use scheme bdf2, which is stable at longer steps"
            if case.beta < 0.75 * hardest:  # BDF2's bound in a stiff mode
                yield f"raise beta to {hardest:.2g}, the largest F''"


class Midpoint(SemiImplicit):
    """Crank-Nicolson for the linear part, with g extrapolated to the half step."""

    order, sturdy = 2, False

    def _stencil(self, dt: float, gaps: Sequence[float], order: int) -> Stencil:
        if order == 1:
            return super()._stencil(dt, gaps, order)
        reach, depth = dt / (2 * gaps[0]), self.space.depth
        extrapolation, lag = padded([1 + reach, -reach], depth), padded([-reach, reach], depth)
        return Stencil(2, 0.5, extrapolation, lag, midpoint=True)

    def attempt(self, t: float, dt: float, order: int) -> Trial:
        if self.gaps or order == 1:
            return super().attempt(t, dt, order)
        # As in the paper, the first phi* comes from a BDF1 half step, left in the last level.
        super().attempt(t, dt / 2, 1)
        between = [0.0] * (self.space.depth - 2)
        return self._step(Stencil(2, 0.5, (0.0, *between, 1.0), (1.0, *between, -1.0), True), t, dt)


@schemes.add("semi_implicit1")
class SemiImplicit1(SemiImplicit):
    order, colour = 1, "#56b4e9"


@schemes.add("semi_implicit2")
class SemiImplicit2(SemiImplicit):
    order, colour, first_substep, patience = 2, "#8fc93a", 2.0**-2, 3
