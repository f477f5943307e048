"""BDF of order 1 to 5, with F' linearised once about a predictor phi* of one order more:

    alpha (phi_new - history) / dt = -M G (epsilon^2 L phi_new + F' + F'' (phi_new - phi*)) + source

No beta drags on slow motion, and no stiff mode limits the step, so its length is a matter of
accuracy alone. The price is a linear system with varying coefficients, which CG solves.
Only next to the pole of a logarithm is the linearisation repeated, as Newton's method.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import ClassVar

import numpy as np

from nchlib.case.keys import Keys, accuracy_drives
from nchlib.loops.step import Weights
from nchlib.registry import schemes
from nchlib.schemes.multistep import Multistep, bdf, distances
from nchlib.schemes.polynomials import lagrange, padded
from nchlib.schemes.scheme import Trial
from nchlib.solvers.stencil import Stencil
from nchlib.spaces.space import Forcing, Measures, Prediction

SOLVED_TO = 0.1  # of the error that a step may have
MOST_APPROACH = 3.0
NEAR_POLE = 3.0  # times the error that a step may have
SETTLED = 1.0  # the most that the last iteration moves a node, over its distance from the pole
MOST_NEWTON_STEPS = 8

Solved = tuple[Prediction, Measures]


@schemes.add("implicit")
class Implicit(Multistep):
    order, colour = 5, "#6a3d9a"
    pairs, work_fields, iterates = 6.0, 8, True
    most_growth: ClassVar[dict[int, float]] = Multistep.most_growth | {5: 1.12}

    @classmethod
    def conflicts(cls, case: Keys) -> Iterator[str]:
        if not (case.tol or accuracy_drives(case)):
            yield (
                "scheme: `implicit` chooses its own steps; remove `dt` and `steps`, "
                "or name another scheme, such as `bdf2`"
            )

    @classmethod
    def likely_steps(cls, tol: float) -> float:
        return 700 * (1e-4 / tol) ** (1 / 6)

    def attempt(self, t: float, dt: float, order: int) -> Trial:
        depth, order = self.space.depth, min(order, len(self.gaps) + 1)
        stencil = bdf(order, dt, self.gaps, depth)
        forcing = None if self.equation.terms_depend_on_phi else self.forcing(stencil, t, dt)
        predictor = padded(lagrange(distances(dt, self.gaps, order + 1)), depth)
        solve = partial(self._solve_about, stencil, t, dt, forcing)
        prediction, measures = solve(predictor)
        if self._is_near_a_pole(measures):
            prediction, measures = self._iterated(solve, prediction, measures)
        return self.trial_from(
            dt, order, forcing.mean if forcing else self._kept_mean, prediction, measures
        )

    def _solve_about(
        self, stencil: Stencil, t: float, dt: float, forcing: Forcing | None, point: Weights
    ) -> Solved:
        """The step, with F' linearised about this combination of the stored levels."""
        terms = zip(stencil.extrapolation, stencil.lag, point, strict=True)
        lag = tuple([own + behind - weight for own, behind, weight in terms])
        moved, goal = stencil._replace(extrapolation=point, lag=lag), SOLVED_TO * self.allowed
        if forcing is None:  # the terms depend on phi, and are linearised about that point too
            equation, phi = self.equation, self.space.blend(point)
            derivative = equation.derivative_of_terms(phi, t + dt)
            forcing = Forcing(equation.added_rate(phi, t + dt), self._kept_mean, derivative)
        return self.space.newton(moved, stencil.fraction * dt, forcing, goal)

    @property
    def _kept_mean(self) -> float | None:
        return self.means[0] if self.equation.conserves_mass else None

    def _is_near_a_pole(self, new: Measures) -> bool:
        """Whether the error that a step may have can be a good share of the way to phi = 1 or -1.

        A logarithm's linearisation holds only over a share of that way. Beyond it, the nodes
        next to the pole jitter, the predictor magnifies that, and the steps are cut again and
        again, for as long as rounding happens to keep it up.
        """
        if self.equation.potential.regularised_beyond == math.inf:
            return False
        low, high = self.space.extremes(self.space.field())
        before, after = min(1 + low, 1 - high), min(1 + new.low, 1 - new.high)
        return min(before, after) < max(NEAR_POLE * self.allowed, before / MOST_APPROACH)

    def _iterated(
        self, solve: Callable[[Weights], Solved], prediction: Prediction, new: Measures
    ) -> Solved:
        """Newton's method from a trial step, until no node moves far against its way to a pole."""
        space, cutoff = self.space, 1 - self.equation.potential.regularised_beyond
        trial = space.only(-1)
        iterations = new.iterations
        for _ in range(MOST_NEWTON_STEPS):
            if not new.converged:
                break
            before = space.field(-1).copy()
            prediction, new = solve(trial)
            iterations += new.iterations
            room = np.maximum(1 - np.maximum(abs(before), abs(space.field(-1))), cutoff)
            if space.extremes(abs(space.field(-1) - before) / room)[1] < SETTLED:
                return prediction, new._replace(iterations=iterations)
        return prediction, new._replace(iterations=iterations, converged=False)

    def error(self, trial: Trial, order: int, curvature: Sequence[float]) -> Sequence[float]:
        truncation, _, spread, _ = self.departures(trial, order)
        return truncation, spread

    def fastest_rate(self, curvature: Sequence[float]) -> float:
        interaction, flux = self.equation.spectrum
        return float((flux * (interaction + max(map(abs, curvature)))).max())
