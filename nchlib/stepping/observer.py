"""The time loop, and the base class of the observers that it notifies.

Storing, judging, stopping and reporting progress are all done by observers, so the steppers know
nothing of them.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from nchlib.resumable import Resumable
from nchlib.stepping.stepper import Event, Snapshot, Step


class Observer(Resumable):
    """An object that watches a run. A subclass overrides the methods that it needs."""

    def on_step(self, step: Step) -> str | None:
        """Take note of an accepted step, or of step 0. Return a reason to stop the run, or None."""
        return None

    def on_snapshot(self, snapshot: Snapshot) -> None:
        """Take note of the field at one of the case's snapshot times."""

    def on_end(self, last: Snapshot) -> None:
        """Take note of the run's last field, whether or not it is stored as a snapshot."""


def drive(events: Iterable[Event], observers: Sequence[Observer]) -> str | None:
    """Pass each event to every observer in turn. Return the first reason to stop, or None."""
    on_step = [observer.on_step for observer in observers]
    # NumPy need not warn of overflow, because the scheme checks that each step is finite.
    with np.errstate(all="ignore"):
        for event in events:
            if isinstance(event, Snapshot):
                for observer in observers:
                    observer.on_snapshot(event)
                continue
            for notify in on_step:
                if reason := notify(event):
                    return reason
    return None
