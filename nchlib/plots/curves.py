"""Thin long time series for drawing, and draw the energy over time."""

from typing import Any

import numpy as np
import pandas as pd

from nchlib.grid import Array
from nchlib.plots import marks
from nchlib.plots.lines import IS_SOUND, Lines, legend_entry
from nchlib.plots.style import line_width
from nchlib.results.runs import Run

BUCKETS = 300  # the number of intervals into which a long series is divided
TRUE_ENERGY = "true energy $E$"
# The time axis is logarithmic if half of the energy's change occurs within this fraction of it.
EARLY_SHARE = 0.03
# A logarithmic time axis starts just before the energy has made this fraction of its change.
FIRST_VISIBLE_CHANGE = 2e-3


def thinned_indices(values: Array) -> Array:
    """The indices to draw of a long series: its ends, and the extremes in each of many buckets.

    Keeping the extremes preserves oscillations and spikes. The buckets are spaced both evenly and
    geometrically, to suit linear and logarithmic axes alike.
    """
    if len(values) <= 4 * BUCKETS:
        return np.arange(len(values))
    spaced = [space(1, len(values), BUCKETS) for space in (np.linspace, np.geomspace)]
    edges = np.unique(np.r_[0, np.concatenate(spaced).round().astype(int)])
    buckets = zip(edges, np.split(values, edges[1:-1]), strict=False)
    picks = [start + pick(bucket) for start, bucket in buckets for pick in (np.argmin, np.argmax)]
    return np.unique([0, *picks, len(values) - 1])


def energy_curve(runs: list[Run]) -> pd.DataFrame:
    """A table of one run's true and modified energy, or of several runs' mean and range."""
    first = runs[0]
    if len(runs) == 1:
        t, energy, modified, xi = first.read("t", "energy", "modified_energy", "xi")
        kept = thinned_indices(energy)
        series = {"t": t[kept], "energy": energy[kept], "modified": modified[kept]}
        if (xi == 1).all():  # the scheme has no auxiliary variable
            series["modified"] = np.full(len(kept), np.nan)
        # What a diverged run did before it blew up is worth seeing, even if it is drawn alone.
        is_early = (first.status == "diverged") & (energy[kept] <= energy[0])
        series[IS_SOUND] = is_early | (first.status == "ok")
    else:
        spaced = np.r_[np.linspace(0, 1, BUCKETS), np.geomspace(1e-7, 1, BUCKETS)]
        start = first.read("t")[0][0]
        t = start + (max(run.row["t_final"] for run in runs) - start) * np.unique(spaced)
        each = np.array([run.energy_at(t) for run in runs])
        series = {"t": t, "energy": each.mean(0), "low": each.min(0), "high": each.max(0)}
        series[IS_SOUND] = np.full(len(t), True)
    return pd.DataFrame(first.labels | series | marks.verdict(runs) | {"curve": first.path.stem})


def draw_energy(axis: Any, lines: Lines, rows: pd.DataFrame) -> None:
    """Draw rows made by `energy_curve`, with thin lines for suspect or diverged runs."""
    sound = rows["status"] == "ok"
    lines.draw(axis, rows[sound], "t", "energy", units="curve")
    lines.draw(axis, rows[~sound], "t", "energy", units="curve", lw=line_width(0.7))
    # Fill the bands directly, since seaborn would make a Python call for each of many times.
    if "low" in rows:
        for (hue, _), band in rows.dropna(subset="low").groupby(["hue", "curve"], observed=True):
            shade = {"color": lines.palette[hue], "alpha": 0.22, "lw": 0}
            axis.fill_between("t", "low", "high", data=band, label="", **shade)
            lines.sound_range.add(axis, [band["low"].min(), band["high"].max()], [True, True])
        legend_entry(axis, "range over seeds", "0.85", lw=7)
    if rows["curve"].nunique() == 1 and "modified" in rows and rows["modified"].notna().any():
        draw_modified(axis, rows)
        lines.sound_range.add(axis, rows["modified"], sound)
    marks.mark_points(axis, rows.groupby("curve").tail(1), "t", "energy")
    axis.set(xlabel="time $t$", ylabel="energy")


def draw_modified(axis: Any, rows: pd.DataFrame) -> Any:
    """Draw the modified energy in one run's rows, and return the line."""
    look = {"color": "black", "ls": (0, (2, 2)), "lw": line_width(0.9)}
    return axis.plot(rows["t"], rows["modified"], label=r"modified, $C \ln R$", **look)[0]


def sound_part(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows made by `energy_curve` that should set the axes: the sound ones, if they vary."""
    sound = rows[rows[IS_SOUND]]
    return sound if sound["energy"].nunique() > 1 else rows


def set_log_scales(axis: Any, for_x: bool, for_y: bool) -> None:
    """Make the axes of a drawn panel logarithmic, even if it has no positive value to show."""
    points = np.concatenate([np.empty((0, 2)), *(line.get_xydata() for line in axis.lines)])
    for name, is_log, values in zip("xy", (for_x, for_y), points.T, strict=True):
        if is_log:
            if not (values > 0).any():
                axis.set(**{f"{name}lim": (0.1, 1)})
            axis.set(**{f"{name}scale": "log"})


def choose_scales(
    axis: Any, rows: pd.DataFrame, xscale: str | None = None, yscale: str | None = None
) -> None:
    """Set the scales of both axes, unless they are given, from rows made by `energy_curve`.

    Time is logarithmic if the energy changes early, and the energy is if it varies much.
    """
    end, rows = rows["t"].max(), sound_part(rows)
    change = (rows["energy"] - rows.groupby("curve")["energy"].transform("first")).abs()
    share = change / change.groupby(rows["curve"]).transform("max")
    is_early = rows[share >= 0.5].groupby("curve")["t"].min().max() < EARLY_SHARE * end
    is_early &= rows["t"].min() >= 0
    varies_much = 0 < 8 * rows["energy"].min() < rows["energy"].max()
    for_x = xscale == "log" if xscale else is_early
    set_log_scales(axis, for_x, yscale == "log" if yscale else varies_much)
    if for_x and (start := rows["t"][share >= FIRST_VISIBLE_CHANGE].min()) > 0:
        axis.set_xlim(max(start / 2, 1e-7 * end), 1.3 * end)
