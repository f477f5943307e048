"""Runs that stream to a file, and survive being killed."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nchlib.case.case import Case
from nchlib.costs.estimates import in_bytes, snapshot_copies, stored_fields
from nchlib.costs.memory import require_memory
from nchlib.errors import InputError
from nchlib.geometry.geometry import Geometry, geometry_of
from nchlib.initial.field import laid_out
from nchlib.parallel.launch import join
from nchlib.parallel.ranks import ALONE, Ranks
from nchlib.running.file_runner import FileRunner
from nchlib.running.on_ranks import shared
from nchlib.simulation.runner import Outcome
from nchlib.storage.journal import side_folder
from nchlib.verification.assessment import Attributes, assess, first_case, warn_if_in_doubt

PathLike = str | os.PathLike[str]


def run(case: Case, output: PathLike, *, progress: bool = False) -> dict[str, Any]:
    """Run a case into a NetCDF file, as `nch run` does, and return the file's attributes.

    Memory does not grow with the number of snapshots. Until the run is done it lives in the folder
    OUTPUT.partial, from which the same call resumes, and a file already at `output` is untouched.

    Under `mpiexec`, all ranks share a case that sets `ranks`; each must make this same call.
    """
    return finish(case, output, progress, ranks=ranks_for(case.ranks, output))


def ranks_for(asked: Any, output: PathLike) -> Ranks:
    return ALONE if asked in (None, 1) else join(os.path.abspath(output), Path(output), True)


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
    lay_out: Callable[[Case, Geometry], Case] = laid_out,
    ranks: Ranks = ALONE,
) -> Attributes:
    """`begin` makes the first run, by default from t = 0, and `amend` gives further attributes."""

    def work(ranks: Ranks) -> Attributes:
        path = ranks.on_root(lambda: _usable_output(output))
        require_memory(case, ranks=ranks)
        ranks.on_root(lambda: _require_room(case, path))
        laid = lay_out(case, geometry_of(case, ranks))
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

    with ranks.failing_together():
        attributes = shared(case, ranks, work)
    if ranks.is_root:
        warn_if_in_doubt(attributes)
    return attributes


def _require_room(case: Case, output: Path) -> None:
    """The snapshots lie on disk once more while the file is put together."""
    count = len(case.snapshots)
    needed = (
        8 * geometry_of(case).size * (snapshot_copies(case) * count + stored_fields(case, count))
    )
    folder = next(parent for parent in output.absolute().parents if parent.exists())
    reusable = sum(path.stat().st_size for path in side_folder(output).rglob("*"))
    if needed > (free := shutil.disk_usage(folder).free) + reusable:
        raise InputError(
            f"snapshots: writing {len(case.snapshots)} of them needs {in_bytes(needed)}, and the "
            f"disk of {folder} has {in_bytes(free)} free; store fewer, or write elsewhere"
        )
