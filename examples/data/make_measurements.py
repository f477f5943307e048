"""Write the data for the examples of `fit`, by a solver that shares no code with nchlib.

The operator is a dense matrix on 192 nodes, and SciPy's Radau method integrates in time.
"""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

EPSILON, DELTA, MOBILITY, NODES = 0.05, 0.07, 2.5, 192

x, h = np.linspace(-1, 1, NODES, endpoint=False, retstep=True)
distance = (x[:, None] - x + 1) % 2 - 1
kernel = h * 4 / (np.sqrt(np.pi) * DELTA**3) * np.exp(-((distance / DELTA) ** 2))
operator = np.diag(kernel.sum(1)) - kernel


def rate(t, phi):
    return -MOBILITY * operator @ (EPSILON**2 * operator @ phi + phi**3 - phi)


start = 0.1 * np.cos(4 * np.pi * x) + 0.05 * np.sin(3 * np.pi * x)
times = np.linspace(0.0005, 0.03, 60)
fields = solve_ivp(rate, (0, times[-1]), start, "Radau", times, rtol=1e-10, atol=1e-12).y
energy = h * (EPSILON**2 / 2 * fields * (operator @ fields) + (fields**2 - 1) ** 2 / 4).sum(0)
rows = "".join(f"{t:.6g},{value:.7f}\n" for t, value in zip(times, energy, strict=True))
origin = f"# From make_measurements.py, with mobility = {MOBILITY} and delta = {DELTA}.\n"
Path(__file__).with_name("energy.csv").write_text(f"{origin}time,energy\n{rows}")

# Twenty experiments measure phi at x = 0, at every other time, with a noise of 1% of its value.
centre, random = fields[NODES // 2, ::2], np.random.default_rng(0)
rows = "".join(
    f"{experiment},{t:.6g},{value * (1 + 0.01 * random.normal()):.4f}\n"
    for experiment in range(20)
    for t, value in zip(times[::2], centre, strict=True)
)
Path(__file__).with_name("centre.csv").write_text(f"{origin}experiment,time,centre\n{rows}")
