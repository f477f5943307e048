"""Read a user's table of series over time, and interpolate a run's series at the same times."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nchlib.analyses.analysis import Request
from nchlib.analyses.data.cells import is_label
from nchlib.analyses.lazy_imports import Run, scipy
from nchlib.case.case import Case
from nchlib.case.times import clock_rounding
from nchlib.errors import InputError, excerpt
from nchlib.grid import Array
from nchlib.results.plan import Label
from nchlib.storage.users_tables import UsersTable


class Series(NamedTuple):
    """The values of one quantity, in the order of their times. A time may be repeated."""

    times: Array
    values: Array


class SeriesTable(NamedTuple):
    """A table of series, as `read_series` returns it."""

    source: UsersTable
    times: Array
    columns: dict[str, Array]  # by the name of the series, with NaN for an empty cell
    keys: dict[str, list[str]]  # the cells of each column that is named after a swept key

    def for_run(self, labels: Mapping[str, Label]) -> dict[str, Series]:
        """The series in the rows that have a run's swept values, without their empty cells."""
        rows = np.ones(len(self.times), bool)
        for key, cells in self.keys.items():
            rows &= np.isin(cells, [cell for cell in set(cells) if is_label(cell, labels[key])])
        order = np.flatnonzero(rows)[np.argsort(self.times[rows], kind="stable")]
        filled = {name: order[~np.isnan(column[order])] for name, column in self.columns.items()}
        return {
            name: Series(self.times[kept], self.columns[name][kept])
            for name, kept in filled.items()
            if len(kept)
        }


def read_series(path: str | Path, names: Iterable[str], swept: Iterable[str] = ()) -> SeriesTable:
    """Read a table with a column `time` (or `t`), and a column for at least one of `names`.

    Columns that are named after `swept` keys say which runs a row belongs to. Other columns are
    ignored. Raises `InputError` with the place of any fault.
    """
    table, names = UsersTable(path), list(names)
    clock = table.find("time") or table.find("t") or table.require("time")
    # Names that differ only in their case, such as the probes A and a, must not share a column.
    headings = {
        name: heading
        for name in names
        if (heading := table.find(name)) and (heading == name or heading not in names)
    }
    if not headings:
        wanted, found = " or ".join(map(repr, names)), ", ".join(map(excerpt, table.columns))
        raise InputError(f"{path}: has no column {wanted}, only {found}; rename one")
    columns = {name: table.numbers(heading) for name, heading in headings.items()}
    keys = {
        key: list(table.cells(heading).values())
        for key in swept
        if (heading := table.find(key)) and heading not in (clock, *headings.values())
    }
    return SeriesTable(table, table.numbers(clock, allow_empty=False), columns, keys)


def series_faults(request: Request, path: str | Path, names: Iterable[str]) -> Iterator[str]:
    """Yield a message if the table's rows do not fit the study's runs. See also `read_series`."""
    table = read_series(path, names, request.plan.swept)
    source, runs = table.source, [*map(request.plan.labels_at, request.plan.points())]
    for key, cells in table.keys.items():
        if "" in cells and all(labels[key] is not None for labels in runs):
            place = source.place(list(source.rows)[cells.index("")], key)
            yield f"cannot use {place}: is empty; write the value in every row"
    parameters = {name for case in request.cases for name in case.parameters or ()}
    used = [source.find(name) for name in (*table.keys, *table.columns)]
    used.append(source.find("time") or source.find("t"))
    for key in sorted({*Case.model_fields, *parameters}):
        heading = source.find(key)
        if heading and heading not in used and len(set(source.cells(heading).values())) > 1:
            cure = "sweep it too, or keep the rows of one value"
            yield f"cannot use {path}: it has several values of `{key}`; {cure}"
    if not any(map(table.for_run, runs)):
        first = ", ".join(f"{key} = {runs[0][key]}" for key in table.keys)
        cure = f"give rows with a run's swept values, such as {first}" if first else "fill it in"
        yield f"finds no values for any run in {path}; {cure}"


def series_at(run: Run, name: str, times: Sequence[float] | Array) -> Array:
    """A run's energy, probe or other series at these times, interpolated between its steps.

    The value is NaN at times that the run did not reach, but a steady state keeps its last value.
    """
    t, series = run.read("t", name)
    times = np.asarray(times, float)
    slack = 1e-9 * (t[-1] - t[0]) + clock_rounding(t[0], t[-1])
    end = math.inf if run.row["stop_reason"] == "steady" else t[-1] + slack
    found = interpolate(t, series, times.clip(t[0], t[-1]))
    return np.where((t[0] - slack <= times) & (times <= end), found, np.nan)


def interpolate(t: Array, series: Array, times: Array) -> Array:
    """Interpolate by a cubic spline that does not overshoot where the series is monotone.

    Adaptive steps are too long for straight lines, and a plain spline would ring beside a sudden
    drop. So the spline's slopes are limited to three times the adjacent secants (Hyman's filter),
    except near a turning point. The result is NaN beside a value that is not finite.
    """
    t, firsts = np.unique(t, return_index=True)
    series = np.asarray(series, float)[firsts]
    straight, known = np.interp(times, t, series), np.isfinite(series)
    if known.sum() < 3:
        return straight
    t, series = t[known], series[known]
    secants = np.pad(np.diff(series) / np.diff(t), 2, mode="edge")
    around = np.lib.stride_tricks.sliding_window_view(secants, 4)  # two on each side of a step
    turns = (around.min(1) < 0) & (around.max(1) > 0)
    bound = 3 * np.where(turns, abs(around).max(1), abs(around[:, 1:3]).min(1))
    slopes = scipy.interpolate.CubicSpline(t, series)(t, 1)
    slopes = slopes.clip(-bound * (around.min(1) < 0), bound * (around.max(1) > 0))
    curved = scipy.interpolate.CubicHermiteSpline(t, series, slopes)(times)
    return np.where(np.isfinite(straight), curved, np.nan)
