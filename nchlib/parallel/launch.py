"""Finding out whether this process was launched as one of several, and joining the others.

Several processes of one launch may be meant to share a run, or each to make a run of its own. They
may also be unable to reach each other, if the launcher does not match the MPI library. `join` tells
these cases apart. It starts MPI only if there is a sign of a launcher.
"""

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

# The environment variables that hold the number of processes in a launch. They are set by MPICH and
# Intel MPI, by Open MPI, by MVAPICH, and by srun, in that order.
SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
EXTRA = 'pip install "nchlib[mpi]"'
SECONDS_FOR_COPIES_TO_MEET, POLLS = 3.0, 20  # how long, and how often, `_another_writes` looks
SHELLS = ("sh", "bash", "dash", "zsh", "ksh", "csh", "tcsh", "fish", "xargs", "make", "parallel")
log = logging.getLogger("nchlib")


def launched() -> int | None:
    """How many processes a launcher has started: 1 without a launcher, None if it does not say."""
    if "PMI_FD" in os.environ and not _is_socket(os.environ["PMI_FD"]):
        # A child of a rank inherits the variables, but not the socket to the launcher.
        return 1
    # In an interactive shell from `srun --pty`, Slurm's count does not describe this command.
    names = SIZE_VARIABLES[: -1 if "SLURM_PTY_PORT" in os.environ else None]
    sizes = (os.environ.get(name, "") for name in names)
    # Cray's PALS tells a process only how many others are on its own node.
    unknown = None if "PALS_LOCAL_SIZE" in os.environ else 1
    return next((int(size) for size in sizes if size.isdecimal()), unknown)


def _pals_shows_others() -> bool:
    """Whether the variables of Cray's launcher PALS prove that there is more than one process."""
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
    """Whether mpi4py is installed. This does not import it, which would start MPI."""
    return importlib.util.find_spec("mpi4py") is not None


@cache
def _world() -> Ranks:
    """All processes that MPI can reach, or this one alone if mpi4py is not installed."""
    try:
        return importlib.import_module("nchlib.parallel.mpi").world() if has_mpi() else ALONE
    except (ImportError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:200]
        cure = f"{EXTRA}, or load your cluster's MPI"
        raise InputError(f"ranks: MPI cannot be loaded ({cause}); {cure}") from None


def join(task: Hashable, output: Path, required: bool = False) -> Ranks:
    """The ranks with which this process shares its run, which is written to `output`.

    If all processes of the launch have the same `task`, they share it. If their tasks differ, each
    runs alone. `required` means that the case sets `ranks`, so different tasks are an error.

    Processes that MPI cannot connect run alone with a warning. That too is an error if sharing is
    `required`, or if they would write the same file.
    """
    if (count := launched()) is not None and count < 2:
        return ALONE
    is_duplicate = cache(lambda: _another_writes(output, count or math.inf))
    # A shell may run several commands in turn, but each process of a launch can start MPI only
    # once. So a shell's child starts it only if another process is about to write the same file.
    if not required and _parent_name() in SHELLS and not is_duplicate():
        return ALONE
    if (world := _world()).size > 1:
        if len(set(world.allgather(task))) == 1:
            return world
        if required:
            raise InputError(
                "ranks: the processes were given different files to write; give them all the same "
                "file, or remove `ranks` from the case"
            )
        return ALONE
    if count is None and not (_pals_shows_others() or required or is_duplicate()):
        return ALONE
    cure = "give srun `--mpi=pmi2` or `--mpi=pmix`, or use the mpiexec of mpi4py's own MPI"
    cause = f"the launcher started {count or 'several'} separate copies, which cannot share a run"
    if required or is_duplicate():
        raise InputError(f"ranks: {cause}; {cure if has_mpi() else EXTRA}")
    log.warning(f"{cause}; this one runs alone")
    return ALONE


def _parent_name() -> str:
    """The name of the parent process's executable, or "" if it cannot be found.

    The process's own name would not do: a shell that runs a script takes the script's name.
    """
    psutil = importlib.import_module("psutil")
    with suppress(psutil.Error):
        return Path(psutil.Process(os.getppid()).exe()).name
    return ""


def _another_writes(output: Path, count: float) -> bool:
    """Whether another process of the launch is about to write the same output, found without MPI.

    Each process leaves a marker file beside its output, and looks for recent markers of others for
    a few seconds, or until it has seen `count` of them. Processes with different outputs see none.
    """
    prefix = f".{output.name}.copy-"
    own, seen = output.with_name(f"{prefix}{platform.node()}-{os.getpid()}"), set[Path]()
    try:
        own.parent.mkdir(parents=True, exist_ok=True)
        own.touch()
        recent = own.stat().st_mtime - 10 * SECONDS_FOR_COPIES_TO_MEET - 1
        for _ in range(POLLS):
            with suppress(FileNotFoundError):
                marks = [path for path in own.parent.iterdir() if path.name.startswith(prefix)]
                seen.update(path for path in marks if path.stat().st_mtime > recent)
            time.sleep(SECONDS_FOR_COPIES_TO_MEET / POLLS * (3 if len(seen) >= count else 1))
            if len(seen) >= count:  # the longer sleep above has let the others see this marker too
                break
        own.unlink()
    except OSError:  # the run itself will say why it cannot write there
        return False
    return len(seen) > 1
