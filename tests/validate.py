"""Print the comparisons of docs/validation.md. The tests assert them; this shows the margins."""

import itertools

import numpy as np
import theory
from model.test_kernels import growth_rates
from schemes.test_esi_sav import observed_order
from schemes.test_reference import beside_reference
from support import BOUNDARIES, BUBBLES, EXAMPLE_1, REFERENCE, SCHEMES, energy_at, simulate
from tabulate import tabulate


def show(title, header, rows):
    print(f"\n## {title}\n\n{tabulate(rows, header, 'github', disable_numparse=True)}", flush=True)


def reference_row(name):
    ours, theirs = beside_reference(name)
    if name == "bubbles":
        return name, f"{np.abs(ours[:, 1] / theirs[:, 1] - 1).max():.2%} in energy"
    return name, f"{np.abs(ours - theirs).max():.1e}"


def order_row(boundary, relax):
    cases = [
        EXAMPLE_1.replace(n=100, scheme=scheme, boundary=boundary, relax=relax)
        for scheme in SCHEMES
    ]
    return boundary, relax, *[f"{observed_order(case):.2f}" for case in cases]


def growth_row(kernel):
    settings = itertools.product(["nonlocal", "laplacian"], BOUNDARIES[:2], [1, 2, 3])
    measured, expected = np.array([growth_rates(kernel, *setting) for setting in settings]).T
    return kernel, f"{np.abs(measured / expected - 1).max():.0e}"


def adaptive_row(tol):
    times, energies = np.array(REFERENCE["bubbles"]["rows"]).T[:2]
    run = simulate(BUBBLES, tol=tol)
    error = np.abs(energy_at(run, times) / energies - 1).max()
    return f"{tol:.0e}", run.steps_taken, run.steps_rejected, f"{error:.3%}"


show("Reference solutions", ["Case", "Largest difference"], map(reference_row, REFERENCE))
orders = itertools.starmap(order_row, itertools.product(BOUNDARIES, [True, False]))
show("Orders in time", ["boundary", "relax", *SCHEMES], orders)
show(
    "Linear theory",
    ["Kernel", "Largest relative error"],
    map(growth_row, [*theory.SHAPES, "local"]),
)
tolerances = [1e-2, 3e-3, 1e-3, 4e-4, 1e-4, 1e-5, 1e-6]
show(
    "Adaptive steps", ["tol", "Steps", "Rejected", "Error in energy"], map(adaptive_row, tolerances)
)
