"""The L2 distance at t_end to the local equation, which should fall as delta^2."""

import pandas as pd

from nchlib.analysis.convergence import distance
from nchlib.analysis.rates import slopes
from nchlib.analysis.results import Data, Results, Run, worst
from nchlib.storage.plan import Label

KERNEL_KEYS = ("kernel", "delta", "symbol")


def analyse(results: Results) -> Data:
    shared = results.swept_except(*KERNEL_KEYS)

    def problem(run: Run) -> tuple[Label, ...]:
        return tuple(run.labels[key] for key in shared)

    local = [run for run in results.runs if run.row["kernel"] == "local"]
    any_delta = {problem(run): run for run in local}
    # A formula may use delta, so the local run with the same one comes first.
    same_delta = {(problem(run), run.row["delta"]): run for run in local}
    along = results.swept_besides("delta")
    keys = [key for key in results.plan.swept if key in (*along, "kernel", "symbol")]
    rows = []
    for _, runs in results.groups(keys):
        runs = [run for run in runs if run.row["kernel"] != "local" and problem(run) in any_delta]
        runs.sort(key=lambda run: -run.row["delta"])
        limits = [same_delta.get((problem(r), r.row["delta"]), any_delta[problem(r)]) for r in runs]
        distances = list(map(distance, runs, limits))
        rates = slopes([run.row["delta"] for run in runs], distances)
        for i, run in enumerate(runs):
            status = worst(each.status for each in (limits[i], *runs[max(i - 1, 0) : i + 1]))
            found = {"distance": distances[i], "rate": rates[i], "status": status}
            rows.append(run.labels | {"delta": run.row["delta"]} | found)
    columns = [*results.plan.swept, "distance", "rate", "status"]
    return {"local_limit": pd.DataFrame(rows, columns=columns), "keys": keys}
