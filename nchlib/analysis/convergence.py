"""Convergence in time: the L2 distance at t_end to the run with the next finer step."""

import itertools
import math

import pandas as pd

from nchlib.analysis import published
from nchlib.analysis.rates import cauchy_rates
from nchlib.analysis.results import Data, Results, Run, worst


def distance(run: Run, other: Run) -> float:
    field, reference = run.final_field(), other.final_field()
    return math.nan if field is None or reference is None else run.grid.norm(field - reference)


def analyse(results: Results, compare: str | None = None) -> Data:
    rows = []
    for _, runs in results.groups(results.swept_besides("steps", "dt")):
        runs.sort(key=lambda run: -run.row["dt"])
        pairs = list(itertools.pairwise(runs))
        errors = [distance(*pair) for pair in pairs]
        rates = cauchy_rates([run.row["dt"] for run in runs], errors)
        for i, (run, _) in enumerate(pairs):
            involved = runs[max(i - 1, 0) : i + 2]  # the rate rests on the coarser run as well
            row = run.labels | {"dt": run.row["dt"], "error": errors[i], "rate": rates[i]}
            if compare:
                scheme, steps = run.row["scheme"], run.row["steps"]
                row["paper_error"] = published.in_paper(published.PAPER_ERRORS[scheme], steps)
                row["paper_rate"] = published.in_paper(published.PAPER_RATES[scheme], steps)
            rows.append(row | {"status": worst(each.status for each in involved)})
    return {"convergence": pd.DataFrame(rows)}
