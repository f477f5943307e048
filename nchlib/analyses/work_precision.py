"""Error against cost, measured from a reference that is computed for the purpose."""

import math
import shutil
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from nchlib.analyses.analysis import Analysis, Products, Request, final_fields
from nchlib.analyses.lazy_imports import (
    Figure,
    Results,
    Run,
    Table,
    inventory,
    lines,
    marks,
    pd,
    placing,
    runfile,
    style,
    to_file,
)
from nchlib.case import values
from nchlib.case.case import Case, problem_keys
from nchlib.case.identity import case_identity, digest
from nchlib.case.keys import JUDGING_KEYS, METHOD_KEYS, STEP_KEYS
from nchlib.errors import RunWarning
from nchlib.initial.field import initial_checksum

TABLE = """Costs, the L2 error at the final time, and the largest relative error of the energy at
the snapshots. The reference, in the last row of each problem, is good to the two limits given, and
an error below its limit is left out."""
FIGURE = """Error against cost; lower and further left is better. The reference is a run of its own
by the implicit scheme, and errors that it is too coarse to measure are not drawn."""
COSTS = ("steps_taken", "steps_rejected", "cpu_seconds", "backend")
MEASURES = {"field": "$L^2$ error at the final time", "energy": "relative error of the energy"}
OPTIONS = {"measure": lambda word: values.choice(word, list(MEASURES))}
TOLERANCES = (1e-6, 3e-8, 1e-9, 3e-11, 1e-12)  # each reference is held against the one before
RUNGS = "rungs"  # the folder of a run for each of these
MOST_ROWS = 3
ROUNDING = 1e-14


def _needs(request: Request) -> Iterator[str]:
    if not set(STEP_KEYS) & set(request.plan.swept):
        yield "needs a sweep over steps, dt, tol or accuracy"


def _references(case: Case) -> list[Case]:
    problem = problem_keys(case)
    problem |= {"probes": None, "events": None, "fields": None}
    return [Case(**problem, scheme="implicit", tol=tol, verify=False) for tol in TOLERANCES]


def _errors(run: Run, reference: Run) -> dict[str, float]:
    if "diverged" in (run.status, reference.status):
        return dict.fromkeys(MEASURES, math.nan)
    ours, theirs = (each.energy_at(run.case.snapshots) for each in (run, reference))
    with np.errstate(all="ignore"):
        relative = np.where(ours == theirs, 0, np.abs(ours / theirs - 1))
    return {"field": run.distance(reference), "energy": float(relative.max())}


def _rung(case: Case, folder: Path) -> Path:
    """Named by what it is, so that it is solved once however often the analysis is made."""
    wanted = case_identity(case, initial_checksum(case))
    path = folder / RUNGS / f"{digest(wanted)}.nc"
    if not ((stored := inventory.stored_at(path)) and stored.serves(wanted, "")):
        with warnings.catch_warnings(action="ignore", category=RunWarning):
            to_file.run(case, path)
    return path


def _reference(
    runs: list[Run], measure: str, folder: Path, used: set[Path]
) -> tuple[Run, dict[str, float]]:
    """The first that can tell every run's error, or else the best to be had; and its limits."""
    first, made, limits = runs[0], list[Run](), dict.fromkeys(MEASURES, math.inf)
    for number, case in enumerate(_references(first.case)):
        used.add(path := _rung(case, folder))
        made.append(latest := replace(first, path=path, row=runfile.read_attributes(path)))
        if number:
            before, limits = limits, _errors(made[-2], latest)
            least = min(np.nan_to_num(_errors(run, latest)[measure], nan=np.inf) for run in runs)
            if not least <= limits[measure] < before[measure]:
                break
    placing.duplicate(path, folder / first.path.name)
    sizes = {"field": latest.grid.norm(latest.field(-1)), "energy": 1.0}
    return latest, {name: max(limit, ROUNDING * sizes[name]) for name, limit in limits.items()}


@Analysis(
    {"work_precision": FIGURE},
    {"work_precision": TABLE},
    [final_fields, _needs],
    OPTIONS,
    own_runs=_references,
    compares_times=True,
    stored_runs="references/*.nc",
)
def work_precision(results: Results, measure: str = "field") -> Products:
    rows, folder, used = [], results.folder / "references", set[Path]()
    for earlier in folder.glob("*.nc"):  # copies of rungs
        earlier.unlink()
    for labels, runs in results.groups(results.swept_except(*METHOD_KEYS)):
        reference, limits = _reference(runs, measure, folder, used)
        resolved = reference.case.to_dict() | dict.fromkeys(JUDGING_KEYS)
        reference.labels = {key: labels.get(key, resolved.get(key)) for key in results.plan.swept}
        # Its warnings are the problem's, which the runs carry themselves.
        tainting = [reference] if marks.mark(reference.row) not in ("", marks.WARNED) else []
        for run in [*runs, reference]:
            found = {name: run.row[name] for name in COSTS}
            found["stepping"] = "fixed" if run.case.steps else "adaptive"
            for name, error in _errors(run, reference).items():
                found[f"{name}_error"] = error if error > limits[name] else math.nan
            found |= {"is_reference": run is reference} | marks.verdict([run, *tainting])
            rows.append(run.labels | found | {f"{name}_limit": limits[name] for name in MEASURES})
    for path in set((folder / RUNGS).iterdir()) - used:
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    table = pd.DataFrame(rows)
    yield "work_precision", table.astype({"steps": "Int64"} if "steps" in table else {})
    yield "work_precision", _draw(results, table[~table["is_reference"]], measure)


def _draw(results: Results, table: Table, measure: str) -> Figure:
    """A row of panels for each problem, if they are few."""
    table, apart = (
        table.eval("attempts = steps_taken + steps_rejected"),
        results.swept_except(*METHOD_KEYS),
    )
    if len(lines.named(table, apart).categories) > MOST_ROWS:
        apart = []
    keys = [*results.swept_except(*STEP_KEYS, *apart), "stepping"]
    families = lines.Lines(table, keys, results.scheme)
    problems = families.table.groupby(lines.named(families.table, apart), observed=True)
    figure, axes = style.panels(2 * len(problems), columns=2, sharey="row")
    names = {"attempts": "steps, rejected ones too", "cpu_seconds": "CPU time (s)"}
    error = f"{measure}_error"
    for first, (_, rows) in zip(range(0, len(axes), 2), problems, strict=True):
        for axis, (cost, name) in zip(axes[first:], names.items(), strict=False):
            families.loglog(axis, rows, cost, error, order="attempts")
            axis.set_xlabel(name)
        limit = rows[f"{measure}_limit"].max()
        hidden = (rows[error].isna() & (rows["status"] != "diverged")).sum()
        remark = f"reference good to {limit:.1e}" + f"; {hidden} below that" * bool(hidden)
        axes[first + 1].set_title(remark if limit == limit else "the reference diverged", size=8)
        axes[first].set_title(style.wrapped(rows[apart].iloc[0].to_dict(), 2), size=8)
        axes[first].set_ylabel(MEASURES[measure])
    return families.finish(figure)
