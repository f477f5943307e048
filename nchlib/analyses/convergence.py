"""Convergence in time: the L2 distance at t_end to the exact solution, or to the next finer run."""

from collections.abc import Iterator
from itertools import pairwise

from nchlib.analyses import published
from nchlib.analyses.analysis import Analysis, Products, Request, needs_final_fields
from nchlib.analyses.lazy_imports import Figure, Results, Table, lines, marks, pd, style
from nchlib.analyses.rates import (
    cauchy_rows,
    error_label,
    exact_error,
    exact_rows,
    needs_refinement,
)
from nchlib.registry import schemes

TABLE = """The error is the L2 distance at the final time to the exact solution or, if there is
none, to the run with the next smaller step. The rate is the order of convergence observed between
this row and the one above."""
FIGURE = """The L2 distance at the final time to the exact solution or, if there is none, to the run
with the next smaller step. The slopes of the grey lines are the orders of the schemes."""
# The style of the published points.
PAPER: dict = {"marker": "D", "ls": "", "mfc": "none", "ms": 5.5}


def _needs(request: Request) -> Iterator[str]:
    """Yield a message unless the study sweeps over distinct fixed time steps."""
    yield from needs_refinement(request, "steps", "dt")
    if len(set(request.cases)) < len(request.cases):
        yield "has two values of dt that shrink to the same step; sweep `steps` instead"
    yield from published.needs_example_1(request)
    if not all(case.steps for case in request.cases):
        yield "needs fixed steps; give every run dt or steps, and no tol, or use `work_precision`"


@Analysis(
    {"convergence": FIGURE},
    {"convergence": TABLE},
    [needs_final_fields, _needs],
    published.COMPARE_OPTION,
    columns=["error", "rate"],
)
def convergence(results: Results, compare: str | None = None) -> Products:
    """Yield the errors and rates as a table and a figure; with `compare`, the paper's too."""
    rows, exact = [], []
    for _, runs in results.groups(results.swept_besides("steps", "dt")):
        runs.sort(key=lambda run: -run.row["dt"])
        sizes = [run.row["dt"] for run in runs]
        exact.append(runs[0].case.exact is not None)
        found = (
            exact_rows(runs, "dt", sizes, [*map(exact_error, runs)])
            if exact[-1]
            else cauchy_rows(runs, "dt", sizes, [a.distance(b) for a, b in pairwise(runs)])
        )
        for run, row in zip(runs, found, strict=False):
            if compare:
                scheme, steps = run.row["scheme"], run.row["steps"]
                row["paper_error"] = published.paper_value(
                    published.PAPER_ERRORS.get(scheme), steps
                )
                row["paper_rate"] = published.paper_value(published.PAPER_RATES.get(scheme), steps)
                row |= {name: row.pop(name) for name in marks.verdict([run])}  # move these last
            rows.append(row)
    yield "convergence", (table := pd.DataFrame(rows))
    yield "convergence", _draw(results, table, error_label(exact, "the next finer step"))


def _draw(results: Results, table: Table, meaning: str) -> Figure:
    """Draw the error against dt, with a reference slope per order. `meaning` labels the y axis."""
    figure, (axis,) = style.panels(1)
    figure.set_size_inches(4.2, 4)
    families = lines.Lines(table, results.swept_besides("steps", "dt"), results.scheme)
    families.loglog(axis, families.table, "dt", "error")
    if "paper_error" in table:
        for hue, rows in families.table.groupby("hue", observed=True):
            axis.plot(rows["dt"], rows["paper_error"], color=families.palette[hue], **PAPER)
        lines.legend_entry(axis, "the paper's Table 3", **PAPER)
    measured = table.assign(scheme=table.get("scheme", results.scheme)).query("error > 0")
    for order, rows in measured.groupby(measured["scheme"].map(lambda name: schemes[name].order)):
        finest = rows.loc[rows["error"].idxmin()]
        span = [finest["dt"], min(4 * finest["dt"], max(rows["dt"].max(), 2 * finest["dt"]))]
        lines.reference_slope(
            axis, span, finest.filter(like="error").min() / 2.5, order, f"slope {order}"
        )
    axis.set(xlabel=r"time step $\Delta t$", ylabel=meaning)
    return families.finish(figure)
