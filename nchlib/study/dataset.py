"""A whole study as one lazy dataset."""

import itertools
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK
from xarray.core import indexing

from nchlib.case.values import as_typed
from nchlib.equation.equation import DERIVED
from nchlib.errors import InputError
from nchlib.grid import AXES, Array
from nchlib.results.inventory import Expected, describe, stamp_of
from nchlib.results.plan import read_plan, run_path
from nchlib.storage.layout import LONG_NAMES, node_labels
from nchlib.storage.runfile import attributes_of, open_run, stored_grid
from nchlib.study.collect import OUTCOMES, outcome, summary

ERRORS = ("time_error", "space_error", "exact_error")
_TEXT_OUTCOMES = (
    "stop_reason",
    "backend",
    "status_reason",
    "accuracy_status",
    "accuracy_reason",
    "warnings",
)
_MISSING = (
    dict.fromkeys(OUTCOMES, np.nan) | dict.fromkeys(_TEXT_OUTCOMES, "") | {"status": "missing"}
)


class _Stored(NamedTuple):
    path: Path
    stamp: str
    coordinates: dict[str, Array]  # of time and the axes
    series: dict[str, str]  # with their long names
    length: int
    fields: tuple[str, ...]  # that span time and the axes


def open_study(path: str | os.PathLike[str]) -> xr.Dataset:
    """The runs in results/NAME, with the swept keys as dimensions. Fields are read on demand.

    `phi` spans the union of the runs' snapshot times and nodes, and `phi_last` is each run's last
    snapshot, whenever that was; likewise any `fields`. The series are padded to the longest run.
    Whatever a run lacks, because it stopped early, has another grid or is still missing, is NaN.

    >>> open_study("results/convergence").phi.sel(scheme="bdf3", steps=64, time=0.05)
    """
    folder = Path(path).absolute()
    plan = read_plan(folder)
    runs: dict[tuple[int, ...], _Stored] = {}
    distinct: dict[bytes, Array] = {}  # most runs share their coordinates
    expected, rows = Expected(folder, plan), []
    for index, (name, point) in enumerate(zip(plan.runs, plan.points(), strict=True)):
        rows.append({"path": run_path(name)} | _MISSING)
        if (file_path := folder / run_path(name)).exists():
            with NETCDF4_PYTHON_LOCK, open_run(file_path) as file:
                stored, attributes = describe(file_path, file), attributes_of(file)
                if fault := expected.fault(index, stored, attributes):
                    rows[-1]["status_reason"] = fault
                    continue
                rows[-1] |= outcome(file)
                # Earlier releases stored the nodes as they were computed.
                values = node_labels(stored_grid(attributes))
                values = {"time": as_typed(file["time"][:]), **values}
                shared = {dim: distinct.setdefault(v.tobytes(), v) for dim, v in values.items()}
                series = {
                    name: variable.long_name
                    for name, variable in file.variables.items()
                    if name in ERRORS or (variable.dimensions == ("step",) and name != "step")
                }
                dims, length = file["phi"].dimensions, len(file["step"])
                fields = tuple(name for name, v in file.variables.items() if v.dimensions == dims)
                runs[point] = _Stored(file_path, stored.stamp, shared, series, length, fields)
    dataset = summary(plan, pd.DataFrame(rows))
    if runs:
        _add_variables(dataset, [axis.name for axis in plan.axes], plan.shape, runs)
    return dataset


def _add_variables(
    dataset: xr.Dataset, dims: list[str], shape: tuple[int, ...], runs: dict[Any, _Stored]
) -> None:
    unions = {}
    for dim in ("time", *AXES):
        found = {id(v): v for run in runs.values() if (v := run.coordinates.get(dim)) is not None}
        if found:
            unions[dim] = _union(list(found.values()))
    unions["step"] = np.arange(max(run.length for run in runs.values()))
    dataset.coords.update({d: (d, v, {"long_name": LONG_NAMES[d]}) for d, v in unions.items()})

    series = {name: text for run in runs.values() for name, text in run.series.items()}

    def add(name: str, stored: str, inner: tuple[str, ...], among: dict[Any, _Stored]) -> None:
        array = _Stacked(shape, among, stored, {dim: unions[dim] for dim in inner})
        attrs = {"long_name": (LONG_NAMES | series)[stored]}
        dataset[name] = xr.Variable((*dims, *inner), indexing.LazilyIndexedArray(array), attrs)

    highest = max(len(run.coordinates) - 1 for run in runs.values())
    for stored, ndim in itertools.product(("phi", *DERIVED), range(1, highest + 1)):
        among = {
            p: r for p, r in runs.items() if len(r.coordinates) - 1 == ndim and stored in r.fields
        }
        if among:
            name = stored if ndim == highest else f"{stored}_{ndim}d"
            add(name, stored, ("time", *AXES[:ndim]), among)
            add(f"{name}_last", stored, AXES[:ndim], among)
    for name in series:
        among = {point: run for point, run in runs.items() if name in run.series}
        add(name, name, ("time" if name in ERRORS else "step",), among)
    dataset.coords["t"] = dataset["t"].variable


def _union(coordinates: list[Array]) -> Array:
    """Sorted values, with those that differ only by rounding taken as one."""
    values = np.unique(np.concatenate(coordinates))
    return values[np.r_[True, np.diff(values) > _slack(values)]]


def _slack(values: Array) -> float:
    return 8 * float(np.spacing(np.abs(values).max()))


class _Stacked(BackendArray):
    def __init__(
        self, outer: tuple[int, ...], runs: dict[Any, _Stored], name: str, inner: dict[str, Array]
    ) -> None:
        self.shape = (*outer, *map(len, inner.values()))
        self.dtype = np.dtype(float)
        self._runs, self._name, self._inner = runs, name, inner

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        chosen = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        indices = [np.atleast_1d(index) for index in chosen]
        split = len(indices) - len(self._inner)
        result = np.full([len(index) for index in indices], np.nan)
        for place in itertools.product(*[range(len(index)) for index in indices[:split]]):
            point = tuple(int(index[i]) for index, i in zip(indices, place, strict=False))
            if point in self._runs:
                self._fill(result[place], self._runs[point], indices[split:])
        return result.reshape([len(index) for index in chosen if np.ndim(index)])

    def _fill(self, out: Array, run: _Stored, wanted: list[Array]) -> None:
        targets, sources = [], []
        for (dim, union), index in zip(self._inner.items(), wanted, strict=True):
            own = np.arange(run.length) if dim == "step" else run.coordinates[dim]
            nearest = np.searchsorted(own, union[index] - _slack(union)).clip(max=len(own) - 1)
            present = np.abs(own[nearest] - union[index]) <= 2 * _slack(union)
            targets.append(np.flatnonzero(present))
            sources.append(nearest[present])
        if not all(map(len, sources)):
            return
        box: list[Any] = [slice(source.min(), source.max() + 1) for source in sources]
        within = [source - source.min() for source in sources]
        # The NetCDF library is not safe under threads, and xarray may be in it for another file.
        with NETCDF4_PYTHON_LOCK, open_run(run.path) as file:
            if stamp_of(file) != run.stamp:
                raise InputError(f"{run.path}: has been replaced; call open_study again")
            variable = file[self._name]
            # A snapshot at a time, however far apart they lie.
            if self._name in run.fields and "time" in self._inner:
                for target, source in zip(targets[0], sources[0], strict=True):
                    values = variable[(source, *box[1:])]
                    out[target][np.ix_(*targets[1:])] = values[np.ix_(*within[1:])]
            else:
                last = [-1] if self._name in run.fields else []
                out[np.ix_(*targets)] = variable[(*last, *box)][np.ix_(*within)]
