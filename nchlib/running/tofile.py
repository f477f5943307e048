"""Runs that stream to a file, survive being killed, and can be carried on."""

import errno
import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nchlib.case.keys import EXECUTION_KEYS
from nchlib.case.model import Case, canonical_keys
from nchlib.clock import untimed
from nchlib.errors import InputError
from nchlib.observers.progress import Progress
from nchlib.running.checkpointing import Checkpointer
from nchlib.running.costs import in_bytes, require_memory
from nchlib.running.simulation import TIMES, Simulation, warn_if_unsound
from nchlib.storage import runfile
from nchlib.storage.atomic import replacing
from nchlib.storage.journal import Journal, side_folder
from nchlib.storage.record import SERIES

PathLike = str | os.PathLike[str]
CHANGEABLE_WHEN_EXTENDING = ("snapshots", "steady_tol", "tol", "dt", *EXECUTION_KEYS)
HEADER_BYTES = 2**16


def run(case: Case, output: PathLike, *, progress: bool = False) -> dict[str, Any]:
    """Run a case into a NetCDF file, as `nch run` does, and return the file's attributes.

    Memory does not grow with the number of snapshots. Until the run is done it lives in the folder
    OUTPUT.partial, from which the same call resumes, and a file already at `output` is untouched.
    """
    output = _usable_output(output)
    require_memory(case)
    simulation = Simulation(case)
    simulation.start()
    return _carry_out(simulation, output, progress)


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
    add `snapshots`, or set `steady_tol`, `threads`, `checkpoint_seconds`, and `dt` or `tol`.
    """
    path = Path(path)
    output = _usable_output(output or path)
    old, state = runfile.read_attributes(path), runfile.read_restart_state(path)
    case = _extended_case(Case(**runfile.stored_keys(old)), state, t_end, canonical_keys(changes))
    require_memory(case)
    simulation = Simulation(case)
    simulation.checksum = state["checksum"]

    def take_up(journal: Journal) -> None:
        with untimed():
            runfile.replay(path, journal)
            fields = runfile.read_restart_fields(path)
        simulation.restore(state | {key: old[key] for key in TIMES} | {"stop_reason": ""})
        simulation.stepper.carry_on(fields)
        key = "tol" if case.tol else "dt"
        before = old["tol"] if case.tol else state["stepper"]["dt"]
        change = f"{key} {before:.6g}, then {case.tol or simulation.stepper.dt:.6g}"
        simulation.extensions.append(f"from t = {simulation.stepper.t:.6g}: {change}")

    return _carry_out(simulation, output, progress, state["stepper"], take_up)


def _extended_case(old: Case, state: dict[str, Any], t_end: Any, changes: dict[str, Any]) -> Case:
    allowed = [key for key in CHANGEABLE_WHEN_EXTENDING if key != ("dt" if old.tol else "tol")]
    if refused := [key for key in changes if key not in allowed]:
        raise InputError(
            f"{refused[0]}: cannot change in the middle of a run (only {', '.join(allowed)} can); "
            "start a new case with this file as `initial`"
        )
    kept: dict[str, Any] = {"t_end": t_end, "snapshots": 1} | ({} if old.tol else {"dt": old.dt})
    if state["stop_reason"] == "steady":
        kept["steady_tol"] = None
    case = old.replace(**kept | changes)
    reached = state["stepper"]["t"]
    if case.t_end <= reached:
        raise InputError(f"t_end: the run already reaches t = {reached:g}; give a later time")
    listed = isinstance(changes.get("snapshots"), list | tuple | float)
    if listed and (past := [t for t in case.snapshots if t < reached and t not in old.snapshots]):
        raise InputError(f"snapshots: {past[0]:g} has passed already; give times after {reached:g}")
    earlier = [time for time in old.snapshots if time <= case.t_end]
    later = [time for time in case.snapshots if time > reached]
    return old.replace(**kept | changes | {"snapshots": [*earlier, *later, case.t_end]})


def _usable_output(output: PathLike) -> Path:
    path = Path(output)
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is not a regular file; give a name such as run.nc")
    return path.resolve() if path.is_symlink() else path


def _carry_out(
    simulation: Simulation,
    output: Path,
    progress: bool,
    parent: Any = None,
    take_up: Callable[[Journal], None] | None = None,
) -> dict[str, Any]:
    case, grid = simulation.case, simulation.problem.grid
    _require_room(case, grid.size, output)
    journal = Journal(output, grid.shape)
    done = False
    try:
        checkpointer = Checkpointer(simulation, journal, parent)
        resumed = checkpointer.resume()
        journal.open()
        if take_up and not resumed:
            take_up(journal)
        meter = Progress(
            case.t_end, simulation.judge, visible=progress, heartbeat=journal.note_progress
        )
        with checkpointer:
            with meter:
                simulation.integrate(journal, [meter, checkpointer])
            attributes = simulation.attributes()
            try:
                _write(simulation, journal, attributes, output)
            except OSError:
                checkpointer.save()  # so that only the writing has to be done again
                raise
        done = True
    finally:
        journal.close(keep=not done and journal.checkpoint.exists())
    warn_if_unsound(attributes)
    return attributes


def _require_room(case: Case, nodes: int, output: Path) -> None:
    """The snapshots lie on disk twice while the file is put together."""
    needed = 2 * 8 * nodes * len(case.snapshots)
    folder = next(parent for parent in output.absolute().parents if parent.exists())
    reusable = sum(path.stat().st_size for path in side_folder(output).glob("*"))
    if needed > (free := shutil.disk_usage(folder).free) + reusable:
        raise InputError(
            f"snapshots: writing {len(case.snapshots)} of them needs {in_bytes(needed)}, and the "
            f"disk of {folder} has {in_bytes(free)} free; store fewer, or write elsewhere"
        )


def _write(
    simulation: Simulation, journal: Journal, attributes: dict[str, Any], output: Path
) -> None:
    fields = simulation.stepper.last_fields()
    state = {key: value for key, value in simulation.state().items() if key not in TIMES}
    restart = None if simulation.divergence else (state, fields)
    journal.sync(durably=False)
    # HDF5 may crash rather than fail on a full disk, so look first.
    values = simulation.problem.grid.size * (len(journal.times) + len(fields))
    needed = 8 * (values + journal.length * len(SERIES)) + HEADER_BYTES
    if needed > shutil.disk_usage(journal.folder).free:
        raise OSError(errno.ENOSPC, f"No space left for its {in_bytes(needed)}", str(output))
    with replacing(output, journal.folder / "result.tmp") as draft:
        try:
            runfile.write_run(draft.absolute(), simulation.case, journal, attributes, restart)
        except RuntimeError as error:  # how netCDF4 reports a failed write
            raise OSError(errno.EIO, f"Cannot write ({error})", str(output)) from error
