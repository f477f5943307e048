"""CPU time of each run, and the gain over the dense solver where that was run too."""

import math
from pathlib import Path

import pandas as pd

from nchlib.analysis import published
from nchlib.analysis.results import Data, Results


def analyse(results: Results, compare: str | None = None) -> Data:
    paired = "boundary" not in results.swept_besides("solver")
    dense: dict[Path, float] = {}
    for _, runs in results.groups(results.swept_except("solver", "boundary")):
        for direct in (run for run in runs if run.row["solver"] == "direct"):
            # `fft` cannot run on `truncated`, so the boundary may be paired with the solver.
            alike = [run for run in runs if paired or run.row["boundary"] == direct.row["boundary"]]
            dense |= {run.path: direct.row["cpu_seconds"] for run in alike}
    rows = []
    for run in results.runs:
        seconds, steps = run.row["cpu_seconds"], run.row["steps_taken"]
        row = run.labels | {
            "nodes": run.grid.size,
            "steps_taken": steps,
            "cpu_seconds": seconds,
            "ms_per_step": 1e3 * seconds / max(steps + run.row["steps_rejected"], 1),
            "backend": run.row["backend"],
            "cg_iterations": run.row["cg_iterations"],
            "speedup": dense.get(run.path, math.nan) / seconds,
        }
        if compare:
            times = published.PAPER_SECONDS.get((run.row["scheme"], run.row["solver"]))
            row["paper_seconds"] = published.in_paper(times, steps)
        rows.append(row | {"status": run.status})
    table = pd.DataFrame(rows)
    unused = [name for name in ("cg_iterations", "speedup") if table[name].isna().all()]
    return {"timing": table.drop(columns=unused)}
