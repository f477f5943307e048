"""A stepper, its observers and its verdict, put together."""

import time
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from nchlib import clock
from nchlib.case.model import Case, requested_dt
from nchlib.errors import RunWarning
from nchlib.initial.field import initial_checksum, initial_field
from nchlib.model.doubts import doubts, shrunk_step
from nchlib.model.problem import Problem
from nchlib.observers.judge import Judge
from nchlib.observers.progress import Progress
from nchlib.observers.steady import SteadyWatch
from nchlib.resumable import Resumable
from nchlib.running.costs import require_memory
from nchlib.stepping.adaptive import AdaptiveStepper
from nchlib.stepping.fixed import FixedStepper
from nchlib.stepping.loop import Observer, drive
from nchlib.stepping.stepper import Diverged, Event, Stepper
from nchlib.storage.layout import case_attributes, to_dataset
from nchlib.storage.record import MemoryRecord, Record
from nchlib.version import FORMAT_VERSION, NUMERICS_VERSION, __version__

if TYPE_CHECKING:
    import xarray as xr

TIMES = ("cpu_seconds", "wall_seconds")


class Simulation(Resumable):
    SAVED = ("stop_reason", "divergence", "checksum", "extensions")

    def __init__(self, case: Case) -> None:
        self._cpu_origin, self._wall_origin = clock.cpu_seconds(), time.monotonic()
        self.case = case
        self.problem = Problem(case)
        self.warnings = doubts(self.problem)
        self.stepper: Stepper = (AdaptiveStepper if case.tol else FixedStepper)(self.problem)
        self.judge = Judge(self.stepper.scheme)
        self.watchers: dict[str, Observer] = {"judge": self.judge}
        if case.steady_tol is not None:
            self.watchers["steady"] = SteadyWatch(self.stepper.scheme, case.steady_tol)
        self.stop_reason = ""
        self.divergence = ""
        self.checksum: str | None = None
        self.extensions: list[str] = []
        self._opening: list[Event] = []

    def start(self) -> None:
        """Load the initial field, unless a saved state is to be restored."""
        self.warnings = [*shrunk_step(self.problem), *self.warnings]
        self.checksum = initial_checksum(self.case)
        self._opening = self.stepper.start(initial_field(self.problem))

    def integrate(self, record: Record, others: Sequence[Observer]) -> None:
        for message in self.warnings:
            warnings.warn(message, RunWarning, stacklevel=3)
        observers = [record, *self.watchers.values(), *others]
        try:
            drive(self._opening, observers)
            self.stop_reason = (
                self.stop_reason or drive(self.stepper.events(), observers) or "t_end"
            )
        except Diverged as cause:
            self.stop_reason, self.divergence = (
                "diverged",
                f"{cause} after t = {self.stepper.t:.4g}",
            )
        finally:
            self.stepper.space.close()
        if self.stop_reason != "t_end":
            record.on_snapshot(self.stepper.snapshot())
        record.flush()

    def _times(self) -> dict[str, float]:
        return {
            "cpu_seconds": clock.cpu_seconds() - self._cpu_origin,
            "wall_seconds": time.monotonic() - self._wall_origin,
        }

    def state(self) -> dict[str, Any]:
        parts = {"stepper": self.stepper, **self.watchers}
        return (
            super().state() | self._times() | {name: part.state() for name, part in parts.items()}
        )

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._opening = []
        self._cpu_origin -= state["cpu_seconds"]
        self._wall_origin -= state["wall_seconds"]
        for name, part in {"stepper": self.stepper, **self.watchers}.items():
            if name in state:
                part.restore(state[name])

    def attributes(self) -> dict[str, Any]:
        times = self._times()
        status, reason = self.judge.verdict(self.divergence)
        optional = {
            "dt_requested": None if self.extensions else requested_dt(self.case),
            "extensions": "\n".join(self.extensions) or None,
            "initial_sha256": self.checksum,
            "regularised_steps": (
                self.judge.regularised_steps if self.case.potential == "flory_huggins" else None
            ),
        }
        return {
            **case_attributes(self.case),
            **self.stepper.scheme.attributes(),
            "status": status,
            "status_reason": reason,
            "stop_reason": self.stop_reason,
            "warnings": "\n".join(self.warnings),
            "steps_taken": self.stepper.number,
            "steps_rejected": self.stepper.rejected,
            **times,
            **{name: value for name, value in optional.items() if value is not None},
            "backend": self.stepper.space.backend,
            "nchlib_version": __version__,
            "numerics_version": NUMERICS_VERSION,
            "format_version": FORMAT_VERSION,
        }


def warn_if_unsound(attributes: dict[str, Any]) -> None:
    if attributes["status"] != "ok":
        message = f"{attributes['status']}: {attributes['status_reason']}"
        warnings.warn(message, RunWarning, stacklevel=3)


def simulate(case: Case, *, progress: bool = False) -> "xr.Dataset":
    """Run a case in memory, and return the dataset that `nch run` would write.

    `phi(time, x[, y[, z]])` holds the snapshots; the energies, mass and xi run along `step`.
    A run that is not sound issues a `RunWarning`, and says why in `attrs["status_reason"]`.
    """
    require_memory(case, snapshots_in_memory=True)
    simulation = Simulation(case)
    simulation.start()
    grid = simulation.problem.grid
    record = MemoryRecord(grid.shape, len(case.snapshots))
    with Progress(case.t_end, simulation.judge, visible=progress) as meter:
        simulation.integrate(record, [meter] if progress else [])
    attributes = simulation.attributes()
    warn_if_unsound(attributes)
    return to_dataset(case, grid, record, attributes)
