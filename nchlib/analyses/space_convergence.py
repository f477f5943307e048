"""Convergence in space: the L2 distance at t_end to the next finer grid, on the coarser's nodes."""

import math
from collections.abc import Iterator

import numpy as np

from nchlib.analyses.analysis import Analysis, Products, Request, final_fields
from nchlib.analyses.deferred import Results, Run, lines, pd, scipy, style
from nchlib.analyses.rates import cauchy_rows, refinement
from nchlib.model.grid import Array, Grid

TABLE = """The error is the L2 distance to the next finer grid, taken on the coarser one, and the
rate is the order observed from the row above."""
FIGURE = """The L2 distance at the final time to the run on the next finer grid. A curve that keeps
steepening shows spectral accuracy."""


def _needs(request: Request) -> Iterator[str]:
    yield from refinement(request, "n")
    if any(case.initial == "random" for case in request.cases):
        yield "needs the same initial field on every grid, so not `random`"


def interpolate(field: Array, source: Grid, target: Grid) -> Array:
    """By the grid's own Fourier or cosine series; on `truncated`, by quintic splines."""
    for axis, (nodes, wanted) in enumerate(zip(source.nodes, target.nodes, strict=True)):
        n = len(nodes)
        angle = np.pi * (wanted[:, None] - source.domain[axis][0]) / source.lengths[axis]
        rows = np.moveaxis(field, axis, 0)
        if source.boundary == "periodic":
            waves = np.exp(2j * angle * scipy.fft.fftfreq(n, 1 / n))
            rows = np.tensordot(waves, scipy.fft.fft(rows, axis=0) / n, 1).real
        elif source.boundary == "no_flux":
            waves = np.cos(angle * np.arange(n)) * np.where(np.arange(n), 1, 0.5)
            rows = np.tensordot(waves, scipy.fft.dct(rows, axis=0) / n, 1)
        else:
            rows = scipy.interpolate.make_interp_spline(nodes, rows, k=min(5, n - 1))(wanted)
        field = np.moveaxis(rows, 0, axis)
    return field


def _distance(coarse: Run, fine: Run) -> float:
    field, reference = coarse.final_field(), fine.final_field()
    if field is None or reference is None:
        return math.nan
    return coarse.grid.norm(field - interpolate(reference, fine.grid, coarse.grid))


@Analysis({"space_convergence": FIGURE}, {"space_convergence": TABLE}, [final_fields, _needs])
def space_convergence(results: Results) -> Products:
    rows: list[dict] = []
    for _, runs in results.groups(keys := results.swept_besides("n")):
        runs.sort(key=lambda run: run.grid.size)
        rows += cauchy_rows(runs, "h", [max(run.grid.spacings) for run in runs], _distance)
    yield "space_convergence", (table := pd.DataFrame(rows))

    figure, (axis,) = style.panels(1)
    families = lines.Lines(table, keys, results.scheme)
    families.loglog(axis, families.table, "h", "error")
    h = table["h"].min()
    if (error := table["error"][table["h"] == h].max()) > 0:
        lines.guide(axis, [h, 2 * h], error / 6, 2, "slope 2")
    axis.set(xlabel="grid spacing $h$", ylabel="$L^2$ distance to the next finer grid")
    yield "space_convergence", families.finish(figure)
