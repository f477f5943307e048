"""A row of snapshots for each run, or for each slice of a 3D run."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nchlib.analysis.results import Data, Results, Run
from nchlib.plots import fields
from nchlib.plots.style import ALARM, describe, flag, ramp, wrapped

MOST_TIMES = 6
IMAGE_INCHES = 1.55
LINE_ROW_INCHES = 1.9


def _chosen_times(run: Run) -> list[tuple[int, float]]:
    (times,) = run.read("time")
    picks = np.unique(np.linspace(0, len(times) - 1, MOST_TIMES).round().astype(int))
    return [(int(index), float(times[index])) for index in picks]


def _row_inches(run: Run, view: fields.View) -> float:
    if run.grid.ndim == 1:
        return LINE_ROW_INCHES
    return IMAGE_INCHES * float(np.clip(fields.aspect(run.grid, view), 0.4, 2)) + 0.35


def size_for(runs: list[Run]) -> tuple[float, float]:
    columns = max(4 if run.grid.ndim == 1 else len(_chosen_times(run)) for run in runs)
    height = sum(_row_inches(run, view) for run in runs for view in fields.views(run.grid))
    return IMAGE_INCHES * columns + 1.7, height + 0.45


def fill(figure: Any, runs: list[Run]) -> None:
    rows = [(run, view) for run in runs for view in fields.views(run.grid)]
    columns = max(len(_chosen_times(run)) for run in runs)
    cells = figure.add_gridspec(
        len(rows), columns, height_ratios=[_row_inches(*row) for row in rows]
    )
    limit, image, image_axes = fields.colour_limit(runs), None, []
    for row, (run, view) in enumerate(rows):
        chosen = _chosen_times(run)
        if run.grid.ndim == 1:
            _lines(figure.add_subplot(cells[row, :]), run, view, chosen)
            continue
        for column, (index, time) in enumerate(chosen):
            image_axes.append(axis := figure.add_subplot(cells[row, column]))
            image = fields.show_image(axis, run.grid, view, view.read(run, index), limit)
            steady = run.row["stop_reason"] == "steady" and column == len(chosen) - 1
            flag(axis, f"$t$ = {time:.4g}" + (", steady" if steady else ""), run.status)
            axis.tick_params(labelsize=7)
            # Ticks take most of the drawing time, so those that only repeat others are left out.
            axis.yaxis.set_visible(column == 0)
            axis.xaxis.set_visible(row == len(rows) - 1 or not _alike(rows[row], rows[row + 1]))
            axis.set_xlabel(fields.axis_name(view, 0), labelpad=0)
            if column == 0:
                name = [wrapped(run.labels, 2), view.name, fields.axis_name(view, 1)]
                colour = "black" if run.status == "ok" else ALARM
                axis.set_ylabel("\n".join(filter(None, name)), color=colour, size=8)
    if image is not None:
        shrink = min(0.85, 2 / len(rows))
        figure.colorbar(image, ax=image_axes, label=r"$\phi$", shrink=shrink, aspect=22, pad=0.015)


def _alike(upper: tuple[Run, fields.View], lower: tuple[Run, fields.View]) -> bool:
    return upper[0].grid.domain == lower[0].grid.domain and upper[1].shown[0] == lower[1].shown[0]


def _lines(axis: Any, run: Run, view: fields.View, chosen: list[tuple[int, float]]) -> None:
    for (index, time), colour in zip(chosen, ramp(len(chosen)), strict=True):
        look = {"color": colour, "label": f"$t$ = {time:.4g}"}
        fields.show_line(axis, run.grid, view, view.read(run, index), **look)
    flag(axis, describe(run.labels), run.status)
    axis.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def draw(results: Results, data: Data) -> dict[str, Figure]:
    runs = data["runs"]
    figure = Figure(size_for(runs), layout="constrained")
    fill(figure, runs)
    if len(runs) < len(results.runs):
        unsound = sum(run.status != "ok" for run in results.runs)
        remark = f"; {unsound} of all are suspect or diverged" if unsound else ""
        figure.suptitle(f"{len(runs)} of {len(results.runs)} runs{remark}", size=8, color="0.35")
    return {"snapshots": figure}
