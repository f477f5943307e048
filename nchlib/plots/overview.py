"""One run at a glance: its snapshots, its energy and its steps."""

import textwrap
from pathlib import Path

from matplotlib.figure import Figure

from nchlib.analysis.curves import outline
from nchlib.analysis.energy import single_curve
from nchlib.analysis.results import Run
from nchlib.plots import energy, snapshots
from nchlib.plots.lines import Styles
from nchlib.plots.style import ALARM, house_style, require_suffix, save

CURVES_INCHES = 2.5


def plot_run(path: Path, output: Path) -> Path:
    run = Run.alone(path)
    require_suffix(output, ".png", ".pdf", ".svg")
    with house_style():
        width, height = snapshots.size_for([run])
        figure = Figure((max(width, 7.5), height + CURVES_INCHES), layout="constrained")
        above, below = figure.subfigures(
            2, squeeze=False, height_ratios=[height, CURVES_INCHES]
        ).flat
        snapshots.fill(above, [run])

        left, right = below.subplots(1, 2, sharex=True)
        curves, styles = [single_curve(run, {})], Styles([{}], [], run.case.scheme)
        energy.draw_curves(left, curves, styles)
        energy.choose_scales(left, curves)
        name, label = (
            ("step_size", r"time step $\Delta t$") if run.case.tol else ("xi", r"$\xi - 1$")
        )
        t, values = (series[1:] for series in run.read("t", name))
        kept = outline(values)
        right.plot(t[kept], values[kept] - (name == "xi"), **styles.look({}, markers=False))
        right.set(xlabel="time $t$", ylabel=label, yscale="log" if run.case.tol else "linear")
        styles.legend(below, markers=False)
        if run.status != "ok":
            reason = textwrap.fill(f"{run.status}: {run.row['status_reason']}", 120)
            figure.suptitle(reason, color=ALARM, size=8)
        save(figure, output)
    return output
