"""Stop at a steady state, and never on the plateau before separation."""

import numpy as np

from nchlib.schemes.scheme import Scheme
from nchlib.stepping.loop import Observer
from nchlib.stepping.stepper import Step

# |dE/dt| must stay under steady_tol for this share of the time so far, and this many steps.
WINDOW_SHARE = 0.2
WINDOW_STEPS = 3


class SteadyWatch(Observer):
    SAVED = ("energy", "quiet_since", "quiet_energy", "quiet_steps")

    def __init__(self, scheme: Scheme, tolerance: float) -> None:
        self._scheme = scheme
        self._tolerance = tolerance
        self._rounding = 4 * float(np.finfo(scheme.problem.case.precision).eps)
        self._softest = scheme.problem.softest_mode()
        self.energy = 0.0
        self.quiet_since = self.quiet_energy = 0.0
        self.quiet_steps = 0

    def on_step(self, step: Step) -> str | None:
        noise = self._rounding * self._scheme.energy_size
        window = step.t - self.quiet_since
        quiet = (
            abs(step.energy - self.energy) <= self._tolerance * step.step_size + noise
            and abs(step.energy - self.quiet_energy) <= self._tolerance * window + noise
        )
        self.energy = step.energy
        if step.number == 0 or not quiet or self._is_saddle(step):
            self.quiet_since, self.quiet_energy, self.quiet_steps = step.t, step.energy, 0
            return None
        self.quiet_steps += 1
        # Over too short a window, rounding could hide a rate above the tolerance.
        shortest = max(WINDOW_SHARE * step.t, noise / self._tolerance)
        return "steady" if self.quiet_steps >= WINDOW_STEPS and window >= shortest else None

    def _is_saddle(self, step: Step) -> bool:
        """Does the energy curve downwards along the softest mode, whatever the field's pattern?

        That holds on the plateau, however faint the perturbation, and at no stable state.
        """
        hardest = self._scheme.problem.potential.curvature_range(step.phi_min, step.phi_max)[1]
        return self._softest + hardest < 0
