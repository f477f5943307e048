"""Trying a case before any job starts: its kernel, its potential and its initial field."""

import math
from typing import Any

from nchlib.case.case import Case
from nchlib.case.keys import METHOD_KEYS, mobility_varies
from nchlib.equation.equation import Equation
from nchlib.equation.resolution import doubts
from nchlib.errors import InputError
from nchlib.geometry.geometry import geometry_of
from nchlib.initial.field import start_of

# A login node may be far smaller than the nodes that will do the work.
LARGEST_GRID_CHECKED_REMOTELY = 2**27
# These leave alone the initial field's validity, the kernel and the potential.
_STEPPING_KEYS = {*METHOD_KEYS, "t_end", "seed", "snapshots", "steady_tol", "probes", "events"}


def model_of(case: Case) -> tuple[Any, ...]:
    ignored = _STEPPING_KEYS if mobility_varies(case) else _STEPPING_KEYS | {"mobility"}
    return tuple(value for key, value in case if key not in ignored)


def require_fit(case: Case, before: Case, name: str) -> None:
    """As far as can be told of an initial file that is still to be made."""
    ours, theirs = geometry_of(case), geometry_of(before)
    if ours.ndim != theirs.ndim or (ours.shape != theirs.shape and not case.resample):
        shapes = [" x ".join(map(str, grid.shape)) for grid in (theirs, ours)]
        cure = "change n, or set resample: true" if ours.ndim == theirs.ndim else "change domain"
        raise InputError(f"initial: {name} has {shapes[0]} nodes, and this {shapes[1]}; {cure}")
    time = case.initial_time
    if time is not None and not any(math.isclose(time, t, rel_tol=1e-6) for t in before.snapshots):
        raise InputError(f"initial_time: {name} stores no t = {time:g}; add it to its snapshots")


def check_case(case: Case, runs_here: bool = True) -> list[str]:
    """Try the kernel, potential and initial field, and return any doubts about them."""
    equation = Equation(case)
    if runs_here or equation.geometry.size <= LARGEST_GRID_CHECKED_REMOTELY:
        return [*start_of(equation).doubts, *doubts(equation)]
    return doubts(equation)
