"""Draw families of lines from tidy tables by seaborn, with one legend outside the panels."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator, NullFormatter

from nchlib.plots import marks
from nchlib.plots.style import GUIDE, PALETTE, describe, ordered_colours
from nchlib.registry import schemes

MARKERS = "os^DvP"  # seaborn's defaults include a cross, which here marks an unstable run
MOST_LEGEND_ENTRIES = 16


def row_labels(table: pd.DataFrame, keys: list[str], default: str = "") -> pd.Categorical:
    """A label for each row from its values of `keys`. Different values get different labels."""
    if not keys:
        return pd.Categorical([default] * len(table))
    codes = table.groupby(keys, sort=False, dropna=False).ngroup()
    firsts = table.loc[~codes.duplicated(), keys].to_dict("records")
    names = [describe(labels) or f"{keys[0]} = none" for labels in firsts]
    if len(set(names)) < len(names):
        names = [f"{name} ({number})" for number, name in enumerate(names, 1)]
    return pd.Categorical.from_codes(codes, names)


class Lines:
    """The colours, dashes and markers of the lines in one figure.

    `table` is the given table with two more columns. `hue` sets the colour, from the scheme if that
    varies and otherwise from the first key that does. `style` sets the dashes and markers, from the
    remaining keys.
    """

    def __init__(
        self, table: pd.DataFrame, keys: Sequence[str], scheme: str | None = None, name: str = ""
    ) -> None:
        """Make one line for each combination of `keys` in the table.

        `scheme` is the scheme of all the runs, if they share one. `name` is the legend entry if no
        key varies.
        """
        table = table.reset_index(drop=True)
        self.keys = [key for key in keys if key in table and table[key].nunique(dropna=False) > 1]
        hue = sorted(self.keys, key=lambda key: key != "scheme")[:1]
        # Keys that the first one determines, such as those paired with it, share its colour.
        rest = [key for key in self.keys if key not in hue]
        firsts = table.drop_duplicates(hue) if hue else table[:1]
        hue += [key for key in rest if len(table.drop_duplicates([*hue, key])) == len(firsts)]
        style = [key for key in rest if key not in hue]
        self.table = table.assign(hue=row_labels(table, hue, name), style=row_labels(table, style))
        if "scheme" in hue or (scheme and not hue):
            names = map(str, firsts["scheme"] if hue else [scheme])
            colours = [schemes[name].colour if name in schemes else GUIDE for name in names]
        else:
            ordered = len(firsts) > len(PALETTE) or "time" in hue
            colours = ordered_colours(len(firsts)) if ordered else list(PALETTE)
        self.palette = dict(zip(self.table["hue"].cat.categories, colours, strict=False))
        self.markers = dict(zip(self.table["style"].cat.categories, itertools.cycle(MARKERS)))

    def draw(self, axis: Any, rows: pd.DataFrame, x: str, y: str, **look: Any) -> None:
        """Draw rows of `table`, joined in their order. `look` goes to seaborn's `lineplot`."""
        if len(rows := rows.dropna(subset=[x, y])):
            look = {"estimator": None, "sort": False, "markeredgecolor": "auto"} | look
            # Pass arrays, since seaborn would put the names of columns in the legend.
            families = {"hue": rows["hue"].array, "style": rows["style"].array}
            sns.lineplot(rows, x=x, y=y, **families, palette=self.palette, ax=axis, **look)
            # `finish` makes one legend for all the panels.
            axis.legend_ = None

    def loglog(self, axis: Any, rows: pd.DataFrame, x: str, y: str, order: str = "") -> None:
        """Draw the rows as marked points on log axes, joined in the order of `order` or x."""
        axis.set(xscale="log", yscale="log")
        rows = rows.assign(**{y: rows[y].where(rows[y] > 0)}).sort_values(order or x)
        if pd.api.types.is_integer_dtype(rows[x]):
            rows[x] = rows[x].clip(lower=1)  # a run that diverges at once has tried one step
        # Short runs do not load numba. Their times are not comparable, so draw them hollow.
        hollow = pd.Series(False, rows.index)
        if "cpu_seconds" in (x, y) and (compiled := rows["backend"].str.endswith("numba")).any():
            hollow = ~compiled
        self.draw(axis, rows[~hollow], x, y, markers=self.markers)
        if hollow.any():
            self.draw(axis, rows[hollow], x, y, markers=self.markers, mfc="white")
            legend_entry(axis, "NumPy loops", marker="o", mfc="white", ls="")
        if rows[y].isna().all():
            places = rows[x][rows[x] > 0].tolist() or [1]
            axis.set(xlim=(min(places) / 2, max(places) * 2), ylim=(0.1, 1))
            axis.set_title("nothing to compare", pad=10)
        marks.mark_points(axis, rows, x, y)

    def finish(self, figure: Any) -> Figure:
        """Tidy the ticks, and gather every labelled line in one legend beside the panels."""
        entries: dict[str, Any] = {}
        for axis in figure.axes:
            _ensure_log_range(axis)
            _plain_ticks(axis)
            for handle, name in zip(*axis.get_legend_handles_labels(), strict=True):
                entries.setdefault(name, handle)
        families = [name for name in [*self.palette, *self.markers] if name in entries]
        notes = [name for name in entries if name not in families]
        if len(families) > MOST_LEGEND_ENTRIES:
            picks = np.linspace(0, len(families) - 1, MOST_LEGEND_ENTRIES).astype(int)
            families = [*np.take(families, picks), "and others between"]
            entries[families[-1]] = legend_entry(figure.axes[0], "", ls="")
        if names := families + notes:
            handles = [entries[name] for name in names]
            legend = figure.legend(handles, names, loc="outside right upper", handlelength=2.8)
            if isinstance(figure, Figure):  # make room for the legend; a subfigure cannot grow
                wide, high = legend.get_window_extent().size / figure.dpi + 0.2
                width, height = figure.get_size_inches()
                figure.set_size_inches(width + wide, max(height, high))
        return figure


def legend_entry(axis: Any, name: str, color: str = "0.2", **look: Any) -> Any:
    """Add an entry to the legend without drawing anything, and return its handle."""
    return axis.plot([], [], label=name, color=color, **look)[0]


def reference_slope(axis: Any, x: Sequence[float], y: float, slope: int, name: str) -> None:
    """Draw a power law from (x[0], y). Its dash pattern has as many dots as its order."""
    ends = y * (np.asarray(x) / x[0]) ** slope
    axis.plot(x, ends, color=GUIDE, lw=0.8, dashes=[8, 1.5, *[1, 1.5] * abs(slope)], label=name)


def _ensure_log_range(axis: Any) -> None:
    """Give a logarithmic axis a valid range, even if it shows only one value or none."""
    for name in ("x", "y"):
        scale = getattr(axis, f"{name}axis")
        low, high = scale.get_view_interval()
        if scale.get_scale() == "log" and not 0 < 1.001 * low < high:
            axis.set(**{f"{name}lim": (low / 2, 2 * high) if low > 0 else (0.1, 1)})


def _plain_ticks(axis: Any) -> None:
    """Label a logarithmic axis that spans under two decades at 1, 2 and 5, as plain numbers."""
    for scale in (axis.xaxis, axis.yaxis):
        low, high = scale.get_view_interval()
        if scale.get_scale() != "log" or not 1e-5 < low < high < 100 * low:
            continue
        decades = range(int(np.log10(low)) - 1, int(np.log10(high)) + 1)
        ticks = [tick for e in decades for m in (1, 2, 5) if low <= (tick := m * 10.0**e) <= high]
        if len(ticks) < 2:
            ticks = [t for t in MaxNLocator(4).tick_values(low, high) if low <= t <= high]
        scale.set_major_locator(FixedLocator(ticks))
        scale.set_major_formatter("{x:g}")
        scale.set_minor_formatter(NullFormatter())
