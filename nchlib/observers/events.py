"""The times of a case's `events`: when each of the user's comparisons first holds.

The gap of a comparison is the difference of its two sides, with the sign that makes it negative
where the comparison holds. An event's time is the root of the gap, interpolated between steps.
"""

import math
from typing import Any

from nchlib.case.named_keys import EVENT_VARIABLES
from nchlib.equation.equation import Equation
from nchlib.formulas.formula import Operation, evaluate, jumps_with, variables_in
from nchlib.observers.probes import Probes, probe_jumps
from nchlib.schemes.polynomials import lagrange
from nchlib.stepping.observer import Observer
from nchlib.stepping.stepper import Step

INTERPOLATED_STEPS = 4  # so the gap is interpolated by a cubic
HALVINGS = 52  # of the bisection, which then has the root to double precision


class Events(Observer):
    """Tests each event after every step until it occurs, and stops the run at `stop_at`."""

    SAVED = ("times", "recent")

    def __init__(self, equation: Equation, probes: Probes) -> None:
        case = equation.case
        self._probes, self._names, self._stop_at = probes, tuple(case.probes or ()), case.stop_at
        self._start = case.t_start
        self._comparisons: dict[str, Any] = {
            name: equation.formula(text, (*EVENT_VARIABLES, *self._names))
            for name, text in case.events.items()
        }
        self.times: dict[str, float] = {}  # of the events that have occurred
        # For each event that is still to come: [elapsed time, gap] at the last few steps.
        self.recent: dict[str, list[list[float]]] = {name: [] for name in case.events}

    def on_step(self, step: Step) -> str | None:
        """Record the events that occur in this step. Return "event" if the run is to stop."""
        known = step._asdict() | dict(zip(self._names, self._probes.values, strict=True))
        for name, recent in list(self.recent.items()):
            sign, sides = self._comparisons[name]
            gap = float(evaluate(Operation("-", sides if "<" in sign else sides[::-1]), known))
            recent[:] = [*recent[1 - INTERPOLATED_STEPS :], [step.elapsed, gap]]
            if gap < 0 or (gap == 0 and "=" in sign):
                self.times[name] = self._start + _crossing(self.recent.pop(name))
        return "event" if self._stop_at in self.times else None

    def attributes(self) -> dict[str, float]:
        """The run file's `event_NAME` attributes: each event's time, or NaN if it never came."""
        return {f"event_{name}": self.times.get(name, math.nan) for name in self._comparisons}


def _crossing(recent: list[list[float]]) -> float:
    """The root between the last two steps of the polynomial through these [time, gap] pairs."""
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


def event_jumps(equation: Equation, name: str) -> bool:
    """Whether a side of an event's comparison can jump, so that its root cannot be interpolated."""
    probes = tuple(equation.case.probes or ())
    comparison: Any = equation.formula(equation.case.events[name], (*EVENT_VARIABLES, *probes))
    used = variables_in(comparison)
    return any(jumps_with(side, used) for side in comparison.arguments) or any(
        probe_jumps(equation, probe) for probe in probes if probe in used
    )


def expected_time(state: dict[str, Any], name: str, t_start: float) -> float:
    """The time from `t_start` to an event, from the saved state of a finished run's `Events`.

    If the event has not occurred, its time is extrapolated linearly from the last two steps. It is
    infinite if the gap is not closing.
    """
    if name in state["times"]:
        return state["times"][name] - t_start
    if len(recent := state["recent"][name]) < 2:
        return math.inf
    (t0, gap0), (t1, gap1) = recent[-2:]
    return t1 + (t1 - t0) * gap1 / (gap0 - gap1) if gap0 > gap1 else math.inf
