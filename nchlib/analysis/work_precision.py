"""Error against cost, measured from the most accurate run of the same problem."""

import math

import numpy as np
import pandas as pd

from nchlib.analysis.convergence import distance
from nchlib.analysis.results import Data, Results, Run, worst
from nchlib.case.keys import METHOD_KEYS
from nchlib.case.registry import schemes

ADAPTIVE_STEP_WORTH = 8.0  # in equal steps, as on Example 2
COSTS = ("steps_taken", "steps_rejected", "cpu_seconds", "backend")


def _accuracy(run: Run) -> tuple[bool, bool, float]:
    """Sound before unsound, and then by the error's likely size, steps^-order."""
    case = run.case
    steps = run.row["steps_taken"] * (ADAPTIVE_STEP_WORTH if case.tol else 1)
    return run.status == "ok", case.precision == "float64", steps ** schemes[case.scheme].order


def _energy_error(run: Run, reference: Run) -> float:
    """The largest relative error at the times of the snapshots."""
    if "diverged" in (run.status, reference.status):
        return math.nan
    ours, theirs = (each.energy_at(run.case.snapshots) for each in (run, reference))
    with np.errstate(all="ignore"):
        return float(np.abs(ours / theirs - 1).max())


def analyse(results: Results, measure: str = "field") -> Data:
    rows = []
    for _, runs in results.groups(results.swept_except(*METHOD_KEYS)):
        reference = max(runs, key=_accuracy)
        for run in runs:
            own = run is reference
            costs = {name: run.row[name] for name in COSTS}
            errors = {
                "stepping": "adaptive" if run.case.tol else "fixed",
                "field_error": math.nan if own else distance(run, reference),
                "energy_error": math.nan if own else _energy_error(run, reference),
                "is_reference": own,
                "status": worst([run.status, reference.status]),
            }
            rows.append(run.labels | costs | errors)
    return {"work_precision": pd.DataFrame(rows), "measure": measure}
