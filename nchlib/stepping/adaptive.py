"""Steps of the length, and of the order, that `tol` calls for.

A step's error must stay under tol |phi - mean|. These norms are root mean squares, so `tol` means
the same in any box; and being relative, it follows the growth of a perturbation however small.
"""

import math
from collections.abc import Iterator

from nchlib.equation.equation import Equation
from nchlib.registry import schemes
from nchlib.schemes.scheme import ENERGY_NOISE, AdaptiveScheme, Fault, Trial
from nchlib.stepping.stepper import Diverged, Event, Stepper

# A PI controller that aims under the tolerance, so that few steps are wasted.
AIM = 0.4
INTEGRAL_GAIN, PROPORTIONAL_GAIN = 0.3, 0.4
NO_STEP = Fault("no step", "no step is short enough to meet tol and lower the energy")
MOST_SHRINKAGE = 0.2
SWITCHING_PENALTY = 1.3
RESURVEY_DISTANCE = 0.005
ROUNDING_MARGIN = 100
MOST_FAILURES = 60
# A source can raise a field from nothing, and can do anything between two looks at it.
SMALLEST_FORCED_FIELD = 1e-3
FEWEST_LOOKS_AT_SOURCE = 200
SHARE_OF_MEAN = 0.01  # counts as spread, where the flux moves the mean
SURELY_DISSIPATIVE = 1e-3  # dt times the fastest rate
FEWEST_STEPS_EXPECTED = 500


class AdaptiveStepper(Stepper):
    SAVED = (
        *Stepper.SAVED,
        *("order", "last_error", "steps_at_order", "magnitude", "surveyed", "curvature"),
        "allowed",
    )
    scheme: AdaptiveScheme

    def __init__(self, equation: Equation) -> None:
        case = equation.case
        assert case.tol is not None
        self._tol = case.tol
        # k levels to step from, one more to predict with, and one for a step that may be rejected.
        kind = schemes[case.scheme]
        super().__init__(equation, kind.levels + 1 if kind.levels else kind.order + 2)
        self._rounding = ROUNDING_MARGIN * self.space.rounding
        self._longest = (
            case.t_end / FEWEST_LOOKS_AT_SOURCE if equation.depends_on_time else math.inf
        )
        self._lowest, self._highest = self.scheme.lowest_order, self.scheme.order
        self.order = self._lowest
        self.last_error = AIM
        self.allowed = 0.0  # the error that the last step could have had
        self.steps_at_order = 0
        self.magnitude = 1e-100  # the largest |phi| so far
        self.surveyed = [0.0, 0.0]  # a recent range of phi
        self.curvature = [0.0, 0.0]  # the range of F'' over that

    def events(self) -> Iterator[Event]:
        pending = self._pending_snapshots()
        if self.number == 0:
            self._prepare_first_step()
        while self.t < self.case.t_end:
            self.space.expect(
                self.scheme.pairs * (self.number + self.rejected + FEWEST_STEPS_EXPECTED)
            )
            target = pending[-1] if pending else self.case.t_end
            trial = self._advance(target)
            if pending and self.t == target:
                pending.pop()
                yield self.snapshot()
            yield self._step(trial, trial.dt, trial.measures.iterations)

    def _prepare_first_step(self) -> None:
        self._survey(*self.space.extremes(self.space.field()))
        rate = max(self._fastest_rate(), 1 / self.case.t_end)
        self.dt = self.dt or self.scheme.first_step(self._tol) / rate

    def _fastest_rate(self) -> float:
        return self.scheme.fastest_rate(self.curvature)

    def _survey(self, low: float, high: float) -> None:
        self.surveyed = [low, high]
        self.curvature = list(self.scheme.equation.potential.curvature_range(low, high))

    def _advance(self, target: float) -> Trial:
        fault = None
        for failures in range(MOST_FAILURES):
            remaining, self.dt = target - self.t, min(self.dt, self._longest * self.scheme.pace)
            # Two even steps to a target are better than a long one and a sliver.
            dt = remaining if self.dt >= remaining else min(self.dt, remaining / 2)
            if self.t + dt == self.t:
                break
            trial, error = self._try(dt)
            if error <= 1 and not self._raises_energy(trial):
                self._plan_next(trial, error, may_grow=failures == 0)
                self.scheme.accept(trial)
                self.t = target if dt == remaining else self.t + dt
                self.number += 1
                return trial
            self.rejected += 1
            fault = self.scheme.fault(trial)
            self.space.discard()
            lowest = self.order == self._lowest
            if error <= 1 and lowest and dt * self._fastest_rate() < SURELY_DISSIPATIVE:
                break  # shorter steps would only hide the rise in rounding, and crawl on for ever
            shrink = (AIM / error) ** (1 / (self.order + 1)) if error > 1 else 0.5
            self.dt = dt * max(shrink, MOST_SHRINKAGE)
            if failures and not lowest:
                self.order, self.steps_at_order = self.order - 1, 0
        raise Diverged(fault or NO_STEP)

    def _try(self, dt: float) -> tuple[Trial, float]:
        """A trial step, and its error as a share of what is allowed."""
        self.scheme.allowed = self.allowed
        if self.scheme.gaps:
            trial = self.scheme.attempt(self.t, dt, self.order)
            error = self._error(trial, self.order)
        else:
            trial, sizes = self.scheme.first_attempt(self.t, dt)
            error = self._share(trial, *sizes)
        if self.scheme.fault(trial) or not trial.measures.converged or math.isnan(error):
            return trial, math.inf
        return trial, max(error, 1e-6)

    def _error(self, trial: Trial, order: int) -> float:
        return self._share(trial, *self.scheme.error(trial, order, self.curvature))

    def _share(self, trial: Trial, error: float, spread: float) -> float:
        if self.scheme.equation.driving_terms:
            spread += abs(trial.mean) + SMALLEST_FORCED_FIELD  # the mean moves too
        elif not self.scheme.equation.conserves_mass:
            spread += SHARE_OF_MEAN * abs(trial.mean)
        magnitude = max(self.magnitude, -trial.measures.low, trial.measures.high)
        self._allowed = self._tol * spread + self._rounding * magnitude
        return error / self._allowed

    def _raises_energy(self, trial: Trial) -> bool:
        scheme, equation = self.scheme, self.scheme.equation
        noise = min(self._rounding, ENERGY_NOISE[self.case.precision] / 2) * scheme.energy_size
        if self.case.solver != "fft":  # L phi is a difference of two large terms there
            noise += self._rounding * equation.spectrum[0].max() * equation.geometry.volume
        return equation.dissipates and trial.measures.energy > scheme.energy + noise

    def _plan_next(self, trial: Trial, error: float, may_grow: bool) -> None:
        """Choose the next order and step, while the trial's predictors are still in store."""
        exponent = 1 / (self.order + 1)
        factor = (AIM / error) ** (INTEGRAL_GAIN * exponent)
        factor *= (self.last_error / error) ** (PROPORTIONAL_GAIN * exponent)
        factor = self.scheme.growth(error) or factor
        self.last_error, self.allowed = error, self._allowed
        low, high = trial.measures.low, trial.measures.high
        self.magnitude = max(self.magnitude, -low, high)
        self.steps_at_order += 1
        if self.steps_at_order > self.order:
            if max(abs(low - self.surveyed[0]), abs(high - self.surveyed[1])) > RESURVEY_DISTANCE:
                self._survey(low, high)
            self.steps_at_order = 0
            self.order = self._best_order(trial, error)
        most = self.scheme.most_growth[self.order] if may_grow else 1.0
        factor = min(max(factor, MOST_SHRINKAGE), most)
        self.dt = min(trial.dt * factor, self.scheme.longest_stable(self.order, self.curvature))

    def _best_order(self, trial: Trial, error: float) -> int:
        second = min(self._lowest + 1, self._highest)
        if self.order == self._lowest or self._highest == second:
            return second

        def longest_step(order: int) -> float:
            stable = self.scheme.longest_stable(order, self.curvature)
            if stable < trial.dt * MOST_SHRINKAGE:
                return stable
            share = error if order == self.order else SWITCHING_PENALTY * self._error(trial, order)
            return min(stable, trial.dt * (AIM / max(share, 1e-6)) ** (1 / (order + 1)))

        highest = min(self.order + 1, self._highest, len(self.scheme.gaps))
        return max(range(max(second, self.order - 1), highest + 1), key=longest_step)
