"""Convergence in space: the L2 distance to the exact solution, or to the next finer grid."""

import math
from collections.abc import Iterator

from nchlib.analyses.analysis import Analysis, Products, Request, needs_final_fields
from nchlib.analyses.lazy_imports import Results, Run, lines, pd, style
from nchlib.analyses.rates import cauchy_rows, error_label, exact_rows, needs_refinement
from nchlib.case.keys import starts_from_noise
from nchlib.geometry.interpolation import interpolate

TABLE = """The error is the L2 distance to the exact solution or, if there is none, to the run on
the next finer grid, measured on the coarser of the two. The rate is the order of convergence
observed between this row and the one above."""
FIGURE = """The L2 distance at the final time to the exact solution or, if there is none, to the run
on the next finer grid. A curve that keeps steepening shows spectral accuracy."""


def _needs(request: Request) -> Iterator[str]:
    """Yield a message unless n is swept and every grid starts from the same field."""
    yield from needs_refinement(request, "n")
    if any(map(starts_from_noise, request.cases)):
        yield "needs the same initial field on every grid, so not `random` or `initial_noise`"


def _distance(coarse: Run, fine: Run) -> float:
    """The L2 distance between two final fields on the coarser grid; NaN if either is missing."""
    field, reference = coarse.final_field(), fine.final_field()
    if field is None or reference is None:
        return math.nan
    return coarse.grid.norm(field - interpolate(reference, fine.grid, coarse.grid))


@Analysis(
    {"space_convergence": FIGURE},
    {"space_convergence": TABLE},
    [needs_final_fields, _needs],
    columns=["h", "error", "rate"],
)
def space_convergence(results: Results) -> Products:
    """Yield a table and a figure of the error and its order against the grid spacing."""
    rows: list[dict] = []
    exact = []
    for _, runs in results.groups(keys := results.swept_besides("n")):
        runs.sort(key=lambda run: run.grid.size)
        sizes, case = [max(run.grid.spacings) for run in runs], runs[0].case
        # A manufactured source is built from the discrete operator, so `exact` solves the problem
        # on every grid and would show no error in space.
        exact.append(case.exact is not None and case.source != "manufactured")
        rows += (
            exact_rows(runs, "h", sizes) if exact[-1] else cauchy_rows(runs, "h", sizes, _distance)
        )
    yield "space_convergence", (table := pd.DataFrame(rows))

    figure, (axis,) = style.panels(1)
    families = lines.Lines(table, keys, results.scheme)
    families.loglog(axis, families.table, "h", "error")
    h = table["h"].min()
    if (error := table["error"][table["h"] == h].max()) > 0:
        lines.reference_slope(axis, [h, 2 * h], error / 6, 2, "slope 2")
    axis.set(xlabel="grid spacing $h$", ylabel=error_label(exact, "the next finer grid"))
    yield "space_convergence", families.finish(figure)
