"""Making the runs that a case needs: the one that is stored, and those that check it."""

import bisect
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from nchlib.case.case import Case
from nchlib.clock import untimed
from nchlib.equation.equation import Equation
from nchlib.equation.resolution import doubts, shrunk_step
from nchlib.errors import InputError, warn
from nchlib.geometry.geometry import geometry_of
from nchlib.geometry.interpolation import interpolate
from nchlib.grid import Array
from nchlib.initial.field import initial_checksum, initial_field, is_tied_to_grid
from nchlib.observers.distance import Distance
from nchlib.parallel.ranks import ALONE, Ranks
from nchlib.simulation.simulation import Simulation
from nchlib.storage.record import Record


@dataclass
class Outcome:
    """A finished run."""

    case: Case
    record: Record
    attributes: dict[str, Any]
    state: dict[str, Any]
    last_field: Callable[[int], Array]  # by level, latest first

    @property
    def diverged(self) -> bool:
        return self.attributes["status"] == "diverged"

    @property
    def t(self) -> float:
        return self.state["stepper"]["t"]

    def field_at(self, time: float) -> Array:
        """At one of its snapshots, or else at its end."""
        index = bisect.bisect_left(times := self.record.times, time)
        stored = times[index : index + 1] == [time]
        return self.record.field(index) if stored else self.last_field(0)


class Runner(ABC):
    """The runs are the same whenever a case is run, so a resumed one finds those that it made."""

    def __init__(self, progress: bool, ranks: Ranks = ALONE) -> None:
        self.progress, self.ranks = progress and ranks.is_root, ranks
        self.equation: Equation
        self.warnings: list[str] = []
        self.costs: list[dict[str, Any]] = []  # the attributes of every run so far

    @property
    def stage(self) -> str:
        return f"check {len(self.costs)}" if self.costs else ""

    def first(self, case: Case) -> Outcome:
        simulation = Simulation(case, ranks=self.ranks)
        simulation.start()
        self._begin(simulation.equation, [*shrunk_step(case), *simulation.initial_doubts])
        return self._note(self._carry_out(simulation, None, keep=True))

    def _begin(self, equation: Equation, known: list[str]) -> None:
        self.equation = equation
        with untimed():
            self.warnings = list(dict.fromkeys([*known, *doubts(equation)]))
        for message in self.warnings if self.ranks.is_root else ():
            warn(message)

    def run_against(
        self, other: Outcome, case: Case, keep: bool = False, pace: float = 1
    ) -> Outcome:
        """Run a case while measuring its distance from another run. `keep` its fields too."""
        self._set_aside()
        own, grid = geometry_of(case, self.ranks), self.equation.geometry
        simulation = Simulation(case, self.equation if own == grid else None, self.ranks)
        simulation.watchers["distance"] = Distance(own, grid, other.field_at)
        simulation.stepper.scheme.pace = pace
        simulation.checksum = other.state["checksum"]
        simulation.initial_doubts = other.state.get("initial_doubts", [])
        if own == grid:
            simulation.start(self._initial_field(other))
        elif is_tied_to_grid(case):
            simulation.start(interpolate(self._initial_field(other), grid, own))
        else:
            simulation.start()
        if other.attributes["backend"].endswith("numba"):  # it is loaded, so it pays at once
            simulation.stepper.space.expect(sys.maxsize)
        return self._note(self._carry_out(simulation, other, keep))

    def _initial_field(self, other: Outcome) -> Array:
        if other.record.times[:1] == [0]:
            return other.field_at(0)
        if initial_checksum(other.case, self.ranks) != other.state["checksum"]:
            raise InputError(
                f"initial: {other.case.initial} has changed since the run began, so the run cannot "
                "be checked; put it back, or set `verify: false`"
            )
        return initial_field(self.equation)

    def _note(self, outcome: Outcome) -> Outcome:
        self.costs.append(outcome.attributes)
        return outcome

    @abstractmethod
    def _carry_out(self, simulation: Simulation, other: Outcome | None, keep: bool) -> Outcome: ...

    def _set_aside(self) -> None:  # noqa: B027
        """Free the memory of the last run, since another follows."""
