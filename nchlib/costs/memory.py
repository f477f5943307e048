"""How much memory is available, and whether a case fits in it on one process or several."""

import bisect
import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

from nchlib.case.case import Case
from nchlib.clock import late_import
from nchlib.costs.estimates import (
    INTERPRETER_BYTES,
    estimate,
    in_bytes,
    most_ranks,
    snapshot_copies,
)
from nchlib.equation.grid_choice import on_finest_grid
from nchlib.errors import InputError
from nchlib.geometry.geometry import geometry_of
from nchlib.parallel.ranks import ALONE, Ranks

EXCHANGE_FIELDS = 2  # the size of the buffers for MPI transposes, in fields over all ranks
PLANES_ON_EACH_RANK = 16  # the arrays that every rank holds whole, in planes of constant x
USUAL_RANK_BYTES = 2 * 10**9  # the memory of a typical cluster's core, used in advice on `ranks`


def machine_memory() -> int:
    """Return the machine's physical memory in bytes."""
    return late_import("psutil").virtual_memory().total


def memory_limit() -> int:
    """Return the bytes that this process may use: the machine's, or less under a cgroup."""
    return min([machine_memory(), *cgroup_limits(Path("/"))])


def cgroup_limits(root: Path) -> Iterator[int]:
    """Yield the memory limits in bytes of this process's cgroup and of all its ancestors.

    A limit applies to every cgroup below it, and Slurm and systemd set theirs on an ancestor.
    `root` is the root of the file system.
    """
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in memberships:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = Path(group.lstrip("/"))
        for level in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # no such file, or it says `max`
                yield int((root / "sys/fs/cgroup" / mount / level / name).read_text())


def rank_memory(case: Case, ranks: int) -> int:
    """Estimate the bytes that the most loaded rank needs when `ranks` ranks share the case."""
    memory = estimate(case).memory
    if ranks == 1:
        return memory
    grid = geometry_of(on_finest_grid(case))
    share = max(math.ceil(len(blocks) / ranks) / len(blocks) for blocks in grid.partition)
    fields = memory - INTERPRETER_BYTES + EXCHANGE_FIELDS * 8 * grid.size
    planes = PLANES_ON_EACH_RANK * 8 * grid.size // grid.shape[0]
    return INTERPRETER_BYTES + int(share * fields) + planes


def fewest_ranks(case: Case, memory: int) -> int | None:
    """Return the fewest ranks of `memory` bytes each that can hold the run, or None if none can."""
    counts = range(1, most_ranks(case) + 1)
    index = bisect.bisect_left(counts, True, key=lambda count: rank_memory(case, count) <= memory)
    return counts[index] if index < len(counts) else None


def require_memory(case: Case, *, snapshots_in_memory: bool = False, ranks: Ranks = ALONE) -> None:
    """Raise `InputError`, naming the key to change, if the case will not fit in memory."""
    if ranks.size > 1:
        return _require_memory_of_ranks(case, ranks)
    costs = estimate(case)
    needed = costs.memory + snapshots_in_memory * snapshot_copies(case) * costs.disk
    if needed < 2 * INTERPRETER_BYTES or needed <= (present := memory_limit()):
        return None
    shortfall = (
        f"needs about {in_bytes(needed)} of memory, and this machine has {in_bytes(present)}"
    )
    grid = " x ".join(map(str, geometry_of(on_finest_grid(case)).shape))
    if costs.memory <= present:
        raise InputError(f"snapshots: keeping them {shortfall}; store fewer, or use nchlib.run")
    if case.n == "auto":
        raise InputError(f"n: `auto` may try a {grid} grid, which {shortfall}; give a number")
    if case.solver == "direct":
        raise InputError(f"solver: `direct` on a {grid} grid {shortfall}; use `cg`, or lower n")
    if case.verify == "grid":
        raise InputError(f"verify: a grid finer than {grid} {shortfall}; lower n, or use `true`")
    cure = "lower n"
    if fewest := fewest_ranks(case, USUAL_RANK_BYTES):
        cure += f", or share it on a cluster among {fewest} `ranks` of {in_bytes(USUAL_RANK_BYTES)}"
    raise InputError(f"n: a {grid} grid {shortfall}; {cure}")


def _require_memory_of_ranks(case: Case, ranks: Ranks) -> None:
    """Raise `InputError` if one rank exceeds its limit, or those on a machine exceed its memory.

    A cgroup's limit may be meant for each rank or for all ranks on the machine. It is taken to be
    for each, so that no run that would fit is refused.
    """
    each, (machine, own) = rank_memory(case, ranks.size), (machine_memory(), memory_limit())
    if each > own or ranks.on_this_machine * each > machine:
        has = (
            f"{in_bytes(own)} for it"
            if each > own
            else f"{in_bytes(machine)} for {ranks.on_this_machine}"
        )
        raise InputError(
            f"ranks: each of {ranks.size} needs about {in_bytes(each)} of memory, and this machine "
            f"has {has}; use more machines, or lower n"
        )
