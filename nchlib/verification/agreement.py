"""How closely two runs of one problem agree, in the terms of `accuracy_of`."""

from typing import NamedTuple

import numpy as np

from nchlib.case.case import Case
from nchlib.equation.equation import Equation
from nchlib.grid import Array
from nchlib.observers.events import expected_time
from nchlib.simulation.runner import Outcome

# Errors are relative to the present size, or to this share of the largest so far.
SMALLEST_SHARE = 0.01
ROUNDING_MARGIN = 100
INTERPOLATED_STEPS = 6


class Gap(NamedTuple):
    """Relative differences over time."""

    times: Array
    values: Array

    @property
    def worst(self) -> float:
        return float(self.values.max(initial=0))

    def scaled(self, factor: float) -> "Gap":
        return Gap(self.times, factor * self.values)

    def at(self, times: list[float]) -> Array:
        return np.interp(times, self.times, self.values, right=np.nan)

    def parting(self, accuracy: float) -> tuple[float, float]:
        """The last time up to which it stays within the accuracy, and the first when it is not."""
        index = int(np.argmax(self.values > accuracy))
        return float(self.times[index - 1]) if index else 0.0, float(self.times[index])


def at_snapshots(case: Case, equation: Equation, earlier: Outcome, later: Outcome) -> Gap:
    """Between a run and one that was made beside it, at the latter's snapshots and end."""
    times, distances, spreads = np.array(later.state["distance"]["rows"]).T
    if case.accuracy_of == "energy":
        ours, theirs = (_Energy(equation, run) for run in (earlier, later))
        return Gap(times, ours.relative(times, np.abs(ours.at(times) - theirs.at(times))))
    t, mass = earlier.record.series("t", "mass")
    mean = np.abs(np.interp(times, t, mass)) / equation.geometry.volume
    largest = np.maximum.accumulate(np.maximum(spreads, earlier.state["first_spread"]))
    if not equation.conserves_mass:  # the mean moves too
        largest = np.maximum(largest, np.maximum.accumulate(mean))
    noise = ROUNDING_MARGIN * np.finfo(case.precision).eps * mean
    return Gap(times, _ratio(distances - noise, np.maximum(spreads, SMALLEST_SHARE * largest)))


def in_course(case: Case, equation: Equation, coarse: Outcome, fine: Outcome) -> Gap:
    """Of the energy at every step, where a relative shift in time of `accuracy` is allowed."""
    (times, energy), course = coarse.record.series("t", "energy"), _Energy(equation, fine)
    if fine.attributes["stop_reason"] == "event":  # it does not stay as it ends
        times, energy = times[times <= fine.t], energy[times <= fine.t]
    near = np.array([course.at(times * (1 + side * case.accuracy)) for side in (-1, 0, 1)])
    outside = np.maximum(near.min(axis=0) - energy, energy - near.max(axis=0))
    return Gap(times, course.relative(times, outside))


def of_events(one: Outcome, other: Outcome) -> tuple[float, str]:
    """The largest relative shift of an event that either run has met, and that event's name."""
    states = [run.state["events"] for run in (one, other) if "events" in run.state]
    shifts = [(0.0, "")]
    for name in {name for state in states for name in state["times"]}:
        early, late = sorted(expected_time(state, name) for state in states)
        shifts.append((1 - early / late if late else 0.0, name))
    return max(shifts)


def before_snapshots(course: Gap, gap: Gap) -> Gap:
    """The gap, or that of the course over the later half of the time so far if that is larger.

    The energy is one number, so two runs that have parted can meet at a snapshot by chance.
    """
    starts, ends = np.searchsorted(course.times, [gap.times / 2, gap.times], side="right")
    recent = [course.values[a:b].max(initial=0) for a, b in zip(starts, ends, strict=True)]
    return Gap(gap.times, np.maximum(gap.values, recent))


def _ratio(errors: Array, sizes: Array) -> Array:
    return np.maximum(errors, 0) / np.maximum(sizes, 1e-290)


class _Energy:
    def __init__(self, equation: Equation, run: Outcome) -> None:
        self._t, self._energy, mass = run.record.series("t", "energy", "mass")
        volume = equation.geometry.volume
        means = np.linspace(mass.min(), mass.max(), 9 if equation.driving_terms else 1) / volume
        lowest = [
            equation.potential.separated(m if equation.flux.conserves_mass else None) for m in means
        ]
        bulk = np.interp(mass / volume, means, lowest)
        self._excess = np.abs(self._energy - volume * bulk)
        size = run.state["stepper"]["engine"]["energy_size"]
        self._noise = ROUNDING_MARGIN * float(np.finfo(run.case.precision).eps) * size

    def at(self, times: Array) -> Array:
        """By the polynomial through the nearest steps, which may be long. It stays as it ends."""
        t, energy = self._t, self._energy
        times, count = np.minimum(times, t[-1]), min(INTERPOLATED_STEPS, len(t))
        first = (np.searchsorted(t, times) - count // 2).clip(0, len(t) - count)
        steps, total = first + np.arange(count)[:, None], np.zeros_like(times)
        with np.errstate(all="ignore"):
            for own in range(count):
                others = t[np.delete(steps, own, axis=0)]
                total += energy[steps[own]] * ((times - others) / (t[steps[own]] - others)).prod(0)
        # Steps of very unequal lengths can throw the polynomial far out.
        return np.nan_to_num(total).clip(energy[steps].min(axis=0), energy[steps].max(axis=0))

    def relative(self, times: Array, errors: Array) -> Array:
        sizes = np.maximum(self._excess, SMALLEST_SHARE * np.maximum.accumulate(self._excess))
        return _ratio(errors - self._noise, np.interp(times, self._t, sizes))
