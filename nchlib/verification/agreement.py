"""The relative difference between two runs of one problem, in the field, energy or event times."""

from typing import NamedTuple

import numpy as np

from nchlib.case.case import Case
from nchlib.equation.equation import Equation
from nchlib.grid import Array
from nchlib.observers.events import expected_time
from nchlib.simulation.runner import Outcome

# An error is relative to the solution's current size, but that size counts as at least this
# fraction of its largest value so far. Otherwise a decaying field would have huge errors.
SIZE_FLOOR = 0.01
ROUNDING_MARGIN = 100  # differences of up to this many machine epsilons are ignored
INTERPOLATED_STEPS = 6  # the number of steps through which the energy is interpolated


class ErrorCurve(NamedTuple):
    """A relative error, or a relative difference between two runs, as a function of time."""

    times: Array
    values: Array

    @property
    def worst(self) -> float:
        """The largest value, or 0 if there are none."""
        return float(self.values.max(initial=0))

    def scaled(self, factor: float) -> "ErrorCurve":
        """Return the curve multiplied by `factor`."""
        return ErrorCurve(self.times, factor * self.values)

    def at(self, times: list[float]) -> Array:
        """Interpolate linearly to these times. Beyond the curve's end the result is NaN."""
        return np.interp(times, self.times, self.values, right=np.nan)

    def first_crossing(self, accuracy: float) -> tuple[float, float]:
        """Return the two sample times between which the curve first exceeds `accuracy`."""
        index = int(np.argmax(self.values > accuracy))
        return float(self.times[index - 1]) if index else 0.0, float(self.times[index])


def snapshot_difference(
    case: Case, equation: Equation, earlier: Outcome, later: Outcome
) -> ErrorCurve:
    """Return the difference in the case's `accuracy_of` at the snapshots and end of `later`.

    `later` must have been made by `Runner.run_against(earlier, ...)`, which measures the distance
    between the fields. That distance is relative to the root mean square of phi minus its mean.
    """
    times, distances, spreads = np.array(later.state["distance"]["rows"]).T
    if case.accuracy_of == "energy":
        ours, theirs = (_Energy(equation, run) for run in (earlier, later))
        return ErrorCurve(times, ours.relative(times, np.abs(ours.at(times) - theirs.at(times))))
    t, mass = earlier.record.series("t", "mass")
    mean = np.interp(times, t, mass) / equation.geometry.volume
    largest = np.maximum.accumulate(np.maximum(spreads, earlier.state["first_spread"]))
    if not equation.conserves_mass:  # the mean evolves, so it counts toward the field's size
        from_centre = np.abs(mean - equation.potential.scale.centre)
        largest = np.maximum(largest, np.maximum.accumulate(from_centre))
    noise = ROUNDING_MARGIN * np.finfo(case.precision).eps * np.abs(mean)
    return ErrorCurve(times, _ratio(distances - noise, np.maximum(spreads, SIZE_FLOOR * largest)))


def energy_difference(case: Case, equation: Equation, coarse: Outcome, fine: Outcome) -> ErrorCurve:
    """Return the relative difference between two runs' energies at every step of `coarse`.

    A shift in time by the fraction `accuracy` is forgiven. Without that, a sudden drop in the
    energy that comes very slightly late would count as a large error.
    """
    (times, energy), history = coarse.record.series("t", "energy"), _Energy(equation, fine)
    # A run that an event stopped is not steady, so its energy after that time is unknown.
    if fine.attributes["stop_reason"] == "event":
        times, energy = times[times <= fine.t], energy[times <= fine.t]
    near = np.array([history.at(times * (1 + side * case.accuracy)) for side in (-1, 0, 1)])
    outside = np.maximum(near.min(axis=0) - energy, energy - near.max(axis=0))
    return ErrorCurve(times, history.relative(times, outside))


def event_shift(one: Outcome, other: Outcome) -> tuple[float, str]:
    """Return the largest relative difference between two runs' times of an event, and its name.

    If only one run reached an event, the other's time for it is extrapolated.
    """
    states = [run.state["events"] for run in (one, other) if "events" in run.state]
    shifts = [(0.0, "")]
    for name in {name for state in states for name in state["times"]}:
        early, late = sorted(expected_time(state, name) for state in states)
        shifts.append((1 - early / late if late else 0.0, name))
    return max(shifts)


def with_recent_maximum(history: ErrorCurve, gap: ErrorCurve) -> ErrorCurve:
    """Raise `gap` at each of its times t to the maximum of `history` over (t/2, t].

    The energy is a single number, so two runs that have drifted apart can agree in it at a snapshot
    by chance.
    """
    starts, ends = np.searchsorted(history.times, [gap.times / 2, gap.times], side="right")
    recent = [history.values[a:b].max(initial=0) for a, b in zip(starts, ends, strict=True)]
    return ErrorCurve(gap.times, np.maximum(gap.values, recent))


def _ratio(errors: Array, sizes: Array) -> Array:
    """Return errors / sizes, with negative errors taken as 0 and no division by zero."""
    return np.maximum(errors, 0) / np.maximum(sizes, 1e-290)


class _Energy:
    """A run's energy as a function of time, and the scale against which its errors are measured.

    The scale is the excess energy: E minus that of fully separated bulk phases of the same mass.
    Unlike E itself, it does not change when a constant is added to the potential.
    """

    def __init__(self, equation: Equation, run: Outcome) -> None:
        self._t, self._energy, mass = run.record.series("t", "energy", "mass")
        volume = equation.geometry.volume
        # A source changes the mean of phi, so the bulk energy is then tabulated at nine means.
        means = np.linspace(mass.min(), mass.max(), 9 if equation.driving_terms else 1) / volume
        lowest = [
            equation.potential.convex_envelope(m if equation.flux.conserves_mass else None)
            for m in means
        ]
        bulk = np.interp(mass / volume, means, lowest)
        self._excess = np.abs(self._energy - volume * bulk)
        size = run.state["stepper"]["engine"]["energy_size"]
        self._noise = ROUNDING_MARGIN * float(np.finfo(run.case.precision).eps) * size

    def at(self, times: Array) -> Array:
        """Interpolate the energy by the Lagrange polynomial through the nearest steps.

        Steps may be too long for linear interpolation. After the last one the energy is constant.
        """
        t, energy = self._t, self._energy
        times, count = np.minimum(times, t[-1]), min(INTERPOLATED_STEPS, len(t))
        first = (np.searchsorted(t, times) - count // 2).clip(0, len(t) - count)
        steps, total = first + np.arange(count)[:, None], np.zeros_like(times)
        with np.errstate(all="ignore"):
            for own in range(count):
                others = t[np.delete(steps, own, axis=0)]
                total += energy[steps[own]] * ((times - others) / (t[steps[own]] - others)).prod(0)
        # With steps of very unequal lengths the polynomial can overshoot far, so clip it.
        return np.nan_to_num(total).clip(energy[steps].min(axis=0), energy[steps].max(axis=0))

    def relative(self, times: Array, errors: Array) -> Array:
        """Divide errors in the energy, less rounding noise, by the excess energy at their times."""
        sizes = np.maximum(self._excess, SIZE_FLOOR * np.maximum.accumulate(self._excess))
        return _ratio(errors - self._noise, np.interp(times, self._t, sizes))
