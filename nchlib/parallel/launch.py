"""Was this process started as one of several, and can it reach the others?"""

import importlib
import importlib.util
import logging
import math
import os
import platform
import stat
import subprocess
import time
from collections.abc import Hashable
from contextlib import suppress
from functools import cache
from pathlib import Path

from nchlib.errors import InputError
from nchlib.parallel.ranks import ALONE, Ranks

# The size of the whole launch, by MPICH and Intel MPI, Open MPI, MVAPICH, and srun.
SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
EXTRA = 'pip install "nchlib[mpi]"'
SECONDS_FOR_COPIES_TO_MEET, LOOKS = 3.0, 20
SHELLS = ("sh", "bash", "dash", "zsh", "ksh", "csh", "tcsh", "fish", "xargs", "make", "parallel")
log = logging.getLogger("nchlib")


def launched() -> int | None:
    """How many processes a launcher says that it has started; None if only MPI can tell."""
    if "PMI_FD" in os.environ and not _is_socket(os.environ["PMI_FD"]):
        return 1  # a rank's child inherits its variables, but not its line to the launcher
    names = SIZE_VARIABLES[: -1 if "SLURM_PTY_PORT" in os.environ else None]  # a shell's step
    sizes = (os.environ.get(name, "") for name in names)
    # Cray's PALS tells a process only how many others are on its own node.
    unknown = None if "PALS_LOCAL_SIZE" in os.environ else 1
    return next((int(size) for size in sizes if size.isdecimal()), unknown)


def _pals_shows_others() -> bool:
    return os.environ["PALS_LOCAL_SIZE"] != "1" or os.environ.get("PALS_RANKID", "0") != "0"


def launcher(on_slurm: bool) -> str:
    """The command by which a job of the workflow starts its ranks."""
    if given := os.environ.get("NCHLIB_MPIEXEC"):
        return given
    if on_slurm:
        return "srun --mpi=pmi2 --kill-on-bad-exit"
    # Snakemake has already set the cores aside. Open MPI would count only the physical ones, and
    # would pin each rank, with all its threads, to one of the first few, where other jobs run too.
    return "mpiexec --oversubscribe --bind-to none" if _is_open_mpi() else "mpiexec"


def _is_open_mpi() -> bool:
    with suppress(OSError, subprocess.SubprocessError):
        said = subprocess.run(["mpiexec", "--version"], capture_output=True, timeout=30).stdout
        return b"Open MPI" in said or b"OpenRTE" in said
    return False


def _is_socket(descriptor: str) -> bool:
    with suppress(OSError, ValueError):
        return stat.S_ISSOCK(os.fstat(int(descriptor)).st_mode)
    return False


def has_mpi() -> bool:
    return importlib.util.find_spec("mpi4py") is not None


@cache
def _world() -> Ranks:
    try:
        return importlib.import_module("nchlib.parallel.mpi").world() if has_mpi() else ALONE
    except (ImportError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"ranks: MPI cannot be loaded ({cause}); {EXTRA}, or load yours") from None


def join(task: Hashable, output: Path, required: bool = False) -> Ranks:
    """All that were launched, if they have one task; where each has its own, this one alone.

    `required` is for those who have set `ranks`, and so cannot mean the latter.
    """
    if (count := launched()) is not None and count < 2:
        return ALONE
    met = cache(lambda: _meets_a_copy(output, count or math.inf))
    # A shell may start one command after another, and MPI can be started only once.
    if not required and _parent_name() in SHELLS and not met():
        return ALONE
    if (world := _world()).size > 1:
        if len(set(world.allgather(task))) == 1:
            return world
        if required:
            raise InputError(
                "ranks: were given different files to write; give all one, or unset it"
            )
        return ALONE
    if count is None and not (_pals_shows_others() or required or met()):
        return ALONE
    cure = "give srun `--mpi=pmi2` or `--mpi=pmix`, or use the mpiexec of mpi4py's own MPI"
    cause = f"the launcher started {count or 'several'} separate copies, which cannot share a run"
    if required or met():
        raise InputError(f"ranks: {cause}; {cure if has_mpi() else EXTRA}")
    log.warning(f"{cause}; this one runs alone")
    return ALONE


def _parent_name() -> str:
    """A script's process goes by the script's name, so this asks for the program."""
    psutil = importlib.import_module("psutil")
    with suppress(psutil.Error):
        return Path(psutil.Process(os.getppid()).exe()).name
    return ""


def _meets_a_copy(output: Path, count: float) -> bool:
    """Copies that each have an output of their own are a sweep, and no mistake."""
    prefix = f".{output.name}.copy-"
    own, seen = output.with_name(f"{prefix}{platform.node()}-{os.getpid()}"), set[Path]()
    try:
        own.parent.mkdir(parents=True, exist_ok=True)
        own.touch()
        recent = own.stat().st_mtime - 10 * SECONDS_FOR_COPIES_TO_MEET - 1
        for _ in range(LOOKS):
            with suppress(FileNotFoundError):
                marks = [path for path in own.parent.iterdir() if path.name.startswith(prefix)]
                seen.update(path for path in marks if path.stat().st_mtime > recent)
            time.sleep(SECONDS_FOR_COPIES_TO_MEET / LOOKS * (3 if len(seen) >= count else 1))
            if len(seen) >= count:  # and the others have had time to see this one
                break
        own.unlink()
    except OSError:  # the run itself will say why it cannot write there
        return False
    return len(seen) > 1
