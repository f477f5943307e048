"""The distance to the local equation against the kernel's width."""

from matplotlib.figure import Figure

from nchlib.analysis.results import Data, Results
from nchlib.plots.lines import Styles, guide
from nchlib.plots.style import panels


def draw(results: Results, data: Data) -> dict[str, Figure]:
    table = data["local_limit"]
    figure, (axis,) = panels(1)
    styles = Styles.of(results, table, data["keys"])
    styles.plot(axis, table, "delta", "distance")
    if len(measured := table.query("distance > 0")):
        nearest = measured.loc[measured["distance"].idxmin()]
        span = [nearest["delta"], measured["delta"].max()]
        guide(axis, span, nearest["distance"] / 3, 2, r"$\delta^2$")
    axis.set(xlabel=r"kernel width $\delta$", ylabel="$L^2$ distance to the local equation")
    styles.legend(figure)
    return {"local_limit": figure}
