"""Convergence in time: the L2 distance at t_end to the exact solution, or to the next finer run."""

from collections.abc import Iterator

from nchlib.analyses import published
from nchlib.analyses.analysis import Analysis, Products, Request, final_fields
from nchlib.analyses.lazy_imports import Figure, Results, Table, lines, marks, pd, style
from nchlib.analyses.rates import cauchy_rows, exact_rows, measured_from, refinement
from nchlib.registry import schemes

TABLE = """The error is the L2 distance at the final time to the exact solution, or without one
to the run with the next finer step. The rate is the order observed from the row above."""
FIGURE = """The L2 distance at the final time to the exact solution, or without one to the run with
the next finer step. Grey lines have the slopes of the orders of the schemes."""
PAPER: dict = {"marker": "D", "ls": "", "mfc": "none", "ms": 5.5}


def _needs(request: Request) -> Iterator[str]:
    yield from refinement(request, "steps", "dt")
    if len(set(request.cases)) < len(request.cases):
        yield "has two values of dt that shrink to the same step; sweep `steps` instead"
    yield from published.is_example_1(request)
    if not all(case.steps for case in request.cases):
        yield "needs fixed steps; give every run dt or steps, and no tol, or use `work_precision`"


@Analysis(
    {"convergence": FIGURE},
    {"convergence": TABLE},
    [final_fields, _needs],
    published.BESIDE_PAPER,
    columns=["error", "rate"],
)
def convergence(results: Results, compare: str | None = None) -> Products:
    rows, exact = [], []
    for _, runs in results.groups(results.swept_besides("steps", "dt")):
        runs.sort(key=lambda run: -run.row["dt"])
        sizes = [run.row["dt"] for run in runs]
        exact.append(runs[0].case.exact is not None)
        found = (
            exact_rows(runs, "dt", sizes)
            if exact[-1]
            else cauchy_rows(runs, "dt", sizes, lambda a, b: a.distance(b))
        )
        for run, row in zip(runs, found, strict=False):
            if compare:
                scheme, steps = run.row["scheme"], run.row["steps"]
                row["paper_error"] = published.in_paper(published.PAPER_ERRORS.get(scheme), steps)
                row["paper_rate"] = published.in_paper(published.PAPER_RATES.get(scheme), steps)
                row |= {name: row.pop(name) for name in marks.verdict([run])}  # to the end
            rows.append(row)
    yield "convergence", (table := pd.DataFrame(rows))
    yield "convergence", _draw(results, table, measured_from(exact, "the next finer step"))


def _draw(results: Results, table: Table, meaning: str) -> Figure:
    figure, (axis,) = style.panels(1)
    figure.set_size_inches(4.2, 4)
    families = lines.Lines(table, results.swept_besides("steps", "dt"), results.scheme)
    families.loglog(axis, families.table, "dt", "error")
    if "paper_error" in table:
        for hue, rows in families.table.groupby("hue", observed=True):
            axis.plot(rows["dt"], rows["paper_error"], color=families.palette[hue], **PAPER)
        lines.note(axis, "the paper's Table 3", **PAPER)
    measured = table.assign(scheme=table.get("scheme", results.scheme)).query("error > 0")
    for order, rows in measured.groupby(measured["scheme"].map(lambda name: schemes[name].order)):
        finest = rows.loc[rows["error"].idxmin()]
        span = [finest["dt"], min(4 * finest["dt"], max(rows["dt"].max(), 2 * finest["dt"]))]
        lines.guide(axis, span, finest.filter(like="error").min() / 2.5, order, f"slope {order}")
    axis.set(xlabel=r"time step $\Delta t$", ylabel=meaning)
    return families.finish(figure)
