"""Series over time, cut down to what a figure can show, and the energy drawn from them."""

from typing import Any

import numpy as np
import pandas as pd

from nchlib.grid import Array
from nchlib.plots import marks
from nchlib.plots.lines import Lines, note
from nchlib.results.runs import Run

BUCKETS = 300
TRUE_ENERGY = "true energy $E$"
MODIFIED = {"color": "black", "ls": (0, (2, 2)), "lw": 0.9, "label": r"modified, $C \ln R$"}
# Time goes on a logarithmic axis if half of the energy's change is over by this share of it.
EARLY_SHARE = 0.03
FIRST_VISIBLE_CHANGE = 2e-3


def outline(values: Array) -> Array:
    """The indices of each bucket's extremes, so that oscillations and spikes survive.

    Buckets are spaced both evenly and geometrically, to suit linear and logarithmic axes alike.
    """
    if len(values) <= 4 * BUCKETS:
        return np.arange(len(values))
    spaced = [space(1, len(values), BUCKETS) for space in (np.linspace, np.geomspace)]
    edges = np.unique(np.r_[0, np.concatenate(spaced).round().astype(int)])
    buckets = zip(edges, np.split(values, edges[1:-1]), strict=False)
    picks = [start + pick(bucket) for start, bucket in buckets for pick in (np.argmin, np.argmax)]
    return np.unique([0, *picks, len(values) - 1])


def energy_curve(runs: list[Run]) -> pd.DataFrame:
    """Both energies of one run, or the mean and the range of several sound ones."""
    first = runs[0]
    if len(runs) == 1:
        t, energy, modified, xi = first.read("t", "energy", "modified_energy", "xi")
        kept = outline(energy)
        series = {"t": t[kept], "energy": energy[kept], "modified": modified[kept]}
        if (xi == 1).all():  # the scheme has no auxiliary variable
            series["modified"] = np.full(len(kept), np.nan)
    else:
        spaced = np.r_[np.linspace(0, 1, BUCKETS), np.geomspace(1e-7, 1, BUCKETS)]
        t = max(run.row["t_final"] for run in runs) * np.unique(spaced)
        each = np.array([run.energy_at(t) for run in runs])
        series = {"t": t, "energy": each.mean(0), "low": each.min(0), "high": each.max(0)}
    return pd.DataFrame(first.labels | series | marks.verdict(runs) | {"curve": first.path.stem})


def draw_energy(axis: Any, lines: Lines, rows: pd.DataFrame) -> None:
    sound = rows["status"] == "ok"
    lines.draw(axis, rows[sound], "t", "energy", units="curve", lw=1.5)
    lines.draw(axis, rows[~sound], "t", "energy", units="curve", lw=0.7)
    if "low" in rows:  # seaborn's own bands take a Python call for each of the many times
        for (hue, _), band in rows.dropna(subset="low").groupby(["hue", "curve"], observed=True):
            shade = {"color": lines.palette[hue], "alpha": 0.22, "lw": 0}
            axis.fill_between("t", "low", "high", data=band, label="", **shade)
        note(axis, "range over seeds", "0.85", lw=7)
    if rows["curve"].nunique() == 1 and "modified" in rows and rows["modified"].notna().any():
        axis.plot(rows["t"], rows["modified"], **MODIFIED)
    marks.points(axis, rows.groupby("curve").tail(1), "t", "energy")
    axis.set(xlabel="time $t$", ylabel="energy")


def choose_scales(axis: Any, rows: pd.DataFrame) -> None:
    change = (rows["energy"] - rows.groupby("curve")["energy"].transform("first")).abs()
    share, end = change / change.groupby(rows["curve"]).transform("max"), rows["t"].max()
    if rows[share >= 0.5].groupby("curve")["t"].min().max() < EARLY_SHARE * end:
        start = rows["t"][share >= FIRST_VISIBLE_CHANGE].min()
        axis.set(xscale="log", xlim=(max(start / 2, 1e-7 * end), 1.3 * end))
    if 0 < 8 * rows["energy"].min() < rows["energy"].max():
        axis.set_yscale("log")
