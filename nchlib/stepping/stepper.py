"""What fixed and adaptive stepping share: the events they yield, and their saved state."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

from nchlib.model.grid import Array
from nchlib.model.problem import Problem
from nchlib.stepping.engine import Engine, EngineState, Trial
from nchlib.stepping.space import Probe


class Step(NamedTuple):
    """The diagnostics of one step. Run files keep the first ten."""

    t: float
    step_size: float
    energy: float
    modified_energy: float
    mass: float
    xi: float
    phi_min: float
    phi_max: float
    order: int
    cg_iterations: int
    number: int
    mean: float  # what the mean of phi should be
    probe: Probe
    converged: bool


class Snapshot(NamedTuple):
    time: float
    field: Array  # valid until the next step


Event = Step | Snapshot


class Resumable:
    """Something whose memory goes into checkpoints: the attributes named in SAVED."""

    SAVED: tuple[str, ...] = ()

    def state(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self.SAVED}

    def restore(self, state: dict[str, Any]) -> None:
        for key in self.SAVED:
            setattr(self, key, state[key])


class Stepper(Resumable, ABC):
    SAVED: tuple[str, ...] = ("t", "dt", "number", "rejected")

    def __init__(self, problem: Problem, depth: int) -> None:
        self.case = problem.case
        self.engine = Engine(problem, depth)
        self.t = 0.0
        self.dt = self.case.dt or 0.0  # of the next step
        self.number = 0
        self.rejected = 0

    def start(self, field: Array) -> list[Event]:
        """Load the initial field; the events are those of step 0."""
        measures = self.engine.start(field)
        at_rest = Probe(measures.energy, 0.0, 0.0, 0.0)
        trial = Trial(0.0, 0, 1.0, measures.energy, self.engine.state.means[0], at_rest, measures)
        snapshot = [self.snapshot()] if self.case.snapshots[0] == 0 else []
        return [*snapshot, self._step(trial, 0.0, 0)]

    @abstractmethod
    def events(self) -> Iterator[Event]:
        """Run on to t_end. The state can be saved whenever a `Step` has just been yielded."""

    def snapshot(self) -> Snapshot:
        return Snapshot(self.t, self.engine.space.fields[0])

    def _pending_snapshots(self) -> list[float]:
        """The times still to be stored, last first."""
        return [time for time in reversed(self.case.snapshots) if time > self.t]

    def _step(self, trial: Trial, dt: float, iterations: int) -> Step:
        energy, mass, low, high, _, converged = trial.measures
        return Step(
            self.t, dt, energy, trial.modified_energy, mass, trial.xi, low, high,
            trial.order, iterations, self.number, trial.mean, trial.probe, converged,
        )  # fmt: skip

    def state(self) -> dict[str, Any]:
        return {"engine": asdict(self.engine.state)} | super().state()

    def restore(self, state: dict[str, Any]) -> None:
        """Take up a saved state; the caller fills in the levels."""
        self.engine.state = EngineState(**state["engine"])
        super().restore(state)

    def levels_in_use(self) -> int:
        return len(self.engine.state.gaps) + 1

    def carry_on(self, fields: Sequence[Array]) -> None:
        """Take up a finished run, whose state is restored, from its last fields, latest first."""
        engine = self.engine
        levels = min(len(fields), engine.depth)
        for level in reversed(range(levels)):
            engine.space.load(fields[level])
            engine.space.rotate()
        engine.state.gaps = engine.state.gaps[: levels - 1]
        engine.state.means = (engine.state.means * engine.depth)[: engine.depth]
