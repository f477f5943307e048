"""Was this process started as one of several, and can it reach the others?"""

import importlib
import importlib.util
import logging
import os
import platform
import stat
import time
from collections.abc import Hashable
from contextlib import suppress
from functools import cache
from pathlib import Path

from nchlib.errors import InputError
from nchlib.ranks.group import ALONE, Ranks

# Of MPICH and Intel MPI, Open MPI, MVAPICH, Cray's PALS, and srun.
SIZE_VARIABLES = (
    *("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "PALS_LOCAL_SIZE"),
    "SLURM_STEP_NUM_TASKS",
)
EXTRA = 'pip install "nchlib[mpi]"'
SECONDS_FOR_COPIES_TO_MEET = 3.0
log = logging.getLogger("nchlib")


def launched() -> int:
    """How many processes a launcher says that it has started."""
    if "PMI_FD" in os.environ and not _is_socket(os.environ["PMI_FD"]):
        return 1  # a rank's child inherits its variables, but not its line to the launcher
    names = SIZE_VARIABLES[: -1 if "SLURM_PTY_PORT" in os.environ else None]  # a shell's step
    sizes = (os.environ.get(name, "") for name in names)
    return next((int(size) for size in sizes if size.isdecimal()), 1)


def _is_socket(descriptor: str) -> bool:
    with suppress(OSError, ValueError):
        return stat.S_ISSOCK(os.fstat(int(descriptor)).st_mode)
    return False


def has_mpi() -> bool:
    return importlib.util.find_spec("mpi4py") is not None


@cache
def _world() -> Ranks:
    try:
        return importlib.import_module("nchlib.ranks.mpi").world() if has_mpi() else ALONE
    except (ImportError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"ranks: MPI cannot be loaded ({cause}); {EXTRA}, or load yours") from None


def join(task: Hashable, output: Path, required: bool = False) -> Ranks:
    """All that were launched, if they have one task; where each has its own, this one alone.

    `required` is for a case that sets `ranks`.
    """
    if (count := launched()) < 2:
        return ALONE
    if (world := _world()).size > 1:
        return world if len(set(world.everyone(task))) == 1 else ALONE
    cure = "give srun `--mpi=pmi2` or `--mpi=pmix`, or use the mpiexec of mpi4py's own MPI"
    cause = f"the launcher started {count} separate copies, which cannot share a run"
    if required or _meets_a_copy(output):
        raise InputError(f"ranks: {cause}; {cure if has_mpi() else EXTRA}")
    log.warning(f"{cause}; this one writes {output} alone")
    return ALONE


def _meets_a_copy(output: Path) -> bool:
    """Copies that each have an output of their own are a sweep, and no mistake."""
    prefix = f".{output.name}.copy-"
    own = output.with_name(f"{prefix}{platform.node()}-{os.getpid()}")
    try:
        own.parent.mkdir(parents=True, exist_ok=True)
        own.touch()
        began, met = own.stat().st_mtime, False
        for _ in range(10):
            time.sleep(SECONDS_FOR_COPIES_TO_MEET / 10)
            with suppress(FileNotFoundError):
                marks = [path for path in own.parent.iterdir() if path.name.startswith(prefix)]
                met |= sum(path.stat().st_mtime > began - 60 for path in marks) > 1
        own.unlink()
    except OSError:  # the run itself will say why it cannot write there
        return False
    return met
