"""Steps of the length, and BDF of the order, that `tol` calls for.

The error of a step of order k is estimated from how far the new field lies from two predictions:

    truncation   |phi_new - polynomial through k + 1 levels| / (alpha d),  d their span in steps
    splitting    |phi_new - phi*| + |1 - V| |phi - mean|,  times the share of it that a solve
                 passes on: little in a short step, and all of it in a stiff one

Their sum must stay under tol |phi - mean|. These norms are root mean squares, so `tol` means the
same in any box; and being relative, it follows the growth of a perturbation however small.
"""

import math
from collections.abc import Iterator

import numpy as np

from nchlib.model.costs import ORDERS
from nchlib.model.problem import Problem
from nchlib.stepping import schemes
from nchlib.stepping.engine import ENERGY_NOISE, Diverged, Trial
from nchlib.stepping.stepper import Event, Stepper

# A PI controller that aims under the tolerance, so that few steps are wasted.
AIM = 0.4
INTEGRAL_GAIN, PROPORTIONAL_GAIN = 0.3, 0.4
# Variable-step BDF stays zero-stable while steps grow no faster than this.
MOST_GROWTH = {1: 2.0, 2: 2.0, 3: 1.4, 4: 1.2}
MOST_SHRINKAGE = 0.2
SWITCHING_PENALTY = 1.3
# A stiff mode follows phi_new = r phi*, with r = (beta - F'') / (epsilon^2 L + beta). That decays
# for -1 / (2^k - 1) < r < STIFF_LIMIT[k], so BDF3 and BDF4 cannot take long steps.
STIFF_LIMIT = {3: 1 / 2, 4: 1 / 5}
RESURVEY_DISTANCE = 0.005
ROUNDING_MARGIN = 100
MOST_FAILURES = 60
# A source can raise a field from nothing, and can do anything between two looks at it.
SMALLEST_FORCED_FIELD = 1e-3
FEWEST_LOOKS_AT_SOURCE = 200
SURELY_DISSIPATIVE = 1e-3  # dt times the fastest rate
FEWEST_STEPS_EXPECTED = 500


class AdaptiveStepper(Stepper):
    SAVED = (
        *Stepper.SAVED,
        "order",
        "last_error",
        "steps_at_order",
        "magnitude",
        "surveyed",
        "curvature",
    )

    def __init__(self, problem: Problem) -> None:
        case = problem.case
        assert case.tol is not None
        self._tol = case.tol
        self._highest = ORDERS[case.scheme]
        self._interaction, self._flux = problem.spectrum
        self._implicit = self._interaction + case.beta
        self._slowness = 1 / np.maximum(self._flux, 1e-150)
        # k levels to step from, one more to predict with, and one for a step that may be rejected.
        super().__init__(problem, self._highest + 2)
        self._rounding = ROUNDING_MARGIN * float(np.finfo(case.precision).eps)
        self._longest = case.t_end / FEWEST_LOOKS_AT_SOURCE if problem.source_varies else math.inf
        self.order = 1
        self.last_error = AIM
        self.steps_at_order = 0
        self.magnitude = 1e-100  # the largest |phi| so far
        self.surveyed = [0.0, 0.0]  # a recent range of phi
        self.curvature = [0.0, 0.0]  # the range of F'' over that

    def events(self) -> Iterator[Event]:
        pending = self._pending_snapshots()
        if self.number == 0:
            self._prepare_first_step()
        while self.t < self.case.t_end:
            self.engine.space.expect(self.number + self.rejected + FEWEST_STEPS_EXPECTED)
            target = pending[-1] if pending else self.case.t_end
            trial = self._advance(target)
            if pending and self.t == target:
                pending.pop()
                yield self.snapshot()
            yield self._step(trial, trial.dt, trial.measures.iterations)

    def _prepare_first_step(self) -> None:
        field = self.engine.space.fields[0]
        self._survey(float(field.min()), float(field.max()))
        self.dt = self.dt or math.sqrt(self._tol) / max(self._fastest_rate(), 1 / self.case.t_end)

    def _fastest_rate(self) -> float:
        return float((self._flux * (self._implicit + self._explicit())).max())

    def _survey(self, low: float, high: float) -> None:
        self.surveyed = [low, high]
        self.curvature = list(self.engine.problem.potential.curvature_range(low, high))

    def _explicit(self) -> float:
        """The largest |g'| over the field."""
        return max(self.case.beta - self.curvature[0], self.curvature[1] - self.case.beta)

    def _advance(self, target: float) -> Trial:
        engine, fault = self.engine, None
        for failures in range(MOST_FAILURES):
            remaining, self.dt = target - self.t, min(self.dt, self._longest)
            # Two even steps to a target are better than a long one and a sliver.
            dt = remaining if self.dt >= remaining else min(self.dt, remaining / 2)
            if self.t + dt == self.t:
                break
            trial, error = self._try(dt)
            if error <= 1 and not self._raises_energy(trial):
                self._plan_next(trial, error, may_grow=failures == 0)
                engine.accept(trial)
                self.t = target if dt == remaining else self.t + dt
                self.number += 1
                return trial
            self.rejected += 1
            fault = engine.fault(trial)
            engine.space.discard()
            if error <= 1 and self.order == 1 and dt * self._fastest_rate() < SURELY_DISSIPATIVE:
                break  # shorter steps would only hide the rise in rounding, and crawl on for ever
            shrink = (AIM / error) ** (1 / (self.order + 1)) if error > 1 else 0.5
            self.dt = dt * max(shrink, MOST_SHRINKAGE)
            if failures and self.order > 1:
                self.order, self.steps_at_order = self.order - 1, 0
        raise Diverged(fault or "no step is short enough to meet tol and lower the energy")

    def _try(self, dt: float) -> tuple[Trial, float]:
        """A trial step, and its error as a share of what is allowed."""
        engine, fields = self.engine, self.engine.space.fields
        if engine.state.gaps:
            trial = engine.attempt(self.t, dt, self.order)
            error = self._error(trial, self.order)
        else:  # With no history to predict from, a half step shows how the path bends.
            engine.attempt(self.t, dt / 2, 1)
            halfway = fields[-1].copy()
            trial = engine.attempt(self.t, dt, 1)
            fields[-2][...] = halfway
            bend = (*schemes.padded([2.0], engine.depth - 2), -4.0, 2.0)
            size, _, spread = engine.space.sizes(bend, bend, trial.mean)
            fields[-2].fill(0)
            error = size / self._allowed(trial, spread)
        if engine.fault(trial) or not trial.measures.converged or math.isnan(error):
            return trial, math.inf
        return trial, max(error, 1e-6)

    def _error(self, trial: Trial, order: int) -> float:
        engine = self.engine
        behind = schemes.distances(trial.dt, engine.state.gaps, order + 1)
        from_predictor, from_extrapolation = [
            (*schemes.padded(schemes.lagrange(points), engine.depth - 1), -1.0)
            for points in (behind, behind[:-1])
        ]
        truncation, splitting, spread = engine.space.sizes(
            from_predictor, from_extrapolation, trial.mean
        )
        alpha = sum([1 / distance for distance in behind[:-1]])
        if self.case.relax:  # otherwise xi holds the drift of S, which no short step undoes
            splitting += abs(1 - trial.xi) ** order * spread
        damping = float((alpha / trial.dt * self._slowness + self._implicit).min())
        passed_on = min(1.0, self._explicit() / damping)
        return (truncation / (alpha * behind[-1]) + passed_on * splitting) / self._allowed(
            trial, spread
        )

    def _allowed(self, trial: Trial, spread: float) -> float:
        if self.case.source is not None:
            spread += abs(trial.mean) + SMALLEST_FORCED_FIELD  # the mean moves too
        magnitude = max(self.magnitude, -trial.measures.low, trial.measures.high)
        return self._tol * spread + self._rounding * magnitude

    def _raises_energy(self, trial: Trial) -> bool:
        state = self.engine.state
        noise = min(self._rounding, ENERGY_NOISE[self.case.precision] / 2) * state.energy_size
        if self.case.solver != "fft":  # L phi is a difference of two large terms there
            noise += self._rounding * self._interaction.max() * self.engine.problem.grid.volume
        return self.case.source is None and trial.measures.energy > state.energy + noise

    def _plan_next(self, trial: Trial, error: float, may_grow: bool) -> None:
        """Choose the next order and step, while the trial's predictors are still in store."""
        exponent = 1 / (self.order + 1)
        factor = (AIM / error) ** (INTEGRAL_GAIN * exponent)
        factor *= (self.last_error / error) ** (PROPORTIONAL_GAIN * exponent)
        self.last_error = error
        low, high = trial.measures.low, trial.measures.high
        self.magnitude = max(self.magnitude, -low, high)
        self.steps_at_order += 1
        if self.steps_at_order > self.order:
            if max(abs(low - self.surveyed[0]), abs(high - self.surveyed[1])) > RESURVEY_DISTANCE:
                self._survey(low, high)
            self.steps_at_order = 0
            self.order = self._best_order(trial, error)
        factor = min(max(factor, MOST_SHRINKAGE), MOST_GROWTH[self.order] if may_grow else 1.0)
        self.dt = min(trial.dt * factor, self._longest_stable(self.order))

    def _best_order(self, trial: Trial, error: float) -> int:
        if self.order == 1 or self._highest <= 2:
            return min(2, self._highest)

        def longest_step(order: int) -> float:
            stable = self._longest_stable(order)
            if stable < trial.dt * MOST_SHRINKAGE:
                return stable
            share = error if order == self.order else SWITCHING_PENALTY * self._error(trial, order)
            return min(stable, trial.dt * (AIM / max(share, 1e-6)) ** (1 / (order + 1)))

        highest = min(self.order + 1, self._highest, len(self.engine.state.gaps))
        return max(range(max(2, self.order - 1), highest + 1), key=longest_step)

    def _longest_stable(self, order: int) -> float:
        """With F'' frozen at either end of its range."""
        if order not in STIFF_LIMIT:
            return math.inf
        softest, hardest = (self.case.beta - curvature for curvature in self.curvature)
        needed = max(softest / STIFF_LIMIT[order], -hardest * (2**order - 1))
        excess = float((self._flux * (needed - self._implicit)).max())
        alpha = sum(1 / j for j in range(1, order + 1))
        return alpha / excess if excess > 0 else math.inf
