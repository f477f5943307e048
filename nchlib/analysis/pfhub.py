"""PFHub benchmarks 1a (periodic) and 1b (no flux), beside the published energies.

With c = 0.5 + 0.2 phi they are the local equation with epsilon^2 = 2.5 and M = 4, and F = 0.032 E.
"""

import numpy as np
import pandas as pd

from nchlib.analysis import published
from nchlib.analysis.curves import outline
from nchlib.analysis.results import Data, Results
from nchlib.storage.atomic import replacing

ENERGY_FACTOR = 0.032
BENCHMARKS = {"periodic": "1a", "no_flux": "1b"}
COLUMNS = ["benchmark", "source", "time", "free_energy", "published_energy", "difference_percent"]


def analyse(results: Results) -> Data:
    rows, curves = [], []
    uploads = results.folder / "pfhub_upload"
    uploads.mkdir(exist_ok=True)
    others = results.swept_except("boundary")
    for run in results.runs:
        benchmark = BENCHMARKS[run.row["boundary"]]
        t, energy = run.read("t", "energy")
        energy = ENERGY_FACTOR * energy
        kept = outline(energy)
        curve = pd.DataFrame({"time": t[kept], "free_energy": energy[kept]})
        # The upload has no column for a verdict, so its name carries it.
        tags = [benchmark, *([run.path.stem] if others else []), *{run.status} - {"ok"}]
        with replacing(uploads / f"free_energy_{'_'.join(tags)}.csv") as draft:
            curve.to_csv(draft, index=False)
        curves.append(curve.assign(**run.labels, benchmark=benchmark, status=run.status))
        ours = np.interp(published.PFHUB_TIMES, t, energy, right=np.nan)
        for source, theirs in published.PFHUB_ENERGIES[benchmark].items():
            for time, own, other in zip(published.PFHUB_TIMES, ours, theirs, strict=True):
                cells = (benchmark, source, time, own, other, 100 * (own / other - 1))
                rows.append(
                    run.labels | dict(zip(COLUMNS, cells, strict=True)) | {"status": run.status}
                )
    return {"pfhub": pd.DataFrame(rows), "curves": pd.concat(curves, ignore_index=True)}
