"""Runs that stream to a file, survive being killed, and can be carried on."""

import math
import os
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from nchlib.case.identity import plugin_checksum
from nchlib.case.keys import EXECUTION_KEYS, JUDGING_KEYS, accuracy_drives
from nchlib.case.model import Case, canonical_keys
from nchlib.clock import untimed
from nchlib.errors import InputError
from nchlib.initial.field import laid_out
from nchlib.model.grid import Array, Grid
from nchlib.model.problem import grid_of
from nchlib.ranks.group import ALONE, Ranks
from nchlib.ranks.launch import join
from nchlib.running.assessment import Attributes, assess, first_case, warn_if_in_doubt
from nchlib.running.costs import in_bytes, require_memory, snapshot_copies, stored_fields
from nchlib.running.runner import Outcome
from nchlib.running.sharing import shared
from nchlib.running.sidefolder import FileRunner
from nchlib.running.simulation import TIMES, Simulation
from nchlib.running.tightening import with_tolerance
from nchlib.storage import runfile
from nchlib.storage.journal import Journal, side_folder
from nchlib.storage.labels import given_times

PathLike = str | os.PathLike[str]
CHANGEABLE_WHEN_EXTENDING = (
    "snapshots",
    "fields",
    "steady_tol",
    "stop_at",
    *JUDGING_KEYS,
    *EXECUTION_KEYS,
)
OF_THE_START = ("initial:", "phi_a", "phi_b")  # how such warnings begin


def run(case: Case, output: PathLike, *, progress: bool = False) -> dict[str, Any]:
    """Run a case into a NetCDF file, as `nch run` does, and return the file's attributes.

    Memory does not grow with the number of snapshots. Until the run is done it lives in the folder
    OUTPUT.partial, from which the same call resumes, and a file already at `output` is untouched.

    Under `mpiexec`, all ranks share a case that sets `ranks`; each must make this same call.
    """
    return finish(case, output, progress, ranks=_ranks_for(case.ranks, output))


def _ranks_for(asked: Any, output: PathLike) -> Ranks:
    return ALONE if asked in (None, 1) else join(os.path.abspath(output), Path(output), True)


def extend(
    path: PathLike,
    t_end: float | str,
    output: PathLike | None = None,
    *,
    progress: bool = False,
    **changes: Any,
) -> dict[str, Any]:
    """Carry a finished run on to a later time, in place unless `output` is given.

    The result holds the whole run from t = 0, with a snapshot at the new `t_end`. `changes` may
    add `snapshots`, or set `fields`, `steady_tol`, `stop_at`, `verify`, `accuracy`, `accuracy_of`,
    `threads`, `ranks`, `checkpoint_seconds`, and whichever of `dt` and `tol` the run has.
    """
    ranks = _ranks_for(changes.get("ranks"), output or path)
    with ranks.agreed():
        return extend_on(ranks, Path(path), t_end, output or path, progress, changes)


def extend_on(
    ranks: Ranks, path: Path, t_end: Any, output: PathLike, progress: bool, changes: dict[str, Any]
) -> Attributes:
    old, state = runfile.read_attributes(path), runfile.read_restart_state(path)
    with runfile.open_run(path) as file:
        times = file["time"][:].tolist()
    case = _extended_case(
        Case(**runfile.stored_keys(old) | {"ranks": None}),
        state,
        t_end,
        canonical_keys(changes),
        times,
    )
    if len({old.get("plugin_sha256"), plugin_checksum(dict(case))} - {None}) > 1:
        raise InputError(
            f"{path}: its plugin has been edited since it ran; put the earlier code back, "
            "or start a new case with this file as `initial`"
        )
    inherited = [line for line in old["warnings"].splitlines() if line.startswith(OF_THE_START)]

    def begin(case: Case, runner: FileRunner) -> Outcome:
        stepped = with_tolerance(case, old["step_tolerance"]) if accuracy_drives(case) else case
        simulation = Simulation(stepped, ranks=runner.ranks)
        simulation.checksum = state["checksum"]
        take_up = partial(_take_up, simulation, path, old, state)
        return runner.carry_on(simulation, inherited, state["stepper"], take_up)

    lay_out = partial(runfile.with_stored_start, path)
    return finish(case, output, progress, begin, earlier=old, lay_out=lay_out, ranks=ranks)


def _take_up(
    simulation: Simulation, path: Path, old: dict[str, Any], state: dict[str, Any], journal: Journal
) -> None:
    stepper, tol = simulation.stepper, simulation.case.tol
    stepper.carry_on(restore(simulation, path, journal))
    before = old.get("step_tolerance", old["tol"]) if tol else state["stepper"]["dt"]
    change = f"{'tol' if tol else 'dt'} {before:.6g}, then {tol or stepper.dt:.6g}"
    simulation.extensions = [*simulation.extensions, f"from t = {stepper.t:.6g}: {change}"]
    simulation.steps_changed |= not math.isclose(before, tol or stepper.dt, rel_tol=0.05)


def restore(
    simulation: Simulation, path: Path, journal: Journal, chosen: dict[int, float] | None = None
) -> list[Array]:
    """Bring a simulation to the end of a stored run, but for the last fields, which it returns."""
    with untimed():
        runfile.replay(path, journal, chosen)
        old, state = runfile.read_attributes(path), runfile.read_restart_state(path)
        fields = runfile.read_restart_fields(path, journal.share.rows)
    simulation.restore(state | {key: old[key] for key in TIMES} | {"stop_reason": ""})
    return fields


def _extended_case(
    old: Case, state: dict[str, Any], t_end: Any, changes: dict[str, Any], stored: list[float]
) -> Case:
    allowed = [*CHANGEABLE_WHEN_EXTENDING, *["tol"] * bool(old.tol), *["dt"] * bool(old.steps)]
    if refused := [key for key in changes if key not in allowed]:
        raise InputError(
            f"{refused[0]}: cannot change in the middle of a run (only {', '.join(allowed)} can); "
            "start a new case with this file as `initial`"
        )
    kept: dict[str, Any] = {"t_end": t_end, "snapshots": 1} | ({"dt": old.dt} if old.steps else {})
    if state["stop_reason"] == "steady":
        kept["steady_tol"] = None
    if state["stop_reason"] == "event":
        kept["stop_at"] = None
    case = old.replace(**kept | changes)
    if old.steps and not case.steps:
        raise InputError("dt: a run of equal steps must go on with one; or run it anew with none")
    reached = state["stepper"]["t"]
    if case.t_end <= reached:
        raise InputError(f"t_end: the run already reaches t = {reached:g}; give a later time")
    listed = isinstance(changes.get("snapshots"), list | tuple | float)
    if listed and (past := [t for t in case.snapshots if t < reached and t not in old.snapshots]):
        raise InputError(f"snapshots: {past[0]:g} has passed already; give times after {reached:g}")
    earlier = [time for time in old.snapshots if time <= case.t_end]
    later = [time for time in case.snapshots if time > reached]
    # As text, unless they were given as numbers: see `time_labels`.
    given = [*given_times(case), *stored]
    times = [time if time in given else repr(time) for time in (*earlier, *later, case.t_end)]
    return old.replace(**kept | changes | {"snapshots": times})


def _usable_output(output: PathLike) -> Path:
    path = Path(output)
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is not a regular file; give a name such as run.nc")
    return path.resolve() if path.is_symlink() else path


def finish(
    case: Case,
    output: PathLike,
    progress: bool,
    begin: Callable[[Case, FileRunner], Outcome] | None = None,
    *,
    earlier: Attributes | None = None,
    amend: Callable[[Attributes], Attributes] = lambda _: {},
    lay_out: Callable[[Case, Grid], Case] = laid_out,
    ranks: Ranks = ALONE,
) -> Attributes:
    """`begin` makes the first run, by default from t = 0, and `amend` gives further attributes."""

    def work(ranks: Ranks) -> Attributes:
        path = ranks.first(lambda: _usable_output(output))
        require_memory(case, ranks=ranks)
        ranks.first(lambda: _require_room(case, path))
        laid = lay_out(case, grid_of(case, ranks))
        runner, done = FileRunner(path, progress, ranks), False
        try:
            first = begin(laid, runner) if begin else runner.first(first_case(laid))
            result = assess(laid, first, runner, earlier)
            result.attributes.update(amend(result.attributes))
            runner.write(laid, result)
            done = True
        finally:
            runner.close(done)
        return result.attributes

    with ranks.agreed():
        attributes = shared(case, ranks, work)
    if ranks.leads:
        warn_if_in_doubt(attributes)
    return attributes


def _require_room(case: Case, output: Path) -> None:
    """The snapshots lie on disk once more while the file is put together."""
    count = len(case.snapshots)
    needed = 8 * grid_of(case).size * (snapshot_copies(case) * count + stored_fields(case, count))
    folder = next(parent for parent in output.absolute().parents if parent.exists())
    reusable = sum(path.stat().st_size for path in side_folder(output).rglob("*"))
    if needed > (free := shutil.disk_usage(folder).free) + reusable:
        raise InputError(
            f"snapshots: writing {len(case.snapshots)} of them needs {in_bytes(needed)}, and the "
            f"disk of {folder} has {in_bytes(free)} free; store fewer, or write elsewhere"
        )
