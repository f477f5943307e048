"""Families of lines: colour for one swept key, dashes and markers for the rest."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, NullFormatter

from nchlib.plots.style import ALARM, GUIDE, colours, describe

DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
MARKERS = ("o", "s", "^", "D", "v", "P")
UNSOUND: dict[str, Any] = {
    "marker": "x",
    "color": ALARM,
    "ls": "",
    "ms": 8,
    "mew": 1.5,
    "zorder": 5,
}
HOLLOW = {"mfc": "white"}
MOST_LEGEND_ENTRIES = 14


def _plain(labels: Mapping[str, Any], keys: Sequence[str]) -> tuple[Any, ...]:
    return tuple(None if pd.isna(labels[key]) else labels[key] for key in keys)


def _compiled(table: pd.DataFrame) -> pd.Series:
    return table["backend"].str.endswith("numba")


class Styles:
    """Gives each combination of values its look, and makes the legend that explains them."""

    def __init__(
        self, rows: Iterable[Mapping[str, Any]], keys: Sequence[str], scheme: str | None
    ) -> None:
        """`scheme` is that of all the runs, if they share one."""
        rows = list(rows)
        self.keys = [key for key in keys if len({_plain(row, [key]) for row in rows}) > 1]
        leading = sorted(self.keys, key=lambda key: key != "scheme")[:1]
        hues = list(dict.fromkeys(_plain(row, leading) for row in rows))
        # Keys that follow from the leading one, as paired keys do, share its colour.
        followers = [
            key
            for key in self.keys
            if len({_plain(row, [*leading, key]) for row in rows}) == len(hues)
        ]
        self._hue_keys = [*leading, *[key for key in followers if key not in leading]]
        self._dash_keys = [key for key in self.keys if key not in self._hue_keys]
        hues = list(dict.fromkeys(_plain(row, self._hue_keys) for row in rows))
        if leading:
            palette = colours(leading[0], [hue[0] for hue in hues])
        else:
            palette = colours("scheme" if scheme else None, [scheme])
        self._colours = dict(zip(hues, palette, strict=False))
        dashes = dict.fromkeys(_plain(row, self._dash_keys) for row in rows)
        looks = zip(itertools.cycle(DASHES), itertools.cycle(MARKERS))
        self._dashes = dict(zip(dashes, looks, strict=False))
        self.notes: dict[str, dict[str, Any]] = {}  # further entries of the legend

    @classmethod
    def of(cls, results: Any, table: pd.DataFrame, keys: Sequence[str]) -> "Styles":
        return cls(
            table[list(keys)].drop_duplicates().to_dict("records") or [{}],
            keys,
            common_scheme(results),
        )

    def look(self, labels: Mapping[str, Any], markers: bool = True) -> dict[str, Any]:
        dash, marker = self._dashes[_plain(labels, self._dash_keys)]
        colour = self._colours[_plain(labels, self._hue_keys)]
        return {"color": colour, "ls": dash, "marker": marker if markers else None}

    def families(self, table: pd.DataFrame) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
        groups = table.groupby(self.keys, sort=False, dropna=False) if self.keys else [((), table)]
        for values, rows in groups:
            yield dict(zip(self.keys, values, strict=True)), rows

    def plot(
        self, axis: Any, table: pd.DataFrame, x: str, y: str, order: str | None = None
    ) -> None:
        """On logarithmic axes, with a cross on every unsound point. `order` joins them up."""
        axis.set(xscale="log", yscale="log")
        table = table.assign(**{y: table[y].where(table[y] > 0)})
        if pd.api.types.is_integer_dtype(table[x]):
            table[x] = table[x].clip(lower=1)  # a run that diverges at once has tried one step
        # A short run does not load numba, so its time is no point on the curve of longer ones.
        compiled = _compiled(table) if "cpu_seconds" in (x, y) else pd.Series(False, table.index)
        for labels, family in self.families(table):
            for fast, rows in family.sort_values(order or x).groupby(compiled):
                hollow = HOLLOW if compiled.any() and not fast else {}
                axis.plot(rows[x], rows[y], **self.look(labels), **hollow)
                if hollow:
                    self.notes["NumPy loops"] = HOLLOW | {"marker": "o", "color": "0.2", "ls": ""}
        if table[y].isna().all():
            places = table[x][table[x] > 0].tolist() or [1]
            axis.set(xlim=(min(places) / 2, max(places) * 2), ylim=(0.1, 1))
            axis.text(0.5, 0.5, "nothing to compare", ha="center", transform=axis.transAxes)
        if "status" in table:
            unsound = table[table["status"] != "ok"]
            lost = unsound[y].isna()
            self.cross(axis, unsound[x][~lost], unsound[y][~lost])
            # A run with no value to show is crossed at the top edge.
            edge = {"transform": axis.get_xaxis_transform(), "clip_on": False}
            self.cross(axis, unsound[x][lost], np.ones(lost.sum()), **edge)
        plain_ticks(axis)

    def cross(self, axis: Any, x: Any, y: Any, **placing: Any) -> None:
        if np.size(x):
            axis.plot(x, y, **UNSOUND, **placing)
            self.notes["suspect or diverged"] = UNSOUND

    def legend(self, figure: Figure, markers: bool = True) -> None:
        entries = {}
        for hue, colour in self._colours.items():
            entries[describe(dict(zip(self._hue_keys, hue, strict=True)))] = {
                "color": colour,
                "lw": 2,
            }
        for values, (dash, marker) in self._dashes.items():
            name = describe(dict(zip(self._dash_keys, values, strict=True)))
            entries[name] = {"color": "0.2", "ls": dash, "marker": marker if markers else None}
        listed = [(name, look) for name, look in entries.items() if name]
        if len(listed) > MOST_LEGEND_ENTRIES:
            picks = np.linspace(0, len(listed) - 1, MOST_LEGEND_ENTRIES).astype(int)
            listed = [listed[pick] for pick in picks] + [("and others between", {"ls": ""})]
        listed += self.notes.items()
        if listed:
            handles = [Line2D([], [], **look) for _, look in listed]
            names = [name for name, _ in listed]
            figure.legend(handles, names, loc="outside right upper", handlelength=2.8)


def common_scheme(results: Any) -> str | None:
    schemes = {run.row["scheme"] for run in results.runs}
    return schemes.pop() if len(schemes) == 1 else None


def plain_ticks(axis: Any) -> None:
    """Label a logarithmic axis that spans under two decades at 1, 2 and 5, as plain numbers."""
    for scale in (axis.xaxis, axis.yaxis):
        low, high = scale.get_view_interval()
        if scale.get_scale() != "log" or not 1e-5 < low < high < 100 * low:
            continue
        decades = range(int(np.log10(low)) - 1, int(np.log10(high)) + 1)
        ticks = [tick for e in decades for m in (1, 2, 5) if low <= (tick := m * 10.0**e) <= high]
        if len(ticks) < 2:
            ticks = [float(f"{tick:.2g}") for tick in np.geomspace(low, high, 5)[1::2]]
        scale.set_major_locator(FixedLocator(ticks))
        scale.set_major_formatter("{x:g}")
        scale.set_minor_formatter(NullFormatter())


def guide(axis: Any, x: Sequence[float], y: float, slope: float, name: str) -> None:
    """A reference slope that starts from (x[0], y)."""
    ends = y * (np.asarray(x) / x[0]) ** slope
    axis.plot(x, ends, color=GUIDE, lw=0.8)
    middle = np.sqrt(x[0] * x[-1]), np.sqrt(ends[0] * ends[-1])
    side = "left" if slope > 0 else "right"
    offset = (3 if slope > 0 else -3, -1)
    axis.annotate(
        name, middle, offset, textcoords="offset points", ha=side, va="top", color=GUIDE, size=7.5
    )
