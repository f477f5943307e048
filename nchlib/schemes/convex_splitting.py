"""Eyre's convex splitting. With kappa the least number that makes F + kappa phi^2 / 2 convex,

    (phi_new - phi) / dt = -M G (epsilon^2 L phi_new + F'(phi_new) + kappa (phi_new - phi)) + source

For the double well, kappa = 1 and the bulk part is phi_new^3 - phi. Without a source, the true
energy cannot rise, however long the step. Newton's method finds phi_new, starting from phi. If L
has negative eigenvalues, kappa makes up for those too. With the obstacle, F'(phi_new) includes the
multiplier of the bounds, and `BoundedSteps` solves for it.
"""

import math
from collections.abc import Sequence

from nchlib.case.values import tidy
from nchlib.grid import Array
from nchlib.registry import schemes
from nchlib.schemes.multistep import BackwardDifference, bdf
from nchlib.schemes.scheme import Trial

MOST_ITERATIONS = 50
MOST_BOUNDED_ITERATIONS = 300  # with the obstacle, whose active set may move by only a node in each
# Both tolerances are relative to the first Newton update, which is about the whole step's change.
NEWTON_TOLERANCE = 1e-3  # on the last update
CG_TOLERANCE = 1e-7  # on the error of each linear solve after the first


@schemes.add("convex_splitting")
class ConvexSplitting(BackwardDifference):
    """The first-order scheme whose convex part is implicit and whose concave part is explicit."""

    SAVED = (*BackwardDifference.SAVED, "kappa")

    order, colour = 1, "#7f7f7f"
    pairs, work_fields, iterates, solvers = 10.0, 10, True, ("fft", "cg")
    takes_obstacle = True

    def start(self, field: Array) -> Trial:
        """Load the initial field, and find kappa from F'' over it and the potential's scale."""
        trial = super().start(field)
        self._find_kappa(trial.measures.low, trial.measures.high)
        return trial

    def carry_on(self, fields: Sequence[Array]) -> None:
        """If F changes in time, find kappa anew, since F may now become more concave."""
        super().carry_on(fields)
        if self.work.is_needed:
            self._find_kappa(*self.space.extremes(fields[0]))

    def _find_kappa(self, low: float, high: float) -> None:
        reach = self.space.scale.reach(low, high)
        self.kappa = tidy(
            max(0.0, self.equation.deficit - self.equation.potential.least_curvature(reach)), 8
        )

    def attempt(self, t: float, dt: float, order: int) -> Trial:
        """Make one step by Newton's method, which takes at least two iterations."""
        space, between = self.space, [0.0] * (self.space.depth - 2)
        space.set_time(t + dt)
        stencil = bdf(1, dt, (), space.depth)._replace(convexity=self.kappa)
        forcing = self.forcing(stencil, t, dt)
        if self.bounded:
            latest = self.bounded.cut_off(stencil.extrapolation)
            step = self.bounded.step(stencil, dt, forcing, latest, 0.0, MOST_BOUNDED_ITERATIONS)
            return self.trial_from(dt, 1, forcing.mean, *step)
        guess, first_update, iterations = space.field(), 0.0, 0
        for number in range(MOST_ITERATIONS):
            goal = CG_TOLERANCE * first_update if number else math.inf
            prediction, measures = space.newton(stencil, dt, forcing, goal)
            update = max(map(abs, space.extremes(space.field(-1) - guess)))
            first_update, iterations = first_update or update, iterations + measures.iterations
            tolerance = NEWTON_TOLERANCE * first_update + 100 * space.field_rounding
            if solved := number > 0 and update <= tolerance:
                break
            if not math.isfinite(update):
                break
            guess = space.field(-1).copy()
            # The next iteration linearises about this iterate, which lies in the spare level.
            stencil = stencil._replace(
                extrapolation=(0.0, *between, 1.0), lag=(1.0, *between, -1.0)
            )
        measures = measures._replace(iterations=iterations, converged=solved and measures.converged)
        return self.trial_from(dt, 1, forcing.mean, prediction, measures)
