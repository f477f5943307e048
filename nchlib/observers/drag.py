"""An indicator of the error in time, from the energy that a step loses.

A gradient flow that moves by v in the time dt loses the energy (v, (M G)^-1 v) / dt. A step that
loses kappa times as much has moved kappa times too slowly, whatever its local error says. While
the force on the field fades, it catches up. While the force grows it does not, so there the
motion that it has missed is added up, relative to phi less its mean.
"""

import math

import numpy as np

from nchlib.equation.equation import Equation
from nchlib.errors import percent
from nchlib.grid import Array
from nchlib.schemes.scheme import ENERGY_NOISE, Scheme
from nchlib.solvers.krylov import ArraySystem, conjugate_gradients
from nchlib.stepping.observer import Observer
from nchlib.stepping.stepper import Step

# Every so many steps are looked at, and any that is this large a share of the time so far.
STRIDE, LONG_SHARE = 8, 0.05
# How far kappa must be from 1. Two runs that agree rule out a slight drag, but not a gross one.
DRAGS = {"slight": 0.15, "gross": 1.0}
NOTICEABLE, TOO_MUCH = 0.01, 0.04  # of missed motion


class Drag(Observer):
    SAVED = ("energy", "force", "unseen", "missed", "since", "worst")

    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme
        self._noise = ENERGY_NOISE[scheme.case.precision] / 10
        self.energy = 0.0
        self.force: float | None = None  # at the last look
        self.unseen = 0
        self.missed, self.since = dict.fromkeys(DRAGS, 0.0), dict.fromkeys(DRAGS, 0.0)
        self.worst = [0.0, 1.0]  # the most motion missed in a step, and its kappa

    def on_step(self, step: Step) -> None:
        fall, self.energy = self.energy - step.energy, step.energy
        self.unseen += 1
        if step.number and (self.unseen >= STRIDE or step.step_size >= LONG_SHARE * step.t):
            self.force, self.unseen = self._look(step, fall), 0

    def _look(self, step: Step, fall: float) -> float | None:
        scheme = self._scheme
        if scheme.gaps[0] != step.step_size or fall <= self._noise * scheme.energy_size:
            return None  # it was cut into substeps, or its loss is lost in rounding
        cost, change, spread = scheme.space.last_change()
        if not min(cost, spread) > 0:
            return None
        if varies := scheme.equation.flux.mobility_varies:
            cost = self._cost_by_mobility(step, fall)
        kappa, force = step.step_size * fall / cost, fall / math.sqrt(cost)
        # Slow places are held back by the fastest mobility, and need never catch up.
        held_back = varies and kappa > 1 + DRAGS["gross"]
        if self.force is not None and (force >= self.force or held_back):
            missed = self.unseen * abs(kappa - 1) * change / spread
            for kind in (kind for kind, least in DRAGS.items() if abs(kappa - 1) > least):
                if self.missed[kind] < NOTICEABLE:
                    self.since[kind] = step.t - step.step_size
                self.missed[kind] += missed
                self.worst = max(self.worst, [missed, kappa])
        return force

    def _cost_by_mobility(self, step: Step, fall: float) -> float:
        """Only slowness is sought: where M vanishes, any motion at all would seem too fast."""
        space, sound = self._scheme.space, step.step_size * fall
        enough = sound / (1 + DRAGS["slight"])
        # By Cauchy and Schwarz, kappa is at most dt (G_M mu, mu) / fall.
        if 0 < step.step_size * step.prediction.dissipation <= (1 + DRAGS["slight"]) * fall:
            return sound
        cost = resistance(space.equation, space.field(), space.field(1), enough)
        return cost if 0 < cost < enough else sound


def drag_doubt(state: dict, kind: str, accuracy: float) -> str:
    """From the saved state of a finished run's `Drag`; empty if there is no doubt."""
    if (missed := state["missed"][kind]) <= max(accuracy, TOO_MUCH):
        return ""
    kappa = state["worst"][1]
    pace = f"{kappa:.2g} times too slowly" if kappa > 1 else f"{1 / kappa:.2g} times too fast"
    return (
        f"from t = {state['since'][kind]:.4g} on, the energy lost in a step shows the field moving "
        f"as much as {pace}, which on the way puts it off by {percent(min(missed, 1))} or more"
    )


# MERGED
# (v, G_M^-1 v) for a mobility that varies, where no transform inverts the flux.

SMALLEST_SHARE = 1e-9  # of the largest mobility
PRECONDITIONED_SHARE = 0.01
MOST_ITERATIONS, SETTLED = 30, 0.003


def resistance(equation: Equation, new: Array, old: Array, enough: float) -> float:
    """For v = new - old. Conjugate gradients near it from below, and stop at `enough`."""
    geometry, flux = equation.geometry, equation.flux
    change = np.subtract(new, old, dtype=np.float64)
    mobility = flux.mobility_at(old + change / 2)
    if not (largest := geometry.extremes(mobility)[1]) > 0:
        return enough
    mobility = np.maximum(mobility, SMALLEST_SHARE * largest)
    if flux.conserves_mass:
        change -= geometry.mean(change)
    if flux.is_pointwise:
        return geometry.integrate(change**2 / mobility)
    scale, total = np.maximum(mobility, PRECONDITIONED_SHARE * largest) ** -0.5, 0.0

    def is_enough(gain: float) -> bool:
        nonlocal total
        total += gain
        return total >= enough or gain < SETTLED * total

    system = ArraySystem(
        equation.flux_with(mobility),
        lambda residual: scale * equation.inverse_flux(scale * residual),
        lambda a, b: geometry.integrate(a * b),
        change,
    )
    conjugate_gradients(system, system.measure(), 0.0, MOST_ITERATIONS, is_enough)
    return total
