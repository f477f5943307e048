"""Estimates of what a case needs, for refusing it early and for asking a scheduler.

The rates are rounded up from benchmarks/ on one core of a recent server.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from nchlib.case import array_input
from nchlib.case.case import Case
from nchlib.case.keys import accuracy_drives
from nchlib.equation.equation import Equation
from nchlib.geometry.geometry import geometry_of
from nchlib.grid import Grid
from nchlib.registry import schemes

INTERPRETER_BYTES = 300 * 2**20
START_UP_SECONDS = 1.0
STEP_OVERHEAD_SECONDS = 6e-5
SECONDS_PER_NODE_AND_BIT = 8e-10
CG_STEP_FACTOR = 40
DENSE_FLOPS = 3e10
DENSE_BYTES_PER_SECOND = 1e10
CHECKED_FACTOR = 2.0
SERIES_BYTES_PER_STEP = 88
NODES_PER_THREAD = 2**19
MOST_THREADS = 4
DECADES_OF_SEPARATION = 3.4  # in units of epsilon^2 / M
LOOSEST_REFERENCE = 1e-6  # the `tol` of the run that checks a user's scheme
LARGEST_CHECKED = 1e10  # nodes times steps, for `verify: auto`


class Costs(NamedTuple):
    seconds: float
    memory: int
    disk: int
    threads: int


def is_checked(equation: Equation, verify: bool | str, steps: float) -> bool:
    """Whether a run of so many steps is checked by further runs."""
    if equation.is_random:
        return False
    return equation.geometry.size * steps <= LARGEST_CHECKED if verify == "auto" else bool(verify)


def finer_counts(case: Case) -> list[int]:
    """For `verify: grid`."""
    return [math.ceil((2 if len(case.domain) < 3 else 1.5) * n) for n in geometry_of(case).counts]


def stored_fields(case: Case, snapshots: int) -> int:
    return snapshots * (1 + len(case.fields or ())) + (case.initial in array_input.WORDS)


def lateness(case: Case) -> float:
    """How much more adaptive steps cost for coarsening, which goes on for decades of time."""
    flux = Equation(case).flux
    decades = math.log10(case.t_end) + math.log10(flux.typical_mobility)
    decades -= 0 if flux.is_pointwise else 2 * math.log10(case.epsilon)
    return max(1.0, decades / DECADES_OF_SEPARATION) ** 2


def estimate(case: Case) -> Costs:
    """For the run and its checks, if these go well. `accuracy` may need several times as long."""
    equation, driven = Equation(case), accuracy_drives(case)
    grid = equation.geometry
    tol = case.accuracy / 100 if driven else case.tol
    steps = case.steps or schemes[case.scheme].likely_steps(tol) * lateness(case)
    seconds, memory, disk = _one_run(equation, case, grid, steps)
    if is_checked(equation, case.verify, 0 if driven else steps):
        if not schemes[case.scheme].is_trusted:
            by_ours = case.replace(
                scheme="implicit", tol=LOOSEST_REFERENCE, steps=None, dt=None, precision="float64"
            )
            reference = _one_run(
                equation, by_ours, grid, schemes["implicit"].likely_steps(LOOSEST_REFERENCE)
            )
            seconds, memory = seconds + reference[0] / CHECKED_FACTOR, max(memory, reference[1])
        if case.verify == "grid":
            finer = _one_run(
                equation, case, Grid(grid.domain, tuple(finer_counts(case)), grid.boundary), steps
            )
            seconds += finer[0] / CHECKED_FACTOR
            memory = finer[1] + 5 * 8 * math.prod(finer_counts(case))  # to interpolate
        seconds, memory = CHECKED_FACTOR * seconds, memory + 3 * 8 * grid.size
    memory += 8 * grid.size * (8 * bool(case.fields) + 2 * (case.initial in array_input.WORDS))
    useful_threads = min(MOST_THREADS, max(1, grid.size // NODES_PER_THREAD))
    threads = case.threads or (useful_threads if case.solver == "fft" and not case.ranks else 1)
    return Costs(START_UP_SECONDS + seconds, INTERPRETER_BYTES + memory, int(disk), threads)


def _one_run(equation: Equation, case: Case, grid: Grid, steps: float) -> tuple[float, int, float]:
    scheme, nodes, seconds = schemes[case.scheme], grid.size, 0.0
    levels = (scheme.levels or scheme.order) + (1 if case.steps else 2)
    step_seconds = STEP_OVERHEAD_SECONDS + SECONDS_PER_NODE_AND_BIT * nodes * math.log2(nodes)
    fields = 2 * levels + scheme.work_fields + 5 * bool(case.steady_tol)
    pairs, more_fields = _beyond_the_plain_model(equation, case)
    step_seconds, fields = step_seconds * (1 + pairs), fields + more_fields
    if case.solver != "fft":
        fields += 14 + 3 * 2**grid.ndim + 10 * bool(scheme.iterates or case.steady_tol)
        step_seconds *= CG_STEP_FACTOR / scheme.pairs**0.5
    memory = fields * nodes * (4 if case.precision == "float32" else 8) + 8 * nodes
    if case.solver == "direct":
        memory += 8 * nodes**2
        seconds += nodes**3 / 3 / DENSE_FLOPS + nodes * step_seconds / 4
        step_seconds += 8 * nodes**2 / DENSE_BYTES_PER_SECOND
    disk = (
        8 * nodes * (stored_fields(case, len(case.snapshots)) + levels)
        + (SERIES_BYTES_PER_STEP + 8 * len(case.probes or ())) * steps
        + 2**15
    )
    return seconds + steps * scheme.pairs * step_seconds, memory, disk


def _beyond_the_plain_model(equation: Equation, case: Case) -> tuple[float, int]:
    """The work that is added to each transform pair, in pairs, and the fields."""
    scheme, terms = schemes[case.scheme], equation.terms
    # Either of these takes an implicit step from the fused loops to BiCGSTAB on the nodes.
    on_nodes = equation.flux.mobility_varies or (equation.terms_depend_on_phi and scheme.iterates)
    pairs = on_nodes * (20 if scheme.iterates else 5)
    per_step = sum(term.pairs for term in terms) + 0.4 * len(case.probes or ())
    fields = on_nodes * (32 if scheme.iterates else 16) + sum(term.work_fields for term in terms)
    return pairs + per_step / (scheme.pairs if scheme.iterates else 1), fields


def snapshot_copies(case: Case) -> int:
    """How many runs' snapshots are likely to be held at once."""
    return 2 if accuracy_drives(case) and case.verify else 1


def most_ranks(case: Case) -> int:
    """That its blocks can keep at work. A run that checks it must be shared out as well."""
    if case.solver != "fft":
        return 1
    grids = [grid := geometry_of(case)]
    if case.verify == "grid":
        grids.append(replace(grid, counts=tuple(finer_counts(case))))
    return min(each.partition.most_ranks for each in grids)


def ranks_used(case: Case) -> int:
    return min(case.ranks, most_ranks(case)) if case.ranks else 1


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
