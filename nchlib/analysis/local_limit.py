"""The L2 distance at t_end to the local equation, which should fall as delta^2."""

import pandas as pd

from nchlib.analysis.convergence import distance
from nchlib.analysis.rates import slopes
from nchlib.analysis.results import Data, Results, worst

KERNEL_KEYS = ("kernel", "delta", "symbol")


def analyse(results: Results) -> Data:
    shared = results.swept_except(*KERNEL_KEYS)
    local = {
        tuple(run.labels[key] for key in shared): run
        for run in results.runs
        if run.row["kernel"] == "local"
    }
    rows = []
    for labels, runs in results.groups(results.swept_except("delta")):
        limit = local.get(tuple(labels[key] for key in shared))
        if limit is None or runs[0].row["kernel"] == "local":
            continue
        runs.sort(key=lambda run: -run.row["delta"])
        distances = [distance(run, limit) for run in runs]
        rates = slopes([run.row["delta"] for run in runs], distances)
        for i, run in enumerate(runs):
            status = worst(each.status for each in (limit, *runs[max(i - 1, 0) : i + 1]))
            found = {"distance": distances[i], "rate": rates[i], "status": status}
            rows.append(run.labels | {"delta": run.row["delta"]} | found)
    columns = [*results.plan.swept, "distance", "rate", "status"]
    return {"local_limit": pd.DataFrame(rows, columns=columns)}
