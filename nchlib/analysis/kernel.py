"""The kernels of a study: their profiles, their symbols, and what the grid makes of them."""

import numpy as np
import pandas as pd

from nchlib.analysis.results import Data, Results, worst
from nchlib.model.doubts import resolved_share
from nchlib.model.problem import Problem

KERNEL_KEYS = ("kernel", "delta", "epsilon", "domain", "n")
VISIBLE_SHARE = 2e-3  # of its peak, under which a profile is not drawn
LARGEST_K_DELTA = 12.0
POINTS = 401


def analyse(results: Results) -> Data:
    rows, curves = [], []
    for labels, runs in results.groups([key for key in results.plan.swept if key in KERNEL_KEYS]):
        problem = Problem(runs[0].case)
        if (kernel := problem.kernel) is None:
            continue
        case = problem.case
        labels = {"kernel": case.kernel} | labels | {"delta": case.delta}
        facts = {
            "integral": kernel.integral,
            "eps2_integral": case.epsilon**2 * kernel.integral,
            "delta_over_h": case.delta / max(problem.grid.spacings),
            "resolved_moment": resolved_share(problem.grid, kernel),
            "status": worst(run.status for run in runs),
        }
        rows.append(labels | facts)
        r = np.linspace(0, 1.1 * kernel.reach, 10 * POINTS)[1:]
        r = np.linspace(0, 1.1 * r[kernel(r) > VISIBLE_SHARE * kernel(r).max()][-1], POINTS)[1:]
        k = np.linspace(0, LARGEST_K_DELTA / case.delta, POINTS)[1:]
        curve = {"r": r, "J": kernel(r), "k": k, "L": kernel.exact_symbol(k)}
        curves.append(pd.DataFrame(labels | curve))
    return {"kernel": pd.DataFrame(rows), "curves": pd.concat(curves, ignore_index=True)}
