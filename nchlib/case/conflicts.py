"""Keys that are each valid, but make no sense together."""

import math
from collections.abc import Iterator

from nchlib.case import registry
from nchlib.case.fields import MAX_COUNT, POTENTIAL_VARIABLES, is_field_file
from nchlib.case.formula import parse, variables_in
from nchlib.case.keys import Keys, accuracy_drives

SMALLEST_TOL = {"float64": 1e-12, "float32": 1e-5}
# Powers of these up to the fifth appear in the kernel, and must not overflow.
SCALE_RANGE = (1e-50, 1e50)


def conflicts(case: Keys) -> Iterator[str]:
    yield from _grid_conflicts(case)
    yield from _model_conflicts(case)
    yield from _step_conflicts(case)
    yield from registry.schemes[case.scheme].conflicts(case)


def potential_parameters(potential: str) -> set[str]:
    """Which of `theta` and `theta_c` a potential needs."""
    if potential == "flory_huggins":
        return {"theta", "theta_c"}
    if potential in (*registry.BUILTIN_POTENTIALS, *registry.user_potentials):
        return set()
    return variables_in(parse(potential, POTENTIAL_VARIABLES)) & {"theta", "theta_c"}


def _grid_conflicts(case: Keys) -> Iterator[str]:
    if isinstance(case.n, tuple) and len(case.n) != len(case.domain):
        yield (
            f"n: has {len(case.n)} counts, but `domain` has {len(case.domain)} axes; "
            "give one count, or one for each axis"
        )
    if case.boundary == "truncated":
        other = "use `boundary: periodic` or `no_flux`"
        if case.kernel == "local":
            yield f"kernel: `local` has no integral for `boundary: truncated` to cut off; {other}"
        if case.symbol == "exact":
            yield f"symbol: `exact` does not exist on `boundary: truncated`; remove it, or {other}"
        if case.solver == "fft":
            yield f"solver: `fft` cannot diagonalise `boundary: truncated`; use `cg`, or {other}"
    if case.precision == "float32" and (
        case.boundary == "truncated" or case.solver in ("cg", "direct")
    ):
        yield "precision: `float32` needs `solver: fft`, so not `boundary: truncated`; remove it"


def _model_conflicts(case: Keys) -> Iterator[str]:
    for key in ("epsilon", "delta", "mobility", "t_end"):
        value = getattr(case, key)
        if value is not None and not SCALE_RANGE[0] <= value <= SCALE_RANGE[1]:
            yield f"{key}: {value:g} lies outside 1e-50 to 1e50; choose other units"
    needed = potential_parameters(case.potential)
    for key in ("theta", "theta_c"):
        if key in needed and getattr(case, key) is None:
            yield f"{key}: missing; `potential: {case.potential}` needs it"
        if key not in needed and getattr(case, key) is not None:
            yield (
                f"{key}: `potential: {case.potential}` does not use it; "
                "remove it, or set `potential: flory_huggins`"
            )
    if not is_field_file(case.initial):
        for key in ("initial_variable", "initial_time"):
            if getattr(case, key) is not None:
                yield f"{key}: applies only where `initial` is a file; remove it"
    if case.source is not None and case.steady_tol is not None:
        yield "steady_tol: with a `source`, a level energy does not mean a steady state; remove one"


def _step_conflicts(case: Keys) -> Iterator[str]:
    if case.tol is not None:
        if case.steps is not None:
            yield "steps: `tol` chooses the steps itself; remove one of the two"
        if case.solver == "direct":
            yield "solver: `direct` factorises for one step size, so not with `tol`; use `cg`"
        if case.tol < (smallest := SMALLEST_TOL[case.precision]):
            yield f"tol: {case.tol} is lost in {case.precision} rounding; use at least {smallest}"
    elif accuracy_drives(case):
        if case.solver == "direct":
            yield "solver: `direct` factorises for one step size; give `dt` or `steps`, or use `cg`"
        if case.accuracy < (smallest := 100 * SMALLEST_TOL[case.precision]) * (1 - 1e-9):
            yield (
                f"accuracy: {case.accuracy:g} is lost in {case.precision} rounding; "
                f"use at least {smallest:g}"
            )
    elif case.dt is not None and case.t_end / case.dt > MAX_COUNT:
        yield f"dt: {case.dt:g} needs more than 2**30 steps to reach t_end; raise it, or use `tol`"
    elif case.dt and case.steps and not math.isclose(case.dt * case.steps, case.t_end):
        yield f"steps: {case.steps} steps of dt = {case.dt:g} do not make t_end; give only one"
