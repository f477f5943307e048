"""Draw the domains of a study's runs, their measures over time, and their sizes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nchlib.plots import fields, lines, marks, style
from nchlib.results.runs import Results, Run

Tables = Mapping[Path, pd.DataFrame]  # a table for each run, by its path

MOST_PICTURES, MOST_PANELS, MOST_RUNS_DRAWN = 4, 9, 60
MOST_TIMES = 5  # the snapshots of a run whose domains are listed and drawn by size
MOST_MARKED_TIMES = 25  # a curve with more snapshots than this has no markers
LONGEST_TITLE = 28  # the letters that fit above one of four pictures
COLOURS = style.PALETTE[:-1]  # of the domains, in turn; the last of the palette is black
LABELS = {
    "fraction": "volume fraction",
    "count": "number of domains",
    "euler": "Euler number",
    "mean_radius": "mean radius",
    "interface": "interface",
    "percolates": "percolates",
}
INTERFACES = {1: "points", 2: "length", 3: "area"}  # what `interface` is in each dimension


def spread(items: Sequence[Any], most: int) -> list[Any]:
    """Up to `most` of the items, picked evenly from the first to the last."""
    return [items[round(i)] for i in np.linspace(0, len(items) - 1, min(most, len(items)))]


class Picture(NamedTuple):
    """The domains of one snapshot, as an image of their numbers.

    It has 0 for the lower phase, and -1 beyond a region.
    """

    run: Run
    time: float
    numbers: Any

    @classmethod
    def of(cls, run: Run, time: float, numbers: Any) -> "Picture":
        """Make it from the domain of each node. Of a 3D box, it shows the topmost domains."""
        numbers = run.grid.restricted(numbers, -1)
        if numbers.ndim == 3:
            depth = np.sign(numbers[..., ::-1]).argmax(axis=2, keepdims=True)
            numbers = np.take_along_axis(numbers[..., ::-1], depth, axis=2)
        numbers = numbers.reshape(len(numbers), -1)
        thinned = tuple(slice(None, None, -(-n // fields.MOST_PIXELS)) for n in numbers.shape)
        return cls(run, float(time), numbers[thinned].copy())

    def draw(self, axis: Any, keys: list[str]) -> None:
        """Draw it, with the run's values of `keys` as its title."""
        grid, colours = self.run.grid, (self.numbers.T - 1) % len(COLOURS)
        colours[self.numbers.T < 0] = -1
        is_square = grid.ndim > 1 and 0.2 < grid.lengths[1] / grid.lengths[0] < 3
        # The image fills the box, up to half a cell off, so that domains reach the walls.
        axis.imshow(
            np.ma.masked_where(self.numbers.T == 0, colours),
            ListedColormap(COLOURS).with_extremes(under=fields.BEYOND[0]),
            vmin=0, vmax=len(COLOURS), origin="lower", interpolation="nearest",
            extent=np.ravel([*grid.domain, (0, 1)][:2]), aspect="equal" if is_square else "auto",
        )  # fmt: skip
        axis.grid(False)
        axis.spines[:].set_visible(True)
        axis.locator_params(nbins=3)
        axis.set(xlabel="$x$", ylabel="$y$")
        axis.yaxis.set_visible(grid.ndim > 1)
        when = style.describe({"time": self.time}) + ", from above" * (grid.ndim == 3)
        title = "\n".join(filter(None, [_title(self.run, keys), when]))
        marks.set_title(axis, title, marks.verdict([self.run]))


def _title(run: Run, keys: list[str]) -> str:
    """A run's values of `keys`, in lines that fit above a small picture."""
    lines = [style.describe({key: run.labels[key]}) for key in keys]
    return "\n".join(
        line.replace(" = ", " =\n") if len(line) > LONGEST_TITLE else line for line in lines if line
    )


def over_time(
    results: Results, keys: list[str], measured: Tables, pictures: Sequence[Picture]
) -> Figure:
    """Draw the pictures in a row, and below them each measure against time, run by run."""
    runs = spread(results.runs, MOST_RUNS_DRAWN)
    # The underscore keeps the measures apart from swept parameters of the same names.
    tables = [
        measured[run.path].drop(columns="note").astype(float).add_prefix("_")
        .assign(**{key: run.labels[key] for key in keys}, **marks.verdict([run]), run=run.path.name)
        for run in runs
    ]  # fmt: skip
    families = lines.Lines(pd.concat(tables), keys, results.scheme)
    table, heights = families.table, [2.4] * bool(pictures) + [4.0]
    figure = Figure(style.inches(7.5, sum(heights)), layout="constrained")
    rows = figure.add_gridspec(len(heights), height_ratios=heights)
    if pictures:
        top = rows[0].subgridspec(1, len(pictures)).subplots(squeeze=False)
        for axis, picture in zip(top.flat, pictures, strict=True):
            picture.draw(axis, keys)
    is_sparse = max(map(len, tables)) <= MOST_MARKED_TIMES
    look = {"markers": families.markers, "ms": style.marker_size(3.5)} if is_sparse else {}
    kinds = " or ".join(INTERFACES[ndim] for ndim in sorted({run.grid.ndim for run in runs}))
    axes = rows[-1].subgridspec(2, 3).subplots(squeeze=False)
    for axis, (name, label) in zip(axes.flat, LABELS.items(), strict=True):
        axis.sharex(axes[0, 0])
        families.draw(axis, table, "_time", f"_{name}", units="run", **look)
        marks.mark_points(axis, table.drop_duplicates("run", keep="last"), "_time", f"_{name}")
        axis.set(xlabel="time $t$", ylabel=f"{label} ({kinds})" if name == "interface" else label)
        axis.locator_params("x", nbins=4)
        _scale(axis, name, table[f"_{name}"])
    if len(runs) < len(results.runs):
        remark = marks.unsound_remark(run.status for run in results.runs)
        style.remark(figure, f"{len(runs)} of {len(results.runs)} runs{remark}")
    elif 1 < len(pictures) < len(runs):
        style.remark(figure, f"pictures of {len(pictures)} of the {len(runs)} runs")
    return families.finish(figure)


def _scale(axis: Any, name: str, values: pd.Series) -> None:
    """Choose the vertical scale of a measure. A random start may have thousands of domains."""
    if name == "percolates":
        axis.set(ylim=(-0.2, 1.2), yticks=[0, 1], yticklabels=["no", "yes"])
    elif name not in ("count", "euler"):
        axis.set_ylim(0, 1.08 * values.max() if values.max() > 0 else 1)
    elif values.abs().max() > 30 * max(values.abs().min(), 1):
        axis.set_yscale("symlog", linthresh=1, linscale=0.5)
        axis.yaxis.set_major_formatter("{x:g}")
    else:
        axis.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))


def distributions(settings: Sequence[Sequence[Run]], keys: list[str], sizes: Tables) -> Figure:
    """Draw the cumulative distribution of the radii at a few times, in a panel for each setting."""
    drawn = spread(settings, MOST_PANELS)
    figure, axes = style.panels(len(drawn), columns=2 if len(drawn) == 4 else 3)
    for axis, runs in zip(axes, drawn, strict=True):
        table = pd.concat([sizes[run.path] for run in runs])
        by_time = spread([*table[~table["percolates"]].groupby("time")], MOST_TIMES)
        colours = style.ordered_colours(len(by_time)) if len(by_time) > 1 else style.colours()
        for (time, rows), colour in zip(by_time, colours, strict=False):
            label = f"{style.describe({'time': float(time)})} ({len(rows)})"
            axis.ecdf(rows["radius"], color=colour, label=label)
        if by_time:
            axis.legend(title="time (domains)", title_fontsize=style.font_size(8), loc="best")
        else:
            axis.text(0.5, 0.5, "no separate domains", ha="center", transform=axis.transAxes)
        axis.set(xlabel="radius $R$", ylabel="share of domains up to $R$", ylim=(0, 1.03))
        axis.set_xlim(0, 1.05 * axis.get_xlim()[1] if by_time else 1)
        marks.set_title(axis, _title(runs[0], keys), marks.verdict(runs))
    if len(drawn) < len(settings):
        remark = marks.unsound_remark(run.status for runs in settings for run in runs)
        style.remark(figure, f"{len(drawn)} of {len(settings)} settings{remark}")
    return figure
