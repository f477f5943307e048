"""Convergence in space: the L2 distance to the exact solution, or to the next finer grid.

An error in space shows only where the error in time is well below it. If that is not known of a
run, the analysis solves its problem again with ever shorter steps.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

from nchlib.analyses.analysis import Analysis, Products, Request, needs_final_fields
from nchlib.analyses.lazy_imports import Results, Run, lines, pd, runfile, style
from nchlib.analyses.rates import (
    cauchy_rows,
    error_label,
    exact_error,
    exact_rows,
    needs_refinement,
)
from nchlib.analyses.reference_runs import References, reference_cases
from nchlib.case.case import Case
from nchlib.case.keys import starts_from_noise
from nchlib.geometry.interpolation import interpolate

TABLE = """The error is the L2 distance to the exact solution or, if there is none, to the run on
the next finer grid, measured on the coarser of the two. The rate is the order of convergence
observed between this row and the one above. A row is empty if the error in time hides its error."""
FIGURE = """The L2 distance at the final time to the exact solution or, if there is none, to the run
on the next finer grid. A curve that keeps steepening shows spectral accuracy."""
SHARE_OF_TIME = 0.1  # the error in time may be at most this fraction of an error that is shown
# A reference run is taken to be this many times closer to the solution than to the one before it.
GAIN_OF_A_REFERENCE = 3


def _needs(request: Request) -> Iterator[str]:
    """Yield a message unless n is swept and every grid starts from the same field."""
    yield from needs_refinement(request, "n")
    if any(starts_from_noise(case) and not case.random_cells for case in request.cases):
        yield "needs the same random start on every grid; set `random_cells` to the smallest n"


def _has_exact_solution(case: Case) -> bool:
    """Whether the errors are distances to `exact`.

    A manufactured source is built from the discrete operator, so `exact` then solves the problem on
    every grid, and would show no error in space.
    """
    return case.exact is not None and case.source != "manufactured"


def _own_runs(case: Case) -> list[Case]:
    """The runs that the analysis may solve. Between runs of the same steps it needs none."""
    return [] if case.steps and not _has_exact_solution(case) else reference_cases(case)


class _OnOneGrid:
    """The run that stands for one grid, and `limit`, the L2 norm of its error in time."""

    def __init__(self, run: Run, references: References) -> None:
        self.run, self.limit = run, math.inf
        self._asked = run
        tol = runfile.read_attributes(run.path).get("step_tolerance", math.inf)
        self._better = references.of(run, below=tol / GAIN_OF_A_REFERENCE)
        with runfile.open_run(run.path) as file:
            if "time_error" in file.variables and run.case.accuracy_of == "field":
                self.limit = float(file["time_error"][-1]) * run.grid.spread(run.field(-1))

    def improve(self, wanted: float) -> bool:
        """Take one step toward a `limit` of `wanted`. Return False if that is met or impossible."""
        if self.limit <= wanted or not (better := next(self._better, None)):
            return False
        if math.isnan(distance := self.run.distance(better)):  # one of them diverged
            return False
        if distance > wanted:  # otherwise the better run has only confirmed the present one
            distance /= 1 if self.run is self._asked else GAIN_OF_A_REFERENCE
            self.run = replace(self._asked, path=better.path)
        self.limit = distance
        return True


def _rows(runs: list[Run], references: References) -> list[dict]:
    """The table's rows for these runs, which go from the coarsest grid to the finest."""
    sizes, is_exact = [max(run.grid.spacings) for run in runs], _has_exact_solution(runs[0].case)
    steps = {run.case.steps for run in runs}
    if not is_exact and len(steps) == 1 and None not in steps:
        # Runs that take the same steps have the same error in time, which cancels between them.
        errors = [_distance(*pair) for pair in itertools.pairwise(runs)]
        return [
            {**row, "note": row.get("note", "")} for row in cauchy_rows(runs, "h", sizes, errors)
        ]
    grids = [_OnOneGrid(run, references) for run in runs]
    involved = [[each] for each in grids] if is_exact else [*map(list, itertools.pairwise(grids))]
    measure = exact_error if is_exact else _distance
    is_improving = True
    while is_improving:
        errors = [measure(*[each.run for each in some]) for some in involved]
        is_improving = any(
            each.improve(SHARE_OF_TIME * error / len(some))
            for some, error in zip(involved, errors, strict=True)
            for each in some
        )
    limits = [sum(each.limit for each in some) for some in involved]
    notes = [
        f"under {error + limit:.1e}, and hidden by an error in time of about {limit:.1e}"
        if limit > SHARE_OF_TIME * error
        else ""
        for error, limit in zip(errors, limits, strict=True)
    ]
    shown = [math.nan if note else error for note, error in zip(notes, errors, strict=True)]
    rows = (exact_rows if is_exact else cauchy_rows)(runs, "h", sizes, shown)
    # A user's parameter that is named `note` keeps the column.
    return [{**row, "note": row.get("note", note)} for row, note in zip(rows, notes, strict=True)]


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
    own_runs=_own_runs,
    columns=["h", "error", "rate"],
)
def space_convergence(results: Results) -> Products:
    """Yield a table and a figure of the error and its order against the grid spacing."""
    rows: list[dict] = []
    exact, references = [], References(results.own_path("references") / "grids")
    for _, runs in results.groups(keys := results.swept_besides("n")):
        runs.sort(key=lambda run: run.grid.size)
        exact.append(_has_exact_solution(runs[0].case))
        rows += _rows(runs, references)
    references.delete_unused()
    yield "space_convergence", (table := pd.DataFrame(rows))

    figure, (axis,) = style.panels(1)
    families = lines.Lines(table, keys, results.scheme)
    families.loglog(axis, families.table, "h", "error")
    h = table["h"][table["error"].notna()].min()
    if (error := table["error"][table["h"] == h].max()) > 0:
        lines.reference_slope(axis, [h, 2 * h], error / 6, 2, "slope 2")
    if any("hidden" in str(note) for note in table["note"]):
        lines.legend_entry(axis, "left out: errors that are\nhidden by the error in time", ls="")
    axis.set(xlabel="grid spacing $h$", ylabel=error_label(exact, "the next finer grid"))
    yield "space_convergence", families.finish(figure)
