"""A panel for each run, with its true energy, its modified energy and its verdict."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from nchlib.analysis.results import Data, Results
from nchlib.plots.energy import MODIFIED
from nchlib.plots.lines import common_scheme
from nchlib.plots.style import SCHEME_COLOURS, flag, panels, wrapped


def draw(results: Results, data: Data) -> dict[str, Figure]:
    curves = data["curves"]
    figure, axes = panels(len(curves), columns=2 if len(curves) == 4 else 3, legend=False)
    figure.set_figheight(0.85 * figure.get_figheight() + 0.3)
    for axis, curve in zip(axes, curves, strict=True):
        colour = SCHEME_COLOURS[str(curve.labels.get("scheme") or common_scheme(results))]
        axis.plot(curve.t, curve.energy, color=colour, lw=1.3)
        axis.plot(curve.t, curve.modified, **MODIFIED)
        low, high = curve.energy.min(), curve.energy.max()
        if 0 < 30 * low < high:
            axis.set_yscale("log")
            axis.set_ylim(low / 2, 2 * high)
        elif high > low:  # the modified energy may fall without bound
            axis.set_ylim(np.array([low, high]) + (high - low) * np.array([-0.25, 0.08]))
        flag(axis, wrapped(curve.labels), curve.status)
        axis.set(xlabel="time $t$", ylabel="energy")
    handles = [Line2D([], [], color="0.5", lw=1.3), Line2D([], [], **MODIFIED)]
    names = ["true energy $E$", r"modified energy $C \ln R$"]
    figure.legend(handles, names, loc="outside lower center", ncols=2)
    if len(curves) < len(results.runs):
        figure.suptitle(f"{len(curves)} of {len(results.runs)} runs, the unsound ones first")
    return {"stability": figure}
