"""Runs that stay in memory."""

from typing import TYPE_CHECKING

from nchlib.case.case import Case
from nchlib.costs.memory import require_memory
from nchlib.geometry.geometry import geometry_of
from nchlib.initial.field import laid_out
from nchlib.observers.progress import Progress
from nchlib.simulation.runner import Outcome, Runner
from nchlib.simulation.simulation import Simulation
from nchlib.storage.layout import to_dataset
from nchlib.storage.record import MemoryRecord
from nchlib.verification.assessment import assess, first_case, warn_if_in_doubt

if TYPE_CHECKING:
    import xarray as xr


class MemoryRunner(Runner):
    def _carry_out(self, simulation: Simulation, other: Outcome | None, keep: bool) -> Outcome:
        case, visible = simulation.case, self.progress
        record = MemoryRecord(
            simulation.equation.geometry.shape, len(case.snapshots) * keep, case.probes
        )
        record.keeps_fields = keep
        with Progress(case.t_end, simulation.judge, visible=visible, stage=self.stage) as meter:
            simulation.integrate(record, [meter] if visible else [])
        stored = record.times[-1:] == [simulation.stepper.t]
        last = record.fields[-1:] if stored else simulation.stepper.last_fields()[:keep]
        return Outcome(case, record, simulation.attributes(), simulation.state(), last.__getitem__)


def simulate(case: Case, *, progress: bool = False) -> "xr.Dataset":
    """Run a case in memory, and return the dataset that `nch run` would write.

    `phi(time, x[, y[, z]])` holds the snapshots; the energies, mass and xi run along `step`.
    A run that is unsound or inaccurate issues a `RunWarning`, and says why in its attributes
    `status_reason` and `accuracy_reason`.
    """
    require_memory(case, snapshots_in_memory=True)
    case, runner = laid_out(case, geometry_of(case)), MemoryRunner(progress)
    run, attributes, errors = assess(case, runner.first(first_case(case)), runner)
    warn_if_in_doubt(attributes)
    assert isinstance(run.record, MemoryRecord)
    return to_dataset(case, runner.equation, run.record, attributes, errors)
