"""The probes of each run over time, and the times of its events against a swept key."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from nchlib.analyses.analysis import Analysis, Products, Request
from nchlib.analyses.lazy_imports import Results, Run, Table, lines, marks, pd, style

TABLE = """The last value of each probe, and the time of each event. The time is empty if the event
did not occur."""
FIGURE = """Each probe over time, and the time of each event against the first numeric swept key. An
event that did not occur is not drawn."""
# Limits on the figure: its curves in a panel, the points of a curve, and its panels.
MOST_RUNS_DRAWN, MOST_POINTS, MOST_PANELS = 60, 1500, 12


def _needs(request: Request) -> Iterator[str]:
    """Yield a message if no case has probes or events."""
    if not any(case.probes or case.events for case in request.cases):
        yield "has nothing to show; add `probes` or `events` to the case"


@Analysis(
    {"probes": FIGURE},
    {"probes": TABLE},
    [_needs],
    reads_whole_fields=False,
    has_users_columns=True,
)
def probes(results: Results) -> Products:
    """Yield a table of last values and event times, and a figure with a panel for each."""
    rows = []
    for run in results.runs:
        names = run.case.probes or {}
        last = {name: series[-1] for name, series in zip(names, run.read(*names), strict=True)}
        times = {f"event_{name}": run.row[f"event_{name}"] for name in run.case.events or ()}
        rows.append(
            run.labels | {"t_final": run.row["t_final"]} | last | times | marks.verdict([run])
        )
    yield "probes", (table := pd.DataFrame(rows))

    series = sorted({name for run in results.runs for name in run.case.probes or ()})
    events = [name for name in table if name.startswith("event_")]
    figure, axes = style.panels(min(len(series) + len(events), MOST_PANELS))
    step = math.ceil(len(results.runs) / MOST_RUNS_DRAWN)
    curves = pd.concat([_curve(run).assign(run=run.path.name) for run in results.runs[::step]])
    keys = results.swept_except("seed")
    families = lines.Lines(pd.concat([curves, table.assign(run="")]), keys, results.scheme)
    curves, table = (families.table[(families.table["run"] == "") == end] for end in (False, True))
    for axis, name in zip(axes, [*series, *events], strict=False):
        if name in series:
            families.draw(axis, curves, "t", name, units="run")
            marks.mark_points(axis, table, "t_final", name)
            axis.set(xlabel="time $t$", ylabel=style.plain_text(name))
        else:
            _draw_event(axis, families, table, name, results)
    if step > 1:
        figure.suptitle(f"curves are drawn for one run in {step}", size=8, color="0.35")
    yield "probes", families.finish(figure)


def _curve(run: Run) -> Table:
    """A run's probes over time, thinned to at most MOST_POINTS rows."""
    names = ["t", *(run.case.probes or ())]
    columns = run.read(*names)
    kept = np.unique(np.linspace(0, len(columns[0]) - 1, MOST_POINTS).astype(int))
    return pd.DataFrame(
        run.labels | {n: each[kept] for n, each in zip(names, columns, strict=True)}
    )


def _draw_event(axis: Any, families: Any, table: Table, name: str, results: Results) -> None:
    """Draw an event's time against a swept key, with one point for each run.

    Grey lines join the runs that differ only in that key.
    """
    swept = sorted(results.plan.swept, key=lambda key: key == "seed")
    numeric = [
        k for k in swept if pd.api.types.is_numeric_dtype(table[k]) and table[k].nunique() > 1
    ]
    key = numeric[0] if numeric else None
    table = table.assign(_place=table[key] if key else np.arange(len(table)))
    if key:
        table = table.sort_values("_place")
        for _, rows in table.groupby(
            lines.row_labels(table, results.swept_besides(key)), observed=True
        ):
            axis.plot(rows["_place"], rows[name], color="0.75", lw=0.8, zorder=1)
        if 0 < 30 * table[key].min() < table[key].max():
            axis.set_xscale("log")
    else:
        labels = [style.describe(run.labels) for run in results.runs]
        axis.set_xticks(table["_place"], labels, rotation=30, ha="right", size=7)
    look = {"markers": families.markers, "dashes": False, "ls": ""}
    families.draw(axis, table, "_place", name, **look)
    marks.mark_points(axis, table, "_place", name)
    if missed := int(table[name].isna().sum()):
        axis.set_title(f"not reached in {missed} of {len(table)} runs", size=8, color="0.35")
    axis.set_xlabel(style.SYMBOLS.get(key, key) if key else "")
    axis.set_ylabel(f"time of {style.plain_text(name.removeprefix('event_'))}")
