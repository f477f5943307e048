"""The options that `energy` and `probes` share: published curves to compare with, and scales."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from nchlib.analyses.analysis import Request, users_file
from nchlib.analyses.data.series import SeriesTable, read_series, series_at, series_faults
from nchlib.analyses.lazy_imports import Results, Run, lines, marks, style
from nchlib.case import values

OPTIONS = {
    "compare": users_file,
    **dict.fromkeys(("xscale", "yscale"), lambda word: values.choice(word, ["linear", "log"])),
}
MOST_MARKED = 50  # a published curve with more points than this is drawn as a broad, pale line
DRAWN_BEYOND = 0.25  # how far a published curve is drawn beyond a run, as a share of its duration


def _columns(name: str) -> tuple[str, str]:
    return f"{name}_max_distance", f"{name}_rms_distance"


def compare_faults(request: Request, names: Sequence[str]) -> Iterator[str]:
    """Yield a message if the file of `compare` does not suit the study and these series."""
    if path := request.options.get("compare"):
        added = {"note", *(column for name in names for column in _columns(name))}
        if taken := added & {*request.plan.swept, *names}:
            yield f"needs the column `{min(taken)}` for `compare`; rename that parameter or probe"
        yield from series_faults(request, path, names)


class PublishedCurves:
    """The curves in the file of `compare`, set beside a study's runs."""

    def __init__(self, results: Results, path: str, names: Sequence[str]) -> None:
        self._table: SeriesTable = read_series(path, names, results.plan.swept)
        self._reaches_beyond = False

    def _sharing_a_curve(self, runs: Sequence[Run]) -> list[list[Run]]:
        groups: dict[tuple[Any, ...], list[Run]] = {}
        for run in runs:
            groups.setdefault(tuple(run.labels[key] for key in self._table.keys), []).append(run)
        return list(groups.values())

    def distances(self, runs: Sequence[Run]) -> dict[str, Any]:
        """The cells of a table's row: the largest and the root-mean-square distance, and a note.

        Runs that share a published curve are averaged first. The note counts what was left out.
        """
        cells: dict[str, Any] = {}
        notes = []
        for name in self._table.columns:
            gaps, beyond = [np.empty(0)], 0
            for some in self._sharing_a_curve(runs):
                curve = self._table.for_run(some[0].labels).get(name)
                if curve and name in ("energy", *(some[0].case.probes or ())):
                    ours = np.mean([series_at(run, name, curve.times) for run in some], axis=0)
                    gaps.append(abs(ours - curve.values))
                    reached = [np.isfinite(series_at(run, "t", curve.times)) for run in some]
                    beyond += int((~np.all(reached, axis=0)).sum())
            gap = np.concatenate(gaps)
            known = gap[np.isfinite(gap)]
            found = (known.max(), np.sqrt(np.mean(known**2))) if len(known) else (np.nan, np.nan)
            cells |= dict(zip(_columns(name), found, strict=True))
            left_out = {
                "lie beyond the run": beyond,
                "meet no finite value": len(gap) - len(known) - beyond,
            }
            notes += [f"no published {name}"] * (len(gap) == 0) + [
                f"{count} of {len(gap)} published values of {name} {cause}"
                for cause, count in left_out.items()
                if count
            ]
            self._reaches_beyond |= beyond > 0
        return cells | {"note": "; ".join(notes)}

    @property
    def remark(self) -> str:
        """What a figure must say about the distances that have been measured, if anything."""
        return "The published values reach beyond a run; see the table." * self._reaches_beyond

    def draw(self, axis: Any, name: str, drawn: Sequence[tuple[Run, Any]]) -> None:
        """Draw the published curves of these runs, each of which comes with its colour."""
        colour_of = {run.path: colour for run, colour in drawn}
        for some in self._sharing_a_curve([run for run, _ in drawn]):
            if not (curve := self._table.for_run(some[0].labels).get(name)):
                continue
            start, end = min(r.case.t_start for r in some), max(r.case.t_end for r in some)
            near = abs(curve.times - (start + end) / 2) <= (0.5 + DRAWN_BEYOND) * (end - start)
            colours = [colour_of[run.path] for run in some]
            is_shared = not self._table.keys or len(set(map(str, colours))) != 1
            if near.sum() > MOST_MARKED:
                look = {"ls": "-", "lw": style.line_width(4.5), "alpha": 0.3, "zorder": 1.9}
                label = "published curve"
            else:
                look = {"marker": "D", "ls": "", "mfc": "none", "zorder": 3}
                label = "published"
            colour = "black" if is_shared else colours[0]
            axis.plot(curve.times[near], curve.values[near], color=colour, **look)
            lines.legend_entry(axis, label, "black", **look)


def log_remark(axes: Sequence[Any]) -> str:
    """A remark if a logarithmic axis hides values, besides those at the time 0."""
    for axis in axes:
        for x, y in (
            line.get_xydata().T for line in axis.lines if line.get_label() != marks.UNSOUND
        ):
            hides_times = axis.get_xscale() == "log" and (x < 0).any()
            if hides_times or (axis.get_yscale() == "log" and (y[x != 0] <= 0).any()):
                return "A logarithmic axis leaves out the values that are not positive."
    return ""
