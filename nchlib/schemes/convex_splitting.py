"""Eyre's convex splitting. With kappa the least number that makes F + kappa phi^2 / 2 convex,

    (phi_new - phi) / dt = -M G (epsilon^2 L phi_new + F'(phi_new) + kappa (phi_new - phi)) + source

For the double well that is phi_new^3 - phi. The true energy cannot rise, whatever the step.
Newton's method solves for the new field, from the latest.
"""

import math

from nchlib.case.values import tidy
from nchlib.grid import Array
from nchlib.registry import schemes
from nchlib.schemes.multistep import Backward, bdf
from nchlib.schemes.scheme import Trial

MOST_ITERATIONS = 50
# Of the step's whole change: the last iteration's, and what CG may leave.
LAST_SHARE, SOLVED_TO = 1e-3, 1e-7


@schemes.add("convex_splitting")
class ConvexSplitting(Backward):
    SAVED = (*Backward.SAVED, "kappa")

    order, colour = 1, "#7f7f7f"
    pairs, work_fields, iterates, solvers = 10.0, 10, True, ("fft", "cg")

    def start(self, field: Array) -> Trial:
        trial = super().start(field)
        reach = max(1, -trial.measures.low, trial.measures.high)
        self.kappa = tidy(max(0.0, -self.equation.potential.least_curvature(reach)), 8)
        return trial

    def attempt(self, t: float, dt: float, order: int) -> Trial:
        space, between = self.space, [0.0] * (self.space.depth - 2)
        stencil = bdf(1, dt, (), space.depth)._replace(convexity=self.kappa)
        forcing = self.forcing(stencil, t, dt)
        guess, whole, iterations = space.field(), 0.0, 0
        for number in range(MOST_ITERATIONS):
            goal = SOLVED_TO * whole if number else math.inf
            prediction, measures = space.newton(stencil, dt, forcing, goal)
            update = max(map(abs, space.extremes(space.field(-1) - guess)))
            whole, iterations = whole or update, iterations + measures.iterations
            if solved := number > 0 and update <= LAST_SHARE * whole + 100 * space.rounding:
                break
            if not math.isfinite(update):
                break
            guess = space.field(-1).copy()
            stencil = stencil._replace(
                extrapolation=(0.0, *between, 1.0), lag=(1.0, *between, -1.0)
            )
        measures = measures._replace(iterations=iterations, converged=solved and measures.converged)
        return self.trial_from(dt, 1, forcing.mean, prediction, measures)
