"""Each run's verdict, with the evidence: the true energy, the modified one, xi and the mass."""

import numpy as np
import pandas as pd

from nchlib.analysis.energy import single_curve
from nchlib.analysis.results import Data, Results

MOST_PANELS = 16


def analyse(results: Results) -> Data:
    rows = []
    for run in results.runs:
        energy, modified, xi, mass = run.read("energy", "modified_energy", "xi", "mass")
        evidence = {
            "final_energy": energy[-1],
            "energy_rise": (energy - np.minimum.accumulate(energy)).max(),
            "modified_energy_rise": (modified - np.minimum.accumulate(modified)).max(),
            "xi_deviation": np.abs(xi - 1).max(),
            "mass_drift": np.abs(mass - mass[0]).max(),
            "status": run.status,
            "status_reason": run.row["status_reason"],
        }
        rows.append(run.labels | evidence)
    drawn = results.runs
    if len(drawn) > MOST_PANELS:
        drawn = sorted(drawn, key=lambda run: run.status == "ok")[:MOST_PANELS]
    return {"stability": pd.DataFrame(rows), "curves": [single_curve(r, r.labels) for r in drawn]}
