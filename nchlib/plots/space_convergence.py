"""Errors against the grid spacing."""

from matplotlib.figure import Figure

from nchlib.analysis.results import Data, Results
from nchlib.plots.lines import Styles, guide
from nchlib.plots.style import panels


def draw(results: Results, data: Data) -> dict[str, Figure]:
    table = data["space_convergence"]
    figure, (axis,) = panels(1)
    styles = Styles.of(results, table, results.swept_besides("n"))
    styles.plot(axis, table, "h", "error")
    if len(finest := table[table["h"] == table["h"].min()].query("error > 0")):
        h = table["h"].min()
        guide(axis, [h, 2 * h], finest["error"].max() / 6, 2, "slope 2")
    axis.set(xlabel="grid spacing $h$", ylabel="$L^2$ distance to the next finer grid")
    styles.legend(figure)
    return {"space_convergence": figure}
