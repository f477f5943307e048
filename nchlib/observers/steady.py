"""The test for a steady state, by which `steady_tol` stops a run.

A small |dE/dt| is not enough, since it is also small before a mixture separates, and between events
of coarsening. So it must stay small for a window of time, and the field must also be linearly
stable, or so weakly unstable that nothing can grow appreciably by t_end.
"""

from nchlib.schemes.scheme import Scheme
from nchlib.stepping.observer import Observer
from nchlib.stepping.stepper import Step

# |dE/dt| must stay under `steady_tol` for this fraction of the time so far, and for this many
# steps.
WINDOW_SHARE = 0.2
WINDOW_STEPS = 3
APPRECIABLE_GROWTH = 0.5  # the e-folds by which a small disturbance may grow until t_end


class SteadyState(Observer):
    """Stops a run at a steady state. A step is quiet if its |dE/dt| is within the tolerance."""

    SAVED = ("energy", "quiet_since", "quiet_energy", "quiet_steps")

    def __init__(self, scheme: Scheme, tolerance: float) -> None:
        self._scheme = scheme
        self._tolerance = tolerance
        self._rounding = 4 * scheme.space.rounding
        self.energy = 0.0  # after the previous step
        self.quiet_since = self.quiet_energy = 0.0  # the elapsed time and E as the window opens
        self.quiet_steps = 0

    def on_step(self, step: Step) -> str | None:
        """Return "steady" once the window is long enough and the field is stable."""
        noise = self._rounding * self._scheme.energy_size
        window = step.elapsed - self.quiet_since
        quiet = (
            abs(step.energy - self.energy) <= self._tolerance * step.step_size + noise
            and abs(step.energy - self.quiet_energy) <= self._tolerance * window + noise
        )
        self.energy = step.energy
        if step.number == 0 or not quiet:
            return self._start_again(step)
        self.quiet_steps += 1
        # Over too short a window, rounding could hide a rate above the tolerance.
        shortest = max(WINDOW_SHARE * step.elapsed, noise / self._tolerance)
        if self.quiet_steps < WINDOW_STEPS or window < shortest:
            return None
        left = self._scheme.case.t_end - step.t
        if left > 0 and self._scheme.can_grow(left / APPRECIABLE_GROWTH):
            return self._start_again(step)
        return "steady"

    def _start_again(self, step: Step) -> str | None:
        """Begin a new window at this step."""
        self.quiet_since, self.quiet_energy, self.quiet_steps = step.elapsed, step.energy, 0
        return None
