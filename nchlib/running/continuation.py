"""Making the run of a case from a stored one that took the same steps, up to an earlier end."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nchlib.case.model import Case
from nchlib.initial.field import start_of
from nchlib.model.doubts import shrunk_step
from nchlib.ranks.group import Ranks
from nchlib.running import tofile
from nchlib.running.assessment import Attributes
from nchlib.running.extension import restore
from nchlib.running.runner import Outcome
from nchlib.running.sidefolder import FileRunner
from nchlib.running.simulation import Simulation
from nchlib.storage.inventory import Stored
from nchlib.storage.journal import Journal

SAME_TIME = 1e-12


def reaches_toward(case: Case, stored: Stored) -> bool:
    """For a run of the same course: does it hold all that the case wants, as far as it goes?"""
    return stored.steps <= (case.steps or 0) and _taken_over(case, stored) is not None


def _taken_over(case: Case, stored: Stored) -> dict[int, float] | None:
    """The stored snapshots that the case wants, by their index, with its own times for them."""
    reached = stored.steps * (case.dt or 0)
    wanted = [time for time in case.snapshots if time <= reached * (1 + SAME_TIME)]
    found = _indices(wanted, stored.times)
    return None if found is None else dict(zip(found, wanted, strict=True))


def _indices(wanted: Sequence[float], held: Sequence[float]) -> list[int] | None:
    found = np.searchsorted(held, np.multiply(wanted, 1 - SAME_TIME)).clip(max=len(held) - 1)
    return found.tolist() if np.allclose(np.take(held, found), wanted, SAME_TIME, 0) else None


def carry_on(case: Case, stored: Stored, output: Path, progress: bool, ranks: Ranks) -> Attributes:
    """Unlike `extend`, this gives the very run that starting from t = 0 would, to rounding."""
    chosen = _taken_over(case, stored)

    def begin(case: Case, runner: FileRunner) -> Outcome:
        simulation = Simulation(case, ranks=runner.ranks)
        simulation.checksum, stepper = stored.identity.initial_sha256, simulation.stepper

        def take_up(journal: Journal) -> None:
            fields = restore(simulation, Path(stored.path), journal, chosen)
            simulation.extensions, simulation.steps_changed = [], False
            if stored.steps == case.steps:
                simulation.stop_reason, stepper.t = "t_end", case.t_end
                stepper.scheme.carry_on(fields)
            else:
                stepper.t = max([stepper.t, *journal.times])  # lest a snapshot seem still to come
                stepper.carry_on(fields)

        known = [*shrunk_step(case), *start_of(simulation.problem).doubts]
        return runner.carry_on(simulation, known, stored.stamp, take_up)

    noted = {"steps_taken_over": stored.steps}
    return tofile.finish(case, output, progress, begin, amend=lambda _: noted, ranks=ranks)
