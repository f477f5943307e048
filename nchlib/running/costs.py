"""Estimates of what a case needs, for refusing it early and for asking a scheduler.

The rates are rounded up from benchmarks/ on one core of a recent server.
"""

import contextlib
import math
from pathlib import Path
from typing import NamedTuple

from nchlib.case.model import Case
from nchlib.case.registry import schemes
from nchlib.clock import late_import
from nchlib.errors import InputError
from nchlib.model.problem import grid_of

INTERPRETER_BYTES = 300 * 2**20
START_UP_SECONDS = 1.0
STEP_OVERHEAD_SECONDS = 6e-5
SECONDS_PER_NODE_AND_BIT = 8e-10
CG_STEP_FACTOR = 40
DENSE_FLOPS = 3e10
DENSE_BYTES_PER_SECOND = 1e10
ADAPTIVE_STEPS_AT_1E4 = 2500
SERIES_BYTES_PER_STEP = 88
NODES_PER_THREAD = 2**19
MOST_THREADS = 4


class Costs(NamedTuple):
    seconds: float
    memory: int
    disk: int
    threads: int


def estimate(case: Case) -> Costs:
    grid, scheme = grid_of(case), schemes[case.scheme]
    nodes, order = grid.size, scheme.order
    levels = order + 2 if case.tol else order + 1
    steps = case.steps or ADAPTIVE_STEPS_AT_1E4 * (1e-4 / (case.tol or 1)) ** (
        1 / min(order + 1, 3)
    )
    step_seconds = STEP_OVERHEAD_SECONDS + SECONDS_PER_NODE_AND_BIT * nodes * math.log2(nodes)
    seconds = START_UP_SECONDS
    fields = 2 * levels + scheme.work_fields + 3 * (case.source is not None)
    if case.solver != "fft":
        fields += 14 + 3 * 2**grid.ndim
        step_seconds *= CG_STEP_FACTOR
    memory = fields * nodes * (4 if case.precision == "float32" else 8) + 8 * nodes
    if case.solver == "direct":
        memory += 8 * nodes**2
        seconds += nodes**3 / 3 / DENSE_FLOPS + nodes * step_seconds / 4
        step_seconds += 8 * nodes**2 / DENSE_BYTES_PER_SECOND
    disk = 8 * nodes * (len(case.snapshots) + levels) + SERIES_BYTES_PER_STEP * steps + 2**15
    useful_threads = min(MOST_THREADS, max(1, nodes // NODES_PER_THREAD))
    threads = case.threads or (useful_threads if case.solver == "fft" else 1)
    seconds += steps * scheme.pairs * step_seconds
    return Costs(seconds, INTERPRETER_BYTES + memory, int(disk), threads)


def require_memory(case: Case, *, snapshots_in_memory: bool = False) -> None:
    costs = estimate(case)
    needed = costs.memory + (costs.disk if snapshots_in_memory else 0)
    if needed < 2 * INTERPRETER_BYTES or needed <= (present := _memory_limit()):
        return
    shortfall = (
        f"needs about {in_bytes(needed)} of memory, and this machine has {in_bytes(present)}"
    )
    grid = " x ".join(map(str, grid_of(case).shape))
    if costs.memory <= present:
        raise InputError(f"snapshots: keeping them {shortfall}; store fewer, or use nchlib.run")
    if case.solver == "direct":
        raise InputError(f"solver: `direct` on a {grid} grid {shortfall}; use `cg`, or lower n")
    raise InputError(f"n: a {grid} grid {shortfall}; lower n")


def _memory_limit() -> int:
    limit = late_import("psutil").virtual_memory().total
    with contextlib.suppress(OSError, ValueError):  # only a container has this file
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit


def in_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def in_time(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.1f} s"
