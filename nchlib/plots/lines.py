"""Draw families of lines from tidy tables by seaborn, with one legend outside the panels."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, MaxNLocator, NullFormatter

from nchlib.plots import marks
from nchlib.plots.scheme_looks import scheme_colour, scheme_marker
from nchlib.plots.sound_range import SoundRange
from nchlib.plots.style import GUIDE, colours, describe, line_width, ordered_colours

MARKERS = "os^DvP"  # seaborn's defaults include a cross, which here marks an unstable run
FILLS = ("full", "left", "right", "bottom", "top")  # for markers whose shape names the scheme
DASHES = ((), (4, 1.5), (1, 1), (3, 1.25, 1.5, 1.25), (5, 1, 1, 1))
MARKERS_ON_A_CURVE = 6
MOST_LEGEND_ENTRIES = 16
IS_SOUND = "_is_sound"  # an optional column that says which rows to keep in view; see `draw`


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
    remaining keys. If schemes differ, each has its own marker, and `style` sets how it is filled.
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
        if len(firsts) > len(colours()) and table[hue[0]].dtype.kind in "if":
            # Shades must follow the values, even if the runs come in no order, as a sample's do.
            order = self.table.sort_values(hue[0], kind="stable")["hue"].unique().tolist()
            self.table["hue"] = self.table["hue"].cat.reorder_categories(order)
        hues, styles = (self.table[column].cat.categories for column in ("hue", "style"))
        self._by_scheme = "scheme" in hue
        names = list(map(str, firsts["scheme"])) if self._by_scheme else [scheme] * len(hues)
        # The scheme of each hue, unless the markers are needed to tell the styles apart.
        is_named = self._by_scheme or (scheme and not style)
        self._schemes = dict(zip(hues, map(str, names), strict=False)) if is_named else {}
        if self._by_scheme or (scheme and not hue):
            palette = [scheme_colour(str(name)) for name in names]
        else:
            ordered = len(firsts) > len(colours()) or "time" in hue
            palette = ordered_colours(len(firsts)) if ordered else colours()
        self.palette = dict(zip(hues, palette, strict=False))
        self.markers = dict(zip(styles, itertools.cycle(MARKERS)))
        self.sound_range = SoundRange()
        self._fills = dict(zip(styles, itertools.cycle(FILLS)))
        self._dashes = {name: _dashes(place) for place, name in enumerate(styles)}
        self._handles: dict[str, Line2D] = {}  # the legend's entries for what has been drawn
        self._curves: dict[Line2D, float] = {}  # sparsely marked lines, and their markers' offsets

    def draw(self, axis: Any, rows: pd.DataFrame, x: str, y: str, **look: Any) -> None:
        """Draw rows of `table`, joined in their order. `look` goes to seaborn's `lineplot`.

        With `markers`, every point is marked. Otherwise a few are, if the schemes differ. Rows
        whose status is not ok may leave the panel, unless their column `IS_SOUND` is true.
        """
        if not len(rows := rows.dropna(subset=[x, y])):
            return
        if "status" in rows:
            self.sound_range.add(axis, rows[y], rows.get(IS_SOUND, rows["status"] == "ok"))
        is_marked, is_dashed = bool(look.pop("markers", None)), look.pop("dashes", True)
        look = {"estimator": None, "sort": False, "markeredgecolor": "auto"} | look
        if "ms" in look:  # a scheme's marker has a size too, and Matplotlib takes only one spelling
            look["markersize"] = look.pop("ms")
        look |= {"palette": self.palette, "dashes": is_dashed and self._dashes, "legend": False}
        families = rows.groupby(["hue", "style"], observed=True)
        for (hue, style), _ in families:
            self._add_to_legend(hue, style, is_marked, is_dashed, look)
        # Seaborn cannot take a marker from one column and the dashes from another.
        for _, some in families if self._by_scheme else [(None, rows)]:
            hue, style, before = some["hue"].iloc[0], some["style"].iloc[0], len(axis.lines)
            if self._by_scheme or (is_marked and self._schemes):
                marker = self._marker(hue, style)
            else:
                marker = {"markers": is_marked and self.markers}
            # With pandas 3.0, seaborn gives a line another's colour if a category has no rows.
            plain = some.astype({"hue": object, "style": object})
            sns.lineplot(plain, x=x, y=y, hue="hue", style="style", ax=axis, **marker | look)
            if self._by_scheme and not is_marked:
                place = list(self.palette).index(hue) + some["style"].cat.codes.iloc[0] / len(
                    self.markers
                )
                self._curves |= dict.fromkeys(
                    axis.lines[before:], (place + 0.5) / len(self.palette)
                )

    def _marker(self, hue: str, style: str) -> dict[str, Any]:
        return scheme_marker(self._schemes[hue]) | {"fillstyle": self._fills[style], "mfcalt": "w"}

    def _add_to_legend(
        self, hue: str, style: str, is_marked: bool, is_dashed: bool, look: dict[str, Any]
    ) -> None:
        """Make the legend's entries for a line's colour and for its style, if they are new."""
        of_hue: dict[str, Any] = {"color": self.palette[hue], "ls": look.get("ls", "-")}
        of_style: dict[str, Any] = {"color": "0.2", "ls": look.get("ls", "-")}
        if is_dashed and self._dashes[style] and "ls" not in look:
            of_style["ls"] = (0, self._dashes[style])
        if self._by_scheme or (is_marked and self._schemes):
            of_hue |= scheme_marker(self._schemes[hue])
            of_style |= {"marker": "o", "fillstyle": self._fills[style], "mfcalt": "w"}
        elif is_marked:
            of_style["marker"] = self.markers[style]
            of_hue |= {"marker": "o"} if of_hue["ls"] == "" else {}
        for name, keywords in ((hue, of_hue), (style, of_style)):
            if name and name not in self._handles:
                self._handles[name] = Line2D([], [], **keywords)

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
        """Settle the axes, and gather every labelled line in one legend beside the panels."""
        entries: dict[str, Any] = dict(self._handles)
        for axis in figure.axes:
            self.sound_range.apply(axis)
        for axis in figure.axes:
            _ensure_log_range(axis)
            _plain_ticks(axis)
            for handle, name in zip(*axis.get_legend_handles_labels(), strict=True):
                entries.setdefault(name, handle)
        for line, offset in self._curves.items():
            space_markers(line, offset)
        families = [name for name in [*self.palette, *self.markers] if name in entries]
        notes = [name for name in entries if name not in families]
        if len(families) > MOST_LEGEND_ENTRIES:
            picks = np.linspace(0, len(families) - 1, MOST_LEGEND_ENTRIES).astype(int)
            families = [*np.take(families, picks), "and others between"]
            entries[families[-1]] = legend_entry(figure.axes[0], "", ls="")
        if names := families + notes:
            handles = [entries[name] for name in names]
            length = 2.8 if len(self.markers) <= len(DASHES) else 6  # to show the longer patterns
            legend = figure.legend(handles, names, loc="outside right upper", handlelength=length)
            if isinstance(figure, Figure):  # make room for the legend; a subfigure cannot grow
                wide, high = legend.get_window_extent().size / figure.dpi + 0.2
                width, height = figure.get_size_inches()
                figure.set_size_inches(width + wide, max(height, high))
        return figure


def _dashes(place: int) -> tuple[float, ...]:
    """The dash pattern of the style at this place. Those after the first few add more dots."""
    return DASHES[place] if place < len(DASHES) else (5, 1, *(1, 1) * (place - len(DASHES) + 2))


def space_markers(line: Any, offset: float = 0.5) -> None:
    """Mark only a few points of a curve, evenly across its panel, whose limits must be final.

    `offset` shifts them by a share of their spacing, so that curves that coincide take turns.
    """
    scale = line.axes.xaxis.get_transform()
    left, right = scale.transform(np.array(line.axes.get_xlim()))
    places = (scale.transform(line.get_xydata()[:, 0]) - left) / (right - left)
    wanted = (np.arange(MARKERS_ON_A_CURVE) + offset) / MARKERS_ON_A_CURVE
    line.set_markevery(np.unique(abs(places - wanted[:, None]).argmin(axis=1)).tolist())


def legend_entry(axis: Any, name: str, color: str = "0.2", **look: Any) -> Any:
    """Add an entry to the legend without drawing anything, and return its handle."""
    return axis.plot([], [], label=name, color=color, **look)[0]


def reference_slope(axis: Any, x: Sequence[float], y: float, slope: float, name: str) -> None:
    """Draw a power law from (x[0], y). Its dash pattern has as many dots as its order."""
    ends = y * (np.asarray(x) / x[0]) ** slope
    dashes = [8, 1.5, *[1, 1.5] * round(abs(slope))]
    axis.plot(x, ends, color=GUIDE, lw=line_width(0.8), dashes=dashes, label=name)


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
