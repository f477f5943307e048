# An event: a drop vanishes
#
# Under the Allen-Cahn equation, a drop shrinks by its curvature. A probe records its area, and an
# event stops the run when it is gone. For a sharp interface, R^2 = R0^2 - 2 epsilon^2 t.
import matplotlib.pyplot as plt
import numpy as np

import nchlib

case = nchlib.Case(
    parameters={"radius": 0.5},
    epsilon=0.04,
    n=64,
    kernel="local",
    flux="allen_cahn",
    initial="tanh((radius - hypot(x, y))/(sqrt(2)*epsilon))",
    t_end=200,
    probes={"area": {"integral": "(1 + phi)/2"}},
    events={"gone": "phi_max < 0"},
    stop_at="gone",
)
runs = {radius: nchlib.simulate(case.replace(radius=radius)) for radius in (0.4, 0.5, 0.6)}

figure, axis = plt.subplots(figsize=(6.5, 3.2), layout="constrained")
for radius, run in runs.items():
    axis.plot(run.t, run.area, label=f"$R_0$ = {radius}: gone at t = {run.event_gone:.1f}")
    lifetime = radius**2 / (2 * case.epsilon**2)
    (theory,) = axis.plot([0, lifetime], [np.pi * radius**2, 0], "k:")
theory.set_label("sharp interface")
axis.set(xlabel="t", ylabel="area of the drop")
axis.legend()
figure.savefig("shrinking_drop.png")
