"""Benchmarks II and III of Church and others (2019), as in timondy/PhaseFieldBenchmarking."""

import numpy as np

from nchlib import Case

METASTABLE = Case(
    epsilon=0.18, kernel="local", domain=[0, "2*pi"], n=128, t_end=1e4,
    initial="cos(2*x) + exp(cos(x + 0.1))/100",
)  # fmt: skip
# When the energy passes halfway between its two levels, by SciPy's integrators at 1e-9.
HALFWAY_ENERGY, JUMP_TIME = 0.5091, 8319.04

# In units of pi: x, y and the radius.
CIRCLES = [
    *[(1 / 2, 1 / 2, 1 / 5), (1 / 4, 3 / 4, 2 / 15), (1 / 2, 5 / 4, 2 / 15), (1, 1 / 4, 1 / 10)],
    *[(3 / 2, 1 / 4, 1 / 10), (1, 1, 1 / 4), (3 / 2, 3 / 2, 1 / 4)],
]
# When phi turns negative at the first and the last centre: the limit of ESI-SAV as tol shrinks,
# and of an implicit solver written apart from nchlib.
VANISHING_TIMES = (6.345, 26.007)
SEVEN_CIRCLES = Case(
    epsilon=0.1, kernel="local", domain=[[0, "2*pi"]] * 2, n=128, t_end=27,
    snapshots=[t * share for t in VANISHING_TIMES for share in np.linspace(0.99, 1.01, 21)],
    initial=" + ".join(["-1"] + [
        f"2*exp(-epsilon^2/min(hypot(x - {x}*pi, y - {y}*pi) - {radius}*pi, -1e-9)^2)"
        for x, y, radius in CIRCLES
    ]),
)  # fmt: skip


def jump_time(run):
    return float(np.interp(-HALFWAY_ENERGY, -run.energy, run.t, right=np.nan))


def vanishing_times(run):
    centres = [run.phi.values[:, node, node] for node in (32, 96)]
    crossings = [np.flatnonzero(phi < 0)[0] + np.array([0, -1]) for phi in centres]
    return [
        float(np.interp(0, phi[around], run.time[around]))
        for phi, around in zip(centres, crossings, strict=True)
    ]
