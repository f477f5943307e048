"""The distance between a run and an earlier run of the same problem, measured during the run.

So a run that only checks another does not have to store its snapshots.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from nchlib.geometry.geometry import Geometry
from nchlib.geometry.interpolation import interpolate
from nchlib.grid import Array
from nchlib.observers.events import Events
from nchlib.schemes.scheme import Scheme
from nchlib.stepping.observer import Observer
from nchlib.stepping.stepper import Snapshot, Step


class Distance(Observer):
    """Compares each snapshot, and the last field, with the earlier run's field at the same time.

    `own` is this run's geometry. `other` is that of the earlier run, whose fields `field_at` gives.
    Each entry of `rows` holds the time, the root mean square of the difference, and the root mean
    square of the earlier field minus its mean.
    """

    SAVED = ("rows",)

    def __init__(self, own: Geometry, other: Geometry, field_at: Callable[[float], Array]) -> None:
        self._own, self._other, self._field_at = own, other, field_at
        self.rows: list[list[float]] = []

    def on_snapshot(self, snapshot: Snapshot) -> None:
        """Add a row for this time."""
        self._add_row(*snapshot)

    def _add_row(self, time: float, field: Array) -> None:
        """Add a row unless there is one for this time. Fields are compared on the other grid."""
        if self.rows and time <= self.rows[-1][0]:
            return
        if self._own != self._other:
            field = interpolate(field, self._own, self._other)
        earlier = self._field_at(time)
        self.rows.append([time, self._other.spread(field, earlier), self._other.spread(earlier)])

    def on_end(self, last: Snapshot) -> None:
        """Add a row for the last field too."""
        self.on_snapshot(last)


class Stop(NamedTuple):
    """How an event has stopped a run."""

    event: str  # its name
    time: float  # when it came
    end: float  # the end of that step, and of the run


class DistanceAtEvent(Distance):
    """A `Distance` to a run that an event has stopped, which stops this run at the matching time.

    Such an event often marks a sudden change, where a tiny delay makes two fields differ widely.
    The delay is judged by the event's time, so the last fields are compared equally long after it.
    """

    def __init__(
        self,
        scheme: Scheme,
        events: Events,
        other: Geometry,
        field_at: Callable[[float], Array],
        stop: Stop,
    ) -> None:
        """`scheme` and `events` are this run's, and `stop` says how the earlier one ended."""
        super().__init__(scheme.equation.geometry, other, field_at)
        self._scheme, self._events, self._stop = scheme, events, stop

    def on_snapshot(self, snapshot: Snapshot) -> None:
        """Add a row for a snapshot before the earlier run's end."""
        if snapshot.time < self._stop.end:
            super().on_snapshot(snapshot)

    def on_step(self, step: Step) -> str | None:
        """Once this run is as far past the event as the earlier one came, compare them and stop."""
        scheme, (event, time, end) = self._scheme, self._stop
        if (back := step.t - self._events.times.get(event, math.inf) - (end - time)) < 0:
            return None
        is_between = back > 0 and scheme.gaps
        field = (
            scheme.field_before(min(back, scheme.gaps[0])) if is_between else scheme.space.field()
        )
        self._add_row(end, field)
        return "event"

    def on_end(self, last: Snapshot) -> None:
        """If the event has not come, compare the last fields as they are."""
        self._add_row(self._stop.end, last.field)
