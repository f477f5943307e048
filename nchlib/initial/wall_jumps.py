"""Warning of a start that jumps across a periodic wall.

A drop that is written across such a wall is cut off there, and a single front such as
tanh(x/epsilon) gains a second one. The run is then a sound solution of a problem that was probably
not meant.

A formula can be evaluated on both sides of both walls, which settles whether it is periodic. An
array cannot, so its step across the wall is compared with its steps inside the box. Either way, a
jump counts only if it is a fair share of the distance between the phases. A smaller one makes no
interface, and only perturbs the mixture as noise would.
"""

import math
from typing import NamedTuple

import numpy as np

from nchlib.case.case import Case
from nchlib.case.key_types import SOURCE_VARIABLES
from nchlib.case.masks import nearest_cells
from nchlib.case.phases import wells_of
from nchlib.case.warning_names import named
from nchlib.equation.equation import Equation
from nchlib.formulas.formula import Formula, evaluate
from nchlib.geometry.geometry import Geometry
from nchlib.grid import Array, Grid

LEAST_JUMP = 0.25  # as a share of the distance between the phases
BESIDE_WALL = 1e-4  # how far from a wall a formula is evaluated, in spacings
MOST_SAMPLES = 2**20  # the values that are looked at for one axis; larger fields skip some lines
# An array's squared steps are summed over each plane. Across the wall, that sum must be this many
# times the largest inside the box, which two sides of a periodic drop do not reach by chance.
OVER_LARGEST = 1.75
# It must also exceed the median by this many times the scatter that noise has on so many lines.
OVER_MEDIAN = 60


class Jump(NamedTuple):
    """The largest jump of a start across the periodic wall of one axis."""

    axis: str
    size: float
    field_range: float  # the scale for `size`, if the potential has no two phases


def formula_jump_warnings(equation: Equation, text: str, subject: str) -> list[str]:
    """A warning if the formula `text` jumps at the start. Every rank finds the same on its own."""
    grid, formula = equation.geometry, equation.formula(text, SOURCE_VARIABLES)
    jumps = [
        _jump_of_formula(formula, grid, axis, equation.case.t_start)
        for axis in _periodic_axes(grid)
    ]
    return [f"initial: {subject} {warning}" for warning in _warnings(equation.case, jumps)]


def array_jump_warnings(case: Case, grid: Geometry, values: Array, rows: Array) -> list[str]:
    """A warning, which lacks its subject, if an array jumps. All ranks must call this together.

    The array may have another shape than the grid. `values` are this rank's rows of it, and `rows`
    are their indices. Ranks may have rows in common.
    """
    shape = (1 + max(grid.ranks.allgather(int(rows.max()))), *values.shape[1:])
    if grid.inside is not None:
        inside = nearest_cells(grid.inside, grid.boundaries, shape, grid.boundaries)
        values = np.where(inside, values, np.nan)
    jumps = []
    for axis in _periodic_axes(grid):
        taken = _lines_along(axis, shape)
        kept = np.flatnonzero(rows % taken[0].step == 0)
        own = rows[kept], values[(slice(None), *taken[1:])][kept]
        places, parts = map(np.concatenate, zip(*grid.ranks.allgather(own), strict=True))
        sample = parts[np.unique(places, return_index=True)[1]]
        lines = np.moveaxis(sample, axis, 0).reshape(shape[axis], -1)
        field_range = np.fmax.reduce(lines, axis=None) - np.fmin.reduce(lines, axis=None)
        jumps.append(Jump(grid.axes[axis], _jump_of_lines(lines), float(field_range)))
    return _warnings(case, jumps)


def _periodic_axes(grid: Grid) -> list[int]:
    return [axis for axis, layout in enumerate(grid.layouts) if layout.is_periodic]


def _lines_along(axis: int, shape: tuple[int, ...]) -> list[slice]:
    """An index of whole lines along an axis, evenly spread, with about `MOST_SAMPLES` values."""
    stride = math.ceil((math.prod(shape) / MOST_SAMPLES) ** (1 / max(len(shape) - 1, 1)))
    return [slice(None, None, 1 if each == axis else stride) for each in range(len(shape))]


def _jump_of_formula(formula: Formula, grid: Geometry, axis: int, t: float) -> Jump:
    """The largest jump across the wall that the formula does not itself have at that wall."""
    nodes = [
        along[part] for along, part in zip(grid.nodes, _lines_along(axis, grid.shape), strict=True)
    ]
    (low, high), gap = grid.domain[axis], BESIDE_WALL * grid.spacings[axis]
    # The places inside the box serve only to estimate the field's range.
    nodes[axis] = np.r_[low - gap, high + gap, np.linspace(low + gap, high - gap, 17)]
    mesh = dict(zip(grid.axes, np.ix_(*nodes), strict=True))
    values = np.broadcast_to(evaluate(formula, mesh | {"t": t}), tuple(map(len, nodes)))
    before, after, *inside = np.moveaxis(np.where(np.isfinite(values), values, np.nan), axis, 0)
    first, last = inside[0], inside[-1]
    # An interface on the wall is meant if the formula goes on beyond either wall as the periodic
    # field does, as sign(sin(pi*x)) would.
    unmeant = np.minimum(
        abs(last - first),
        np.nan_to_num(np.fmin(abs(before - last), abs(after - first)), nan=np.inf),
    )
    if grid.inside is not None:  # only lines that are in the region at both walls can jump
        lines = np.moveaxis(grid.inside[tuple(_lines_along(axis, grid.shape))], axis, 0)
        unmeant = np.where(lines[0] & lines[-1], unmeant, 0.0)
    field_range = np.fmax.reduce(inside, axis=None) - np.fmin.reduce(inside, axis=None)
    return Jump(grid.axes[axis], float(np.nan_to_num(unmeant).max()), float(field_range))


def _jump_of_lines(lines: Array) -> float:
    """The largest step from the end of a line [place, line] to its start, if such steps stand out.

    It is 0 if the field has similar steps inside the box, as noise has, or a mask whose sharp
    interfaces happen to cross or touch the wall. Steps to a NaN, which is beyond a region, are 0.
    """
    if len(lines) < 4:
        return 0.0
    with np.errstate(over="ignore"):
        across = np.where(np.isnan(step := lines[0] - lines[-1]), 0.0, step)
        inside = np.nansum(np.diff(lines, axis=0) ** 2, axis=1)
        noise = np.median(inside) * (1 + OVER_MEDIAN / math.sqrt(across.size))
        stands_out = (across**2).sum() > max(OVER_LARGEST * inside.max(), noise)
    return float(np.abs(across).max()) if stands_out else 0.0


def _warnings(case: Case, jumps: list[Jump]) -> list[str]:
    """One warning about all the jumps that are large enough to make an interface, if any is."""
    if not (jumps := [jump for jump in jumps if jump.size > 1e-3 * jump.field_range]):
        return []
    ends = wells_of(vars(case)).phases
    scale = ends[1] - ends[0] if ends else max(jump.field_range for jump in jumps)
    if not (jumps := [jump for jump in jumps if jump.size > LEAST_JUMP * scale]):
        return []
    text = (
        f"jumps by {max(jump.size for jump in jumps):.2g} across the periodic wall in "
        f"{' and '.join(jump.axis for jump in jumps)}, so a drop there is cut off, and a single "
        "front gains a second one on the wall; make the start periodic, keep its shapes inside "
        "the box, or set `boundary: no_flux`"
    )
    return [named("wall_jump", text)]
