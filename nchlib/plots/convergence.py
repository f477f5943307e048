"""Errors against the time step, with reference slopes."""

from matplotlib.figure import Figure

from nchlib.analysis.results import Data, Results
from nchlib.case import registry
from nchlib.plots.lines import Styles, common_scheme, guide
from nchlib.plots.style import panels


def draw(results: Results, data: Data) -> dict[str, Figure]:
    table = data["convergence"]
    figure, (axis,) = panels(1)
    figure.set_size_inches(5.6, 4)
    styles = Styles.of(results, table, results.swept_besides("steps", "dt"))
    styles.plot(axis, table, "dt", "error")
    if "paper_error" in table:
        hollow = {"marker": "D", "ls": "", "mfc": "none", "ms": 5.5}
        for labels, rows in styles.families(table):
            axis.plot(rows["dt"], rows["paper_error"], **styles.look(labels) | hollow)
        styles.notes["the paper's Table 3"] = hollow | {"color": "0.2"}

    schemes = table["scheme"] if "scheme" in table else common_scheme(results)
    measured = table.assign(order=schemes).query("error > 0")
    for order, rows in measured.groupby(
        measured["order"].map(lambda name: registry.schemes[name].order)
    ):
        finest = rows.loc[rows["error"].idxmin()]
        span = [finest["dt"], min(4 * finest["dt"], max(rows["dt"].max(), 2 * finest["dt"]))]
        guide(axis, span, finest["error"] / 2.5, order, f"slope {order}")
    axis.set(xlabel=r"time step $\Delta t$", ylabel="$L^2$ distance to the next finer step")
    styles.legend(figure)
    return {"convergence": figure}
