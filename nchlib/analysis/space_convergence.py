"""Convergence in space: the L2 distance at t_end to the next finer grid, on the coarser's nodes."""

import itertools
import math

import numpy as np
import pandas as pd

from nchlib.analysis.rates import cauchy_rates
from nchlib.analysis.results import Data, Results, Run, worst
from nchlib.model.grid import Array, Grid


def interpolate(field: Array, source: Grid, target: Grid) -> Array:
    """By the grid's own Fourier or cosine series; on `truncated`, by quintic splines."""
    from scipy import fft
    from scipy.interpolate import make_interp_spline

    for axis, (nodes, wanted) in enumerate(zip(source.nodes, target.nodes, strict=True)):
        n = len(nodes)
        angle = np.pi * (wanted[:, None] - source.domain[axis][0]) / source.lengths[axis]
        lines = np.moveaxis(field, axis, 0)
        if source.boundary == "periodic":
            waves = np.exp(2j * angle * fft.fftfreq(n, 1 / n))
            lines = np.tensordot(waves, fft.fft(lines, axis=0) / n, 1).real
        elif source.boundary == "no_flux":
            waves = np.cos(angle * np.arange(n)) * np.where(np.arange(n), 1, 0.5)
            lines = np.tensordot(waves, fft.dct(lines, axis=0) / n, 1)
        else:
            lines = make_interp_spline(nodes, lines, k=min(5, n - 1))(wanted)
        field = np.moveaxis(lines, 0, axis)
    return field


def _distance(coarse: Run, fine: Run) -> float:
    field, reference = coarse.final_field(), fine.final_field()
    if field is None or reference is None:
        return math.nan
    return coarse.grid.norm(field - interpolate(reference, fine.grid, coarse.grid))


def analyse(results: Results) -> Data:
    rows = []
    for _, runs in results.groups(results.swept_besides("n")):
        runs.sort(key=lambda run: run.grid.size)
        spacings = [max(run.grid.spacings) for run in runs]
        errors = [_distance(*pair) for pair in itertools.pairwise(runs)]
        for i, rate in enumerate(cauchy_rates(spacings, errors)):
            status = worst(run.status for run in runs[max(i - 1, 0) : i + 2])
            rows.append(
                runs[i].labels
                | {"h": spacings[i], "error": errors[i], "rate": rate, "status": status}
            )
    return {"space_convergence": pd.DataFrame(rows)}
