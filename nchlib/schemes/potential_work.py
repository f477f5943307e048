"""The work that a potential does by changing in time, which is the integral of dF/dt.

Over a step it is taken as the change in the integral of F with the field held fixed. That needs no
derivative, so it is right for a sudden quench too.
"""

from nchlib.resumable import Resumable
from nchlib.spaces.space import Space


class PotentialWork(Resumable):
    """Follows the accepted steps, and keeps an upper bound on the work so far in `total`."""

    SAVED = ("total", "time", "bulk", "doubt")

    def __init__(self, space: Space) -> None:
        self._space, self.is_done = space, space.equation.potential_does_work
        self.total = 0.0
        # The time at which the latest level's energy was measured, and its integral of F. The time
        # can differ from the stepper's by rounding, which matters if F jumps just then.
        self.time, self.bulk = space.t, 0.0
        self.doubt = 0.0  # how much the work of the last step depended on the field

    def start(self) -> None:
        """Begin at the latest level, which holds the initial field."""
        if self.is_done:
            self.time = self._space.t
            self.bulk = self._bulk(0, self.time)

    def _bulk(self, level: int, t: float) -> float:
        return self._space.bulk_energy(self._space.weights_of_level(level), t)

    def until(self, t: float) -> float:
        """The work on the latest field, held fixed from its own time until t."""
        return self._bulk(0, t) - self.bulk if self.is_done else 0.0

    def add_step(self) -> None:
        """Add the step that lies in the spare level, and that ends at the space's time.

        The true work lies between that on the old field and that on the new, unless the field
        turns round within the step. So their difference is added as a margin. It vanishes at just
        such a turn, so that of the step before is added too.
        """
        t = self._space.t
        on_old, bulk = self.until(t), self._bulk(-1, t)
        on_new = bulk - self._bulk(-1, self.time)
        doubt = abs(on_new - on_old)
        self.total += max(on_old, on_new) + doubt + self.doubt
        self.time, self.bulk, self.doubt = t, bulk, doubt
