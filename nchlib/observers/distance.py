"""The distance between a run and an earlier run of the same problem, measured during the run.

So a run that only checks another does not have to store its snapshots.
"""

from collections.abc import Callable

from nchlib.geometry.geometry import Geometry
from nchlib.geometry.interpolation import interpolate
from nchlib.grid import Array
from nchlib.stepping.observer import Observer
from nchlib.stepping.stepper import Snapshot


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
        """Add a row for this time, unless there is one. Fields are compared on the other grid."""
        time, field = snapshot
        if self.rows and time <= self.rows[-1][0]:
            return
        if self._own != self._other:
            field = interpolate(field, self._own, self._other)
        earlier = self._field_at(time)
        self.rows.append([time, self._other.spread(field, earlier), self._other.spread(earlier)])

    def on_end(self, last: Snapshot) -> None:
        """Add a row for the last field too."""
        self.on_snapshot(last)
