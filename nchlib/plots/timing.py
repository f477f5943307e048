"""CPU time against the number of steps, and against the size of the grid."""

from matplotlib.figure import Figure

from nchlib.analysis.results import Data, Results
from nchlib.plots.lines import Styles
from nchlib.plots.style import panels

STEP_KEYS = ("steps", "dt", "tol")


def draw(results: Results, data: Data) -> dict[str, Figure]:
    table = data["timing"]
    by_grid = "n" in results.plan.swept and table["nodes"].nunique() > 1
    step_keys = [key for key in STEP_KEYS if key in results.plan.swept]
    views = []
    if step_keys or not by_grid:
        n = table.loc[table["nodes"].idxmax(), "n"] if by_grid else None
        views.append(
            ("steps_taken", table[table["n"] == n] if by_grid else table, "steps", f"$n$ = {n}")
        )
    if by_grid:
        longest = table.groupby("n")["steps_taken"].transform("max")
        rows = table[table["steps_taken"] == longest] if step_keys else table
        views.append(("nodes", rows, "nodes of the grid", "the longest runs"))
    figure, axes = panels(len(views))
    styles = Styles.of(results, table, results.swept_except("n", *STEP_KEYS))
    for axis, (x, rows, name, title) in zip(axes, views, strict=True):
        styles.plot(axis, rows, x, "cpu_seconds")
        axis.set(xlabel=name, ylabel="CPU time (s)", title=title if len(views) > 1 else "")
    styles.legend(figure)
    return {"timing": figure}
