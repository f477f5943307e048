"""The time loop. Storage, judging, stopping and progress are all observers."""

from collections.abc import Iterable, Sequence

import numpy as np

from nchlib.resumable import Resumable
from nchlib.stepping.stepper import Event, Snapshot, Step


class Observer(Resumable):
    def on_step(self, step: Step) -> str | None:
        """Return a reason to stop the run here."""
        return None

    def on_snapshot(self, snapshot: Snapshot) -> None:
        return None

    def on_end(self, last: Snapshot) -> None:
        """See the last field, whether or not it is to be stored."""


def drive(events: Iterable[Event], observers: Sequence[Observer]) -> str | None:
    """Show every event to every observer, until one gives a reason to stop."""
    on_step = [observer.on_step for observer in observers]
    with np.errstate(all="ignore"):  # the scheme looks for values that are not finite
        for event in events:
            if isinstance(event, Snapshot):
                for observer in observers:
                    observer.on_snapshot(event)
                continue
            for notify in on_step:
                if reason := notify(event):
                    return reason
    return None
