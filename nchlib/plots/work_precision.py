"""Error against steps and against CPU time."""

from matplotlib.figure import Figure

from nchlib.analysis.results import Data, Results
from nchlib.plots.lines import Styles
from nchlib.plots.style import panels

ERROR_NAMES = {"field": "$L^2$ error at the final time", "energy": "relative error of the energy"}


def draw(results: Results, data: Data) -> dict[str, Figure]:
    table = data["work_precision"]
    table = table[~table["is_reference"]].eval("attempts = steps_taken + steps_rejected")
    figure, axes = panels(2, sharey=True)
    styles = Styles.of(results, table, [*results.swept_except("steps", "dt", "tol"), "stepping"])
    costs = {"attempts": "steps, rejected ones too", "cpu_seconds": "CPU time (s)"}
    for axis, (cost, name) in zip(axes, costs.items(), strict=True):
        styles.plot(axis, table, cost, f"{data['measure']}_error", order="attempts")
        axis.set_xlabel(name)
    axes[0].set_ylabel(ERROR_NAMES[data["measure"]])
    styles.legend(figure)
    return {"work_precision": figure}
