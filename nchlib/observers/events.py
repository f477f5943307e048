"""The first time at which each of the user's comparisons holds, placed between the steps."""

import math
from typing import Any

from nchlib.case.named_keys import EVENT_VARIABLES
from nchlib.equation.equation import Equation
from nchlib.formulas.formula import Operation, evaluate
from nchlib.observers.probes import Probes
from nchlib.schemes.polynomials import lagrange
from nchlib.stepping.observer import Observer
from nchlib.stepping.stepper import Step

INTERPOLATED_STEPS = 4
HALVINGS = 52


class Events(Observer):
    SAVED = ("times", "recent")

    def __init__(self, equation: Equation, probes: Probes) -> None:
        case = equation.case
        self._probes, self._names, self._stop_at = probes, tuple(case.probes or ()), case.stop_at
        self._comparisons: dict[str, Any] = {
            name: equation.formula(text, (*EVENT_VARIABLES, *self._names))
            for name, text in case.events.items()
        }
        self.times: dict[str, float] = {}
        # For each event still to come: the last steps' times, and by how much it failed to hold.
        self.recent: dict[str, list[list[float]]] = {name: [] for name in case.events}

    def on_step(self, step: Step) -> str | None:
        known = step._asdict() | dict(zip(self._names, self._probes.values, strict=True))
        for name, recent in list(self.recent.items()):
            sign, sides = self._comparisons[name]
            gap = float(evaluate(Operation("-", sides if "<" in sign else sides[::-1]), known))
            recent[:] = [*recent[1 - INTERPOLATED_STEPS :], [step.t, gap]]
            if gap < 0 or (gap == 0 and "=" in sign):
                self.times[name] = _crossing(self.recent.pop(name))
        return "event" if self._stop_at in self.times else None

    def attributes(self) -> dict[str, float]:
        return {f"event_{name}": self.times.get(name, math.nan) for name in self._comparisons}


def _crossing(recent: list[list[float]]) -> float:
    """Where the polynomial through these steps is 0, between the last two."""
    if len(recent) == 1 or recent[-1][1] == 0 or not math.isfinite(sum(gap for _, gap in recent)):
        return recent[-1][0]
    before, after = recent[-2][0], recent[-1][0]
    for _ in range(HALVINGS):
        middle = (before + after) / 2
        weights = lagrange([(middle - t) / (recent[-1][0] - recent[0][0]) for t, _ in recent])
        if sum(weight * gap for weight, (_, gap) in zip(weights, recent, strict=True)) > 0:
            before = middle
        else:
            after = middle
    return after


def expected_time(state: dict[str, Any], name: str) -> float:
    """From the saved state of a finished run: when the event came, or else is about to."""
    if name in state["times"]:
        return state["times"][name]
    if len(recent := state["recent"][name]) < 2:
        return math.inf
    (t0, gap0), (t1, gap1) = recent[-2:]
    return t1 + (t1 - t0) * gap1 / (gap0 - gap1) if gap0 > gap1 else math.inf
