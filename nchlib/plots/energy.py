"""Energy curves: the true energy, the modified one, and the spread over seeds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nchlib.analysis.energy import Curve
from nchlib.analysis.results import Data, Results
from nchlib.plots.lines import Styles, common_scheme, plain_ticks
from nchlib.plots.style import describe, panels

MOST_PANELS = 6
MODIFIED: dict[str, Any] = {"color": "black", "ls": (0, (2, 2)), "lw": 0.9}
# Time goes on a logarithmic axis if half of the energy's change is over by this share of it.
EARLY_SHARE = 0.03
FIRST_VISIBLE_CHANGE = 2e-3


def draw_curves(axis: Any, curves: Sequence[Curve], styles: Styles) -> None:
    for curve in curves:
        look = styles.look(curve.labels, markers=False)
        axis.plot(curve.t, curve.energy, **look, lw=1.5 if curve.status == "ok" else 0.7)
        if curve.band is not None:
            axis.fill_between(curve.t, *curve.band, color=look["color"], alpha=0.22, lw=0)
            styles.notes["range over seeds"] = {"color": "0.85", "lw": 7}
        if curve.status != "ok":
            styles.cross(axis, curve.t[-1], curve.energy[-1])
    if len(curves) == 1 and curves[0].modified is not None:
        axis.plot(curves[0].t, curves[0].modified, **MODIFIED)
        styles.notes |= {"true energy $E$": look | {"lw": 1.5}, r"modified, $C \ln R$": MODIFIED}
    axis.set(xlabel="time $t$", ylabel="energy")


def _time_of_change(curve: Curve, share: float) -> float:
    change = np.abs(curve.energy - curve.energy[0])
    return float(curve.t[np.argmax(change >= share * change.max())])


def choose_scales(axis: Any, curves: Sequence[Curve]) -> None:
    end = max(curve.t[-1] for curve in curves)
    moving = [curve for curve in curves if np.ptp(curve.energy) > 0]
    if moving and max(_time_of_change(curve, 0.5) for curve in moving) < EARLY_SHARE * end:
        start = min(_time_of_change(curve, FIRST_VISIBLE_CHANGE) for curve in moving)
        axis.set(xscale="log", xlim=(max(start / 2, 1e-7 * end), 1.3 * end))
    low, high = min(c.energy.min() for c in curves), max(c.energy.max() for c in curves)
    if 0 < 8 * low < high:
        axis.set_yscale("log")
    plain_ticks(axis)


def _panel_keys(results: Results) -> list[str]:
    """With two axes or more besides the seed, a short one of them gives the panels."""
    axes = [axis for axis in results.plan.axes if axis.name != "seed" and len(axis.labels) > 1]
    fitting = [
        a for a in axes if len(a.labels) <= MOST_PANELS and not a.keys.keys() & {"scheme", "seed"}
    ]
    return list(min(fitting, key=lambda a: len(a.labels)).keys) if len(axes) > 1 and fitting else []


def draw(results: Results, data: Data) -> dict[str, Figure]:
    curves, keys = data["curves"], _panel_keys(results)
    shelves: dict[str, list[Curve]] = {}
    for curve in curves:
        shelves.setdefault(describe({key: curve.labels[key] for key in keys}), []).append(curve)
    figure, axes = panels(len(shelves), sharey=True)
    others = results.swept_except("seed", *keys)
    styles = Styles([curve.labels for curve in curves], others, common_scheme(results))
    for axis, (title, shelf) in zip(axes, shelves.items(), strict=True):
        draw_curves(axis, shelf, styles)
        choose_scales(axis, curves)
        axis.set_title(title)
    styles.legend(figure, markers=False)
    return {"energy": figure}
