"""An error as a function of time, which is what every check measures."""

from typing import NamedTuple

import numpy as np

from nchlib.errors import percent
from nchlib.grid import Array

# An error is relative to the solution's current size, but that size counts as at least this
# fraction of its largest value so far. Otherwise a decaying field would have huge errors.
SIZE_FLOOR = 0.01
ROUNDING_MARGIN = 100  # differences of up to this many machine epsilons are ignored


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

    def after(self, time: float) -> "ErrorCurve":
        """Return the part of the curve after this time."""
        return ErrorCurve(self.times[self.times > time], self.values[self.times > time])

    def held_until(self, time: float) -> "ErrorCurve":
        """Return the curve with its last value repeated at `time`, if that is later."""
        if time <= self.times[-1]:
            return self
        return ErrorCurve(np.r_[self.times, time], np.r_[self.values, self.values[-1]])

    def at(self, times: list[float]) -> Array:
        """Interpolate linearly to these times. Beyond the curve's end the result is NaN."""
        return np.interp(times, self.times, self.values, right=np.nan)

    def first_crossing(self, accuracy: float, start: float) -> tuple[float, float]:
        """Return the two sample times between which the curve first exceeds `accuracy`.

        If it does so at its first sample, the earlier of the two is the run's `start`.
        """
        index = int(np.argmax(self.values > accuracy))
        return float(self.times[index - 1]) if index else start, float(self.times[index])


class ErrorEstimate(NamedTuple):
    """The errors that a check has measured, and its objection to them if it has one."""

    errors: ErrorCurve  # at the snapshots
    doubt: str = ""  # the cause and the cure if the check failed, otherwise empty
    elsewhere: float = 0.0  # the largest error that was found in a series or in an event's time

    @property
    def worst(self) -> float:
        """The largest error of any kind."""
        return max(self.errors.worst, self.elsewhere)


def roughly(error: float) -> str:
    """Put a relative error into words. Far above 100%, its size no longer means anything."""
    return f"about {percent(error)}" if error < 3 else "over 100%"


def ratio(errors: Array, sizes: Array) -> Array:
    """Return errors / sizes, with negative errors taken as 0 and no division by zero."""
    return np.maximum(errors, 0) / np.maximum(sizes, 1e-290)
