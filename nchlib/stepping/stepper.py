"""What fixed and adaptive stepping share: the events they yield, and their saved state."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from nchlib.equation.equation import Equation
from nchlib.grid import Array
from nchlib.registry import schemes
from nchlib.resumable import Resumable
from nchlib.schemes.scheme import Fault, Scheme, Trial
from nchlib.spaces.choice import make_space
from nchlib.spaces.space import Prediction


class Diverged(Exception):
    """The run cannot go on. The last accepted level is intact."""

    def __init__(self, fault: Fault) -> None:
        super().__init__(fault.text)
        self.fault = fault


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
    prediction: Prediction
    converged: bool


class Snapshot(NamedTuple):
    time: float
    field: Array  # valid until the next step


Event = Step | Snapshot


class Stepper(Resumable, ABC):
    SAVED: tuple[str, ...] = ("t", "dt", "number", "rejected")

    def __init__(self, equation: Equation, depth: int) -> None:
        self.case = equation.case
        self.space = make_space(equation, depth)
        self.scheme: Scheme = schemes[self.case.scheme](self.space)
        self.t = 0.0
        self.dt = self.case.dt or 0.0  # of the next step
        self.number = 0
        self.rejected = 0

    def start(self, field: Array) -> list[Event]:
        """Load the initial field; the events are those of step 0."""
        trial = self.scheme.start(field)
        snapshot = [self.snapshot()] if self.case.snapshots[0] == 0 else []
        return [*snapshot, self._step(trial, 0.0, 0)]

    @abstractmethod
    def events(self) -> Iterator[Event]:
        """Run on to t_end. The state can be saved whenever a `Step` has just been yielded."""

    def snapshot(self) -> Snapshot:
        return Snapshot(self.t, self.space.field())

    def _pending_snapshots(self) -> list[float]:
        """The times still to be stored, last first."""
        return [time for time in reversed(self.case.snapshots) if time > self.t]

    def _step(self, trial: Trial, dt: float, iterations: int) -> Step:
        energy, mass, low, high, _, converged = trial.measures
        return Step(
            self.t, dt, energy, trial.modified_energy, mass, trial.xi, low, high,
            trial.order, iterations, self.number, trial.mean, trial.prediction, converged,
        )  # fmt: skip

    def state(self) -> dict[str, Any]:
        return {"engine": self.scheme.state(), "pairs": self.space.pairs} | super().state()

    def restore(self, state: dict[str, Any]) -> None:
        """Take up a saved state; the caller fills in the levels."""
        self.scheme.restore(state["engine"])
        super().restore(state)
        self.space.pairs = state.get("pairs", self.number + self.rejected)

    def last_fields(self) -> list[Array]:
        return [self.space.field(level) for level in range(len(self.scheme.gaps) + 1)]

    def carry_on(self, fields: Sequence[Array]) -> None:
        self.scheme.carry_on(fields)
