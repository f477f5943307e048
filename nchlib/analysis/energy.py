"""The energy over time, with its spread over seeds."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nchlib.analysis.curves import common_times, outline
from nchlib.analysis.results import Data, Results, Run, worst
from nchlib.model.grid import Array
from nchlib.storage.plan import Label

MOST_UNSOUND_DRAWN = 5  # in each group


class Curve(NamedTuple):
    labels: dict[str, Label]
    status: str
    t: Array
    energy: Array
    modified: Array | None = None  # of a single run
    band: tuple[Array, Array] | None = None  # of several


def single_curve(run: Run, labels: dict[str, Label]) -> Curve:
    t, energy, modified = run.read("t", "energy", "modified_energy")
    kept = outline(energy)
    return Curve(labels, run.status, t[kept], energy[kept], modified[kept])


def _mean_curve(runs: list[Run], labels: dict[str, Label]) -> Curve:
    """A run that stopped at a steady state keeps its last energy."""
    t = common_times(max(run.row["t_final"] for run in runs))
    total, low, high = np.zeros_like(t), np.full_like(t, np.inf), np.full_like(t, -np.inf)
    for run in runs:
        energy = run.energy_at(t)
        total, low, high = total + energy, np.minimum(low, energy), np.maximum(high, energy)
    return Curve(labels, "ok", t, total / len(runs), band=(low, high))


def analyse(results: Results) -> Data:
    rows, curves = [], []
    for labels, runs in results.groups(results.swept_except("seed")):
        sound = [run for run in runs if run.status == "ok"]
        unsound = [run for run in runs if run.status != "ok"]
        if len(sound) > 1:
            curves.append(_mean_curve(sound, labels))
        alone = (sound if len(sound) == 1 else []) + unsound[:MOST_UNSOUND_DRAWN]
        curves += [single_curve(run, labels) for run in alone]
        final = pd.DataFrame(
            [run.row for run in sound or runs], columns=["t_final", "final_energy"]
        )
        summary = {
            "runs": len(runs),
            "unsound": len(unsound),
            "t_final": final["t_final"].mean(),
            "final_energy": final["final_energy"].mean(),
            "least_energy": final["final_energy"].min(),
            "greatest_energy": final["final_energy"].max(),
            "status": worst(run.status for run in runs),
        }
        rows.append(labels | summary)
    return {"energy": pd.DataFrame(rows), "curves": curves}
