"""Error against cost, measured from the most accurate run of the same problem."""

import math
from collections.abc import Iterator

import numpy as np

from nchlib.analyses.analysis import Analysis, Products, Request, final_fields, worst
from nchlib.analyses.deferred import Results, Run, lines, pd, style
from nchlib.case import values
from nchlib.case.keys import METHOD_KEYS
from nchlib.case.registry import schemes

TABLE = """Costs, the L2 error at the final time, and the largest relative error of the energy at
the snapshots, all against the run marked as the reference."""
FIGURE = """Error against cost; lower and further left is better. The most accurate run serves as
the reference and is not drawn."""
ADAPTIVE_STEP_WORTH = 8.0  # in equal steps, as on Example 2
COSTS = ("steps_taken", "steps_rejected", "cpu_seconds", "backend")
MEASURES = {"field": "$L^2$ error at the final time", "energy": "relative error of the energy"}
OPTIONS = {"measure": lambda word: values.choice(word, list(MEASURES))}


def _needs(request: Request) -> Iterator[str]:
    if not {"steps", "dt", "tol"} & set(request.plan.swept):
        yield "needs a sweep over steps, dt or tol"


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


@Analysis({"work_precision": FIGURE}, {"work_precision": TABLE}, [final_fields, _needs], OPTIONS)
def work_precision(results: Results, measure: str = "field") -> Products:
    rows = []
    for _, runs in results.groups(results.swept_except(*METHOD_KEYS)):
        reference = max(runs, key=_accuracy)
        for run in runs:
            own = run is reference
            costs = {name: run.row[name] for name in COSTS}
            errors = {
                "stepping": "adaptive" if run.case.tol else "fixed",
                "field_error": math.nan if own else run.distance(reference),
                "energy_error": math.nan if own else _energy_error(run, reference),
                "is_reference": own,
                "status": worst([run, reference]),
            }
            rows.append(run.labels | costs | errors)
    yield "work_precision", (table := pd.DataFrame(rows))

    table = table[~table["is_reference"]].eval("attempts = steps_taken + steps_rejected")
    figure, axes = style.panels(2, sharey=True)
    keys = [*results.swept_except("steps", "dt", "tol"), "stepping"]
    families = lines.Lines(table, keys, results.scheme)
    names = {"attempts": "steps, rejected ones too", "cpu_seconds": "CPU time (s)"}
    for axis, (cost, name) in zip(axes, names.items(), strict=True):
        families.loglog(axis, families.table, cost, f"{measure}_error", order="attempts")
        axis.set_xlabel(name)
    axes[0].set_ylabel(MEASURES[measure])
    yield "work_precision", families.finish(figure)
