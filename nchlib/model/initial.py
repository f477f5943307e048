"""The initial field, and other fields given by formula."""

import hashlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nchlib.case.fields import INITIAL_VARIABLES, is_field_file
from nchlib.case.formula import Formula, evaluate, parse
from nchlib.case.model import Case
from nchlib.clock import late_import, untimed
from nchlib.errors import InputError
from nchlib.model.grid import Array, Grid
from nchlib.model.potentials import Potential

SLAB_NODES = 2**16
LARGEST_VALUE = 1e15


def slabs(shape: tuple[int, ...]) -> Iterator[slice]:
    """Ranges of x, small enough that temporary arrays stay in the cache."""
    rows = max(1, SLAB_NODES // int(np.prod(shape[1:])))
    return (slice(start, min(start + rows, shape[0])) for start in range(0, shape[0], rows))


def sample(formula: Formula, case: Case, grid: Grid, t: float = 0.0) -> Array:
    field = np.empty(grid.shape)
    values = {**grid.mesh, "epsilon": case.epsilon, "delta": case.delta, "t": t}
    for slab in slabs(grid.shape):
        field[slab] = evaluate(formula, values | {"x": grid.mesh["x"][slab]})
    return field


def require_finite(field: Array, grid: Grid, key: str, what: str) -> None:
    if np.isfinite(field).all():
        return
    index = np.unravel_index(np.argmin(np.isfinite(field)), field.shape)
    place = ", ".join(
        f"{axis} = {nodes[i]:.4g}"
        for axis, nodes, i in zip(grid.axes, grid.nodes, index, strict=True)
    )
    raise InputError(f"{key}: {what} is not finite at {place}; make it finite at every node")


def initial_field(case: Case, grid: Grid, potential: Potential) -> Array:
    if case.initial == "random":
        field = late_import("numpy.random").default_rng(case.seed).uniform(-1, 1, grid.shape)
        field -= grid.integrate(field) / grid.volume
        field *= case.phi_b
        field += case.phi_a
    elif is_field_file(case.initial):
        field = _read(case, grid)
    else:
        field = sample(parse(case.initial, INITIAL_VARIABLES), case, grid)
    require_finite(field, grid, "initial", "the field")
    _check_range(field, case, potential)
    return field


def initial_checksum(case: Case) -> str | None:
    if not is_field_file(case.initial):
        return None
    try:
        with untimed(), open(case.initial, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(
            f"initial: {case.initial}: {error.strerror}; "
            "a path is relative to the file that names it"
        ) from None


def _read(case: Case, grid: Grid) -> Array:
    read_field = late_import("nchlib.model.fieldfiles").read_field
    options = {"variable": case.initial_variable, "time": case.initial_time}
    try:
        with untimed():
            return read_field(Path(case.initial), grid, resample=case.resample, **options)
    except InputError as error:
        raise error.within("initial") from None


def _check_range(field: Array, case: Case, potential: Potential) -> None:
    low, high = float(field.min()), float(field.max())
    limit = 1.0 if case.potential == "flory_huggins" else LARGEST_VALUE
    if max(-low, high) > limit:
        raise InputError(
            f"initial: runs from {low:.6g} to {high:.6g}, but `potential: {case.potential}` "
            f"needs |phi| <= {limit:g}; rescale the field"
        )
    for slab in slabs(field.shape):
        energy, slope = potential(field[slab])
        if (broken := ~(np.isfinite(energy) & np.isfinite(slope))).any():
            raise InputError(
                f"potential: F or F' is not finite at phi = {field[slab][broken][0]:.6g}, which "
                "the initial field takes; change `initial` or `potential`"
            )
