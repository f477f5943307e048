"""Fields on axes: lines in 1D, images in 2D, and the three mid-plane slices in 3D."""

from typing import Any, NamedTuple

import numpy as np

from nchlib.analysis.results import Run
from nchlib.model.grid import AXES, Array, Grid
from nchlib.plots.style import FIELD_MAP

MOST_PIXELS = 800
MOST_LINE_POINTS = 5000


class View(NamedTuple):
    """What is shown of a run's field: one or two axes, with any other held at its middle."""

    shown: tuple[int, ...]
    where: tuple[Any, ...]
    name: str

    def read(self, run: Run, index: int) -> Array:
        return run.field(index, *self.where)


def views(grid: Grid) -> list[View]:
    most = MOST_LINE_POINTS if grid.ndim == 1 else MOST_PIXELS
    thinned: list[Any] = [slice(None, None, -(-size // most)) for size in grid.shape]
    if grid.ndim < 3:
        return [View(tuple(range(grid.ndim)), tuple(thinned), "")]
    result = []
    for held in (2, 1, 0):
        middle = grid.shape[held] // 2
        where = (*thinned[:held], middle, *thinned[held + 1 :])
        shown = tuple(axis for axis in range(3) if axis != held)
        result.append(View(shown, where, f"${AXES[held]}$ = {grid.nodes[held][middle]:.3g}"))
    return result


def colour_limit(runs: list[Run]) -> float:
    """The largest |phi| of the sound runs, so that one blown-up run does not bleach the rest."""
    sound = [run for run in runs if run.status == "ok"] or runs
    return max(float(np.abs(run.read("phi_min", "phi_max")).max()) for run in sound) or 1.0


def show_image(axis: Any, grid: Grid, view: View, values: Array, limit: float) -> Any:
    """The first shown axis runs to the right, and the second upwards."""
    extent = []
    for shown in view.shown:
        nodes, half = grid.nodes[shown], grid.spacings[shown] / 2
        extent += [nodes[0] - half, nodes[-1] + half]
    axis.grid(False)
    axis.spines[:].set_visible(True)
    axis.locator_params(nbins=3)
    return axis.imshow(
        values.T, FIELD_MAP, vmin=-limit, vmax=limit, origin="lower", extent=extent,
        aspect="equal" if 0.2 < aspect(grid, view) < 3 else "auto",
    )  # fmt: skip


def aspect(grid: Grid, view: View) -> float:
    """Height over width."""
    across, up = view.shown
    return grid.lengths[up] / grid.lengths[across]


def show_line(axis: Any, grid: Grid, view: View, values: Array, **look: Any) -> Any:
    axis.set(xlabel="$x$", ylabel=r"$\phi$")
    return axis.plot(grid.nodes[0][view.where[0]], values, **look)[0]


def axis_name(view: View, position: int) -> str:
    return f"${AXES[view.shown[position]]}$"
