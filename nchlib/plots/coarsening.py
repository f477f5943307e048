"""Domain length and energy over time, their exponents, and the structure factor."""

from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure

from nchlib.analysis.results import Data, Results
from nchlib.plots.lines import Styles, guide, plain_ticks
from nchlib.plots.style import GUIDE, SYMBOLS, describe, flag, panels, ramp

MOST_PANELS = 6
QUANTITIES = {"length": "domain length", "excess_energy": "energy above the bulk's"}

EXPONENTS = {
    "length": (1, "o", r"$a$: length $\sim t^a$"),
    "energy": (-1, "s", r"$b$: energy $\sim t^{-b}$"),
}


def draw(results: Results, data: Data) -> dict[str, Figure]:
    keys = results.swept_except("seed")
    fits, history = data["coarsening"], data["domain_length"]
    figure, axes = panels(3)
    styles = Styles.of(results, fits, keys)
    window = fits["window_start"].min(), fits["window_end"].max()
    for axis, (column, name) in zip(axes, QUANTITIES.items(), strict=False):
        _history(axis, styles, history[history[column] > 0], column)
        axis.axvspan(*window, color="#fff3c4", zorder=0)
        axis.set(xlabel="time $t$", ylabel=name, xscale="log", yscale="log")
        plain_ticks(axis)
    styles.notes["range over seeds"] = {"color": "0.85", "lw": 7}
    styles.notes["fitting window"] = {"color": "#fff3c4", "lw": 7}
    _exponents(axes[2], styles, fits, keys)
    styles.legend(figure, markers=False)
    return {
        "coarsening": figure,
        "structure_factor": _spectra(results, data["structure_factor"], keys),
    }


def _history(axis: Any, styles: Styles, history: pd.DataFrame, column: str) -> None:
    for labels, rows in styles.families(history):
        look = styles.look(labels, markers=False)
        sound = rows["status"] == "ok"
        sns.lineplot(
            rows[sound] if sound.any() else rows, x="time", y=column, errorbar=("pi", 100),
            color=look["color"], linestyle=look["ls"], err_kws={"lw": 0}, ax=axis,
        )  # fmt: skip
        styles.cross(axis, rows["time"][~sound], rows[column][~sound])


def _exponents(axis: Any, styles: Styles, fits: pd.DataFrame, keys: list[str]) -> None:
    numeric = [key for key in styles.keys if fits[key].dtype.kind in "if"]
    key = "delta" if "delta" in numeric else next(iter(numeric), None)
    places = fits[key].to_numpy(float) if key else np.arange(len(fits))
    apart = 0.03 * (np.ptp(places) or 1)
    for place, row in zip(places, fits.to_dict("records"), strict=True):
        for name, (sign, marker, meaning) in EXPONENTS.items():
            x, value = place - sign * apart, row[f"{name}_exponent"]
            half = np.nan_to_num(row[f"{name}_high"] - value)
            colour = styles.look(row)["color"]
            axis.errorbar(x, sign * value, half, color=colour, marker=marker, capsize=3, capthick=1)
            styles.notes[meaning] = {"color": "0.2", "marker": marker, "ls": ""}
            if row["status"] != "ok":
                styles.cross(axis, x, sign * value)
    styles.notes["1/3"] = {"color": GUIDE, "lw": 0.8, "ls": ":"}
    axis.axhline(1 / 3, **styles.notes["1/3"])
    axis.set(xlabel=SYMBOLS.get(key, key) if key else "", ylabel="exponent, with its 95% interval")
    axis.margins(0.15)
    if key is None:
        names = [describe({k: row[k] for k in keys}) for row in fits.to_dict("records")]
        axis.set_xticks(places, names, rotation=20)


def _spectra(results: Results, table: pd.DataFrame, keys: list[str]) -> Figure:
    groups = (
        list(Styles.of(results, table, keys).families(table))[:MOST_PANELS] if len(table) else []
    )
    figure, axes = panels(max(len(groups), 1), legend=False, sharey=True)
    for axis, (labels, rows) in zip(axes, groups, strict=False):
        times = rows["time"].unique()
        for time, colour in zip(times, ramp(len(times)), strict=True):
            line = rows[(rows["time"] == time) & (rows["S"] > 1e-12 * table["S"].max())]
            axis.loglog(line["k"], line["S"], color=colour, label=f"$t$ = {time:.3g}")
        peak = rows.loc[rows["S"].idxmax()]
        tail = -(results.runs[0].grid.ndim + 1)
        if peak["S"] > 0:
            guide(axis, [1.5 * peak["k"], 6 * peak["k"]], peak["S"] / 60, tail, f"$k^{{{tail}}}$")
        axis.legend(loc="lower left")
        axis.set(xlabel="wavenumber $k$", ylabel="structure factor $S(k)$")
        flag(axis, describe(labels), rows["status"].iloc[0])
    return figure
