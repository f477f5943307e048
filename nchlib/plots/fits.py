"""Draw measured data beside the run that was fitted to them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from nchlib.grid import Array
from nchlib.plots import curves, fields, marks, style
from nchlib.results.runs import Run

MOST_RUNS = 4  # the number of fits that the figure has room for
MOST_SERIES = 3  # likewise, of the series of each


class Fit(NamedTuple):
    """A fit to draw. The three mappings have an array for each series, or for `phi`."""

    labels: Mapping[str, Any]  # the swept values
    best: Run
    rows: Sequence[Mapping[str, Any]]  # each key with its value and standard error
    verdict: marks.Verdict
    times: Mapping[str, Array]
    measured: Mapping[str, Array]
    predicted: Mapping[str, Array]


def draw(fits: Sequence[Fit], count: int) -> Figure:
    """Draw each fit in a row of panels. `count` is the number of fits in the study."""
    columns: float = max(min(len(fit.times), MOST_SERIES) for fit in fits)
    if has_images := "phi" in fits[0].times and fits[0].best.grid.ndim > 1:
        columns = 2.3
    width, height = style.panels(1)[0].get_size_inches()
    figure = Figure((1.15 * width * columns, 1.25 * height * len(fits)), layout="constrained")
    for fit, part in zip(fits, figure.subfigures(len(fits), squeeze=False).flat, strict=True):
        title = "\n".join(filter(None, [style.describe(fit.labels), _values(fit.rows)]))
        title = marks.with_mark(title, fit.verdict)
        part.suptitle(title, size="medium", color=marks.text_colour(fit.verdict))
        (_draw_images if has_images else _draw_curves)(part, fit)
    if count > len(fits):
        figure.suptitle(f"{len(fits)} of {count} fits", size="small", color="0.35")
    return figure


def _values(rows: Sequence[Mapping[str, Any]]) -> str:
    """The fitted values, each rounded to the second digit of its error."""
    parts = []
    for row in rows:
        value, error = row["value"], np.fmax(row["standard_error"], row["numerical_error"])
        shown = f"{value:.4g}"
        if value and error > 0:
            digits = 2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
            shown = f"{value:#.{min(max(digits, 1), 10)}g}".rstrip(".") + rf" $\pm$ {error:.2g}"
        parts.append(f"{style.SYMBOLS.get(row['key'], row['key'])} = {shown}")
    return "\n".join(", ".join(parts[first : first + 2]) for first in range(0, len(parts), 2))


def _draw_curves(part: Any, fit: Fit) -> None:
    """Draw each series over time, or the last 1D field, above its difference from the fit."""
    names = list(fit.times)[:MOST_SERIES]
    axes = part.subplots(2, len(names), sharex="col", height_ratios=[3, 1], squeeze=False)
    for name, (above, below) in zip(names, axes.T, strict=True):
        data, ours, places = fit.measured[name], fit.predicted[name], fit.times[name]
        if name == "phi":
            label, data, ours = rf"$\phi$ at $t$ = {places[-1]:.4g}", data[-1], ours[-1]
            places = fit.best.grid.nodes[0]
            line = places, ours
        else:
            label, (t, series) = style.plain_text(name), fit.best.read("t", name)
            kept = curves.thinned_indices(series)
            line = t[kept], series[kept]
        points = {"color": "black", "ls": "", "marker": "o", "mfc": "none"}
        above.plot(places, data, label="data", **points)
        above.plot(*line, color=style.PALETTE[0], label="fit")
        below.axhline(0, color=style.PALETTE[0])
        below.plot(places, data - ours, **points)
        above.set(ylabel=label)
        below.set(xlabel="$x$" if name == "phi" else "time $t$", ylabel="data $-$ fit")
    axes[0, 0].legend()


def _draw_images(part: Any, fit: Fit) -> None:
    """Draw the last snapshot of the data, of the fit and of their difference; in 3D, one plane."""
    view, limits = fields.views(fit.best.grid)[0], fields.colour_limits([fit.best])
    data, ours = (each["phi"][-1][view.where] for each in (fit.measured, fit.predicted))
    reach = float(np.abs(data - ours).max()) or 1.0
    when = ", ".join(filter(None, [f"$t$ = {fit.times['phi'][-1]:.4g}", view.name]))
    panels = {f"data, {when}": data, "fit": ours, "data $-$ fit": data - ours}
    for axis, (title, values) in zip(part.subplots(1, 3), panels.items(), strict=True):
        is_field = values is data or values is ours
        image = fields.show_image(axis, fit.best, view, -1, limits if is_field else (-reach, reach))
        image.set_data(values.T)
        axis.set_title(title)
        part.colorbar(image, ax=axis, location="bottom", shrink=0.8)
