"""How far a run lies from an earlier one of the same problem, measured as it goes."""

from collections.abc import Callable

from nchlib.geometry.geometry import Geometry
from nchlib.geometry.interpolation import interpolate
from nchlib.grid import Array
from nchlib.stepping.observer import Observer
from nchlib.stepping.stepper import Snapshot


class Distance(Observer):
    """At each snapshot: the root mean squares of the difference, and of phi less its mean."""

    SAVED = ("rows",)

    def __init__(self, own: Geometry, other: Geometry, field_at: Callable[[float], Array]) -> None:
        self._own, self._other, self._field_at = own, other, field_at
        self.rows: list[list[float]] = []

    def on_snapshot(self, snapshot: Snapshot) -> None:
        time, field = snapshot
        if self.rows and time <= self.rows[-1][0]:
            return
        if self._own != self._other:
            field = interpolate(field, self._own, self._other)
        earlier = self._field_at(time)
        self.rows.append([time, self._other.spread(field, earlier), self._other.spread(earlier)])

    def on_end(self, last: Snapshot) -> None:
        self.on_snapshot(last)
