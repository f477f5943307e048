"""Ordinary cases drawn at random, against solutions on grids that are fine enough.

A reference is accepted only if one on another fine grid agrees with it. Neither is checked by
nchlib's own estimates, which are what is being tested.
"""

import warnings
from typing import NamedTuple

import numpy as np

import nchlib
from nchlib import Case
from nchlib.geometry.geometry import geometry_of
from nchlib.geometry.interpolation import interpolate

KINDS = ("random", "waves", "front", "drop", "sharp", "quench", "source")
WIDTHS = {"gaussian": 1, "exponential": 0.4, "top_hat": 1.4, "bump": 1.9, "local": 1}  # in epsilon
CELLS = {1: (48, 128), 2: (24, 44), 3: (12, 16)}
# The references have this many times the cells. The trapezoid rule and jumps need the most.
FINER = {1: (15, 21), 2: (4, 5), 3: (3, 4)}


class Trial(NamedTuple):
    kind: str
    error: float  # the true one, of the field at the snapshots
    uncertainty: float  # the distance between the two references
    estimate: float  # of the error in space
    accuracy_status: str
    is_unsound: bool
    has_warning: bool
    n: int  # along x

    @property
    def marked(self):
        return self.is_unsound or self.accuracy_status == "doubtful"


def draw(seed):
    """A case with no steps given, on a grid whose spacing is 0.5 to 1.5 times epsilon."""
    rng = np.random.default_rng([seed, 2])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    kind, ndim = KINDS[seed % len(KINDS)], pick(*[1] * 11, *[2] * 8, 3)
    axes, n = "xyz"[:ndim], int(rng.integers(*CELLS[ndim]))
    epsilon = 2 / n / rng.uniform(0.5, 1.5)
    boundary = pick("periodic", "no_flux", *["truncated"] * (ndim == 1 and kind != "front"))
    kernel = pick("gaussian", "gaussian", "gaussian", "local", "local", *list(WIDTHS)[1:4])
    kernel = "gaussian" if (kernel, boundary) == ("local", "truncated") else kernel
    keys = {
        "domain": [[-1, 1]] * ndim, "n": n, "boundary": boundary, "kernel": kernel,
        "epsilon": epsilon, "delta": epsilon * WIDTHS[kernel] * rng.uniform(0.9, 1.2),
        "flux": pick("nonlocal", "laplacian"), "snapshots": pick(2, 3, 6),
        "t_end": epsilon**2 * 10 ** rng.uniform(1, 3),
    }  # fmt: skip
    if kernel != "local" and boundary != "truncated":
        keys["symbol"] = pick("quadrature", "quadrature", "exact")
    # These waves and this distance are smooth across periodic and mirrored walls alike.
    waves = " + ".join(
        f"{rng.uniform(0.03, 0.1):.3f}*"
        + "*".join(f"cos({rng.integers(1, 5)}*pi*{x} + {phase:.2f})" for x in axes)
        for phase in rng.uniform(0, 6, 3) * (boundary != "no_flux")
    )
    centre, radius = rng.uniform(-0.05, 0.05), rng.uniform(0.3, 0.45)
    squared = " + ".join(f"({x} - {centre:.3f})^2" for x in axes)
    mean = rng.uniform(-0.3, 0.3)
    if kind == "random":
        keys |= {"initial": "random", "seed": seed, "phi_a": mean, "random_cells": n}
    elif kind in ("waves", "quench"):
        keys["initial"] = f"{mean:.3f} + {waves}"
    if kind == "quench":
        keys |= {"potential": "flory_huggins", "theta": rng.uniform(0.3, 0.55), "theta_c": 1}
    elif kind == "front":  # a flat front that a slight tilt drives a part of the way to a wall
        tilt = 10 ** rng.uniform(-3.5, -1.5)
        keys |= {
            "flux": "allen_cahn", "boundary": "no_flux",
            "potential": f"(phi^2 - 1)^2/4 - {tilt:.3g}*phi",
            "initial": f"-tanh((x + {radius - 0.2:.3f})/(sqrt(2)*epsilon))",
            "t_end": rng.uniform(0.1, 0.5) / (2.12 * tilt * epsilon),
        }  # fmt: skip
    elif kind in ("drop", "sharp"):
        inside = f"({radius**2:.4f} - ({squared}))/{2 * radius:.3f}"
        smooth, sharp = f"tanh({inside}/(sqrt(2)*epsilon))", f"where({inside} > 0, 0.95, -0.95)"
        keys["initial"] = smooth if kind == "drop" else sharp
        if ndim > 1 and rng.random() < 0.6:  # it shrinks, for a part of its life
            life = radius**2 / (2 * (ndim - 1) * epsilon**2)
            keys |= {"flux": "allen_cahn", "t_end": rng.uniform(0.3, 0.8) * life}
    elif kind == "source":
        width = epsilon * 10 ** rng.uniform(-0.6, 0.4)
        strength = 0.1 * 2**ndim / (np.pi**0.5 * width) ** ndim / keys["t_end"]
        keys |= {"initial": -0.9, "source": f"{strength:.4g}*exp(-({squared})/{width:.4g}^2)"}
    return kind, Case(**keys)


def references(case):
    """Runs on two fine grids, of which the second is the finer and has the shorter steps."""
    fine = case.replace(verify=False)
    if case.boundary != "truncated":
        fine = fine.replace(symbol="exact")
    more = 2 if case.boundary == "truncated" else 1
    settings = zip(FINER[len(case.domain)], (1e-4, 3e-6), strict=True)
    return [nchlib.simulate(fine.replace(n=more * case.n * k, accuracy=a)) for k, a in settings]


def true_error(case, run, reference):
    """The largest relative error at the snapshots after the start, as `accuracy` defines it."""
    if "diverged" in (run.status, reference.status):
        return np.inf
    ours, theirs = (geometry_of(case.replace(n=each.n)) for each in (run, reference))
    right = [interpolate(field, theirs, ours) for field in reference.phi.values]
    sizes = np.array([ours.spread(field) for field in right])
    sizes = np.maximum(sizes, 0.01 * np.maximum.accumulate(sizes))
    gaps = np.array([ours.spread(*pair) for pair in zip(run.phi.values, right, strict=True)])
    return float((gaps / sizes)[1:].max())


def trial(kind, case, fine):
    run = nchlib.simulate(case)
    return Trial(
        kind, true_error(case, run, fine[1]), true_error(case, *fine), run.estimated_space_error,
        run.accuracy_status, run.status != "ok", bool(run.warnings), int(run.n),
    )  # fmt: skip


def trials(seed):
    """One case on the grid drawn for it and, unless its start has a jump, with `n: auto`."""
    with warnings.catch_warnings(action="ignore"):
        kind, case = draw(seed)
        fine = references(case)
        chosen = None if kind == "sharp" else trial(kind, case.replace(n="auto"), fine)
        return trial(kind, case, fine), chosen
