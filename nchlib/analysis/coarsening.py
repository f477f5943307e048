"""Power laws of the domain length and of the energy, fitted seed by seed."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from nchlib.analysis.results import Data, Results, Run, worst
from nchlib.analysis.structure import structure
from nchlib.analysis.window import FEWEST_FITTED_SNAPSHOTS, fitting_window
from nchlib.model.potentials import make_potential

CONFIDENCE = 0.95
MOST_SPECTRA = 5  # times at which the structure factor is kept
# Past this share of the box, domains feel its size and stop following a power law.
LARGEST_FREE_LENGTH = 0.6


def exponent(t: Sequence[float], values: Sequence[float]) -> float:
    if len(t) < FEWEST_FITTED_SNAPSHOTS or not (np.asarray(values) > 0).all():
        return math.nan
    return float(np.polyfit(np.log(t), np.log(values), 1)[0])


def interval(samples: Sequence[float]) -> tuple[float, float, float]:
    """The mean, and the ends of its confidence interval by Student's t."""
    values = pd.Series(samples, dtype=float).dropna()
    half = stdtrit(len(values) - 1, (1 + CONFIDENCE) / 2) * values.sem()
    return values.mean(), values.mean() - half, values.mean() + half


def _bulk_energy(run: Run) -> float:
    """The energy without interfaces: F's convex envelope at the mean of phi, times the volume."""
    mean = run.read("mass")[0][0] / run.grid.volume
    phi = np.linspace(-2, 2, 1601)
    energy = make_potential(run.case)(phi)[0]
    left, right = (side & np.isfinite(energy) for side in (phi < mean, phi >= mean))
    share = (mean - phi[left, None]) / (phi[right] - phi[left, None])
    chords = (1 - share) * energy[left, None] + share * energy[right]
    return float(chords.min()) * run.grid.volume if chords.size else 0.0


def _measure(
    run: Run, bulk: float, window: tuple[float, float]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    (times,) = run.read("time")
    fitted = np.flatnonzero((window[0] <= times) & (times <= window[1]))
    kept = fitted[np.linspace(0, len(fitted) - 1, min(len(fitted), MOST_SPECTRA)).astype(int)]
    lengths, spectra = [], [pd.DataFrame(columns=["time", "k", "S"], dtype=float)]
    for index, time in enumerate(times):
        k, factor, length = structure(run.field(index), run.grid)
        lengths.append(length)
        if index in kept:
            spectra.append(pd.DataFrame({"time": time, "k": k, "S": factor}))
    history = {
        "time": times,
        "length": lengths,
        "excess_energy": run.energy_at(times) - bulk,
    }
    frame = pd.DataFrame(history).assign(in_window=np.isin(np.arange(len(times)), fitted))
    return frame[times > 0], pd.concat(spectra)


def analyse(results: Results, window: Sequence[float] | None = None) -> Data:
    fits, histories, spectra = [], [], []
    for labels, runs in results.groups(results.swept_except("seed")):
        first = runs[0]
        span, bulk = fitting_window(first.case.t_end, window), _bulk_energy(first)
        used = [run for run in runs if run.status == "ok"] or runs
        status = worst(run.status for run in runs)
        laws: dict[str, list[float]] = {"length": [], "energy": []}
        spectrum, longest = [], 0.0
        for run in runs:
            history, factors = _measure(run, bulk, span)
            histories.append(_labelled(history, run.labels, run.status))
            if run in used:
                inside = history[history["in_window"]]
                laws["length"].append(exponent(inside["time"], inside["length"]))
                laws["energy"].append(exponent(inside["time"], inside["excess_energy"]))
                longest = max([longest, *inside["length"]])
                spectrum.append(factors)
        fit = {
            "seeds": int(np.isfinite(laws["length"]).sum()),
            "window_start": span[0],
            "window_end": span[1],
        }
        fit |= {name: float(f"{fit[name]:.8g}") for name in ("window_start", "window_end")}
        for name, samples in laws.items():
            names = (f"{name}_exponent", f"{name}_low", f"{name}_high")
            fit |= dict(zip(names, interval(samples), strict=True))
        doubts = {
            "domains near the size of the box": longest
            > LARGEST_FREE_LENGTH * min(first.grid.lengths),
            "runs stopped before the window's end": any(
                run.row["t_final"] < min(span[1], run.case.t_end) * (1 - 1e-6) for run in used
            ),
        }
        note = "; ".join(doubt for doubt, holds in doubts.items() if holds)
        fits.append(labels | fit | {"status": status, "note": note})
        mean = pd.concat(spectrum).groupby(["time", "k"], as_index=False).mean()
        spectra.append(_labelled(mean, labels, worst(run.status for run in used)))
    return {
        "coarsening": pd.DataFrame(fits),
        "domain_length": pd.concat(histories, ignore_index=True),
        "structure_factor": pd.concat(spectra, ignore_index=True),
    }


def _labelled(table: pd.DataFrame, labels: dict, status: str) -> pd.DataFrame:
    return table.assign(**labels, status=status)[[*labels, *table.columns, "status"]]
