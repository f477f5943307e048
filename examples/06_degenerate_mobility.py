# A degenerate mobility
#
# With a constant mobility, the small drop dissolves and feeds the large one through the bulk
# (Ostwald ripening). A mobility that vanishes in the pure phases nearly closes that path.
# The fields are shown at the end, and the dashed circles are the drops at the start.
import matplotlib.pyplot as plt

import nchlib

case = nchlib.Case(
    epsilon=0.05,
    n=64,
    flux="laplacian",
    initial="tanh(max(0.4 - hypot(x + 0.4, y), 0.25 - hypot(x - 0.55, y))/(sqrt(2)*epsilon))",
    t_end=0.5,
    probes={"small_drop": {"integral": "(x > 0.2) * (1 + phi)/2"}},
)
runs = {
    mobility: nchlib.simulate(case.replace(mobility=mobility)) for mobility in (1, "(1 - phi^2)^2")
}

figure, axes = plt.subplots(1, 3, figsize=(10, 2.9), layout="constrained")
for axis, (mobility, run) in zip(axes[:2], runs.items(), strict=True):
    run.phi.isel(time=-1).plot(ax=axis, x="x", vmax=1, add_colorbar=False)
    run.phi.isel(time=0).plot.contour(ax=axis, x="x", levels=[0], colors="k", linestyles="--")
    axis.set(aspect="equal", title=f"M = {mobility}")
    axes[2].plot(run.t, run.small_drop, label=f"M = {mobility}")
axes[2].set(xlabel="t", ylabel="area of the small drop")
axes[2].legend()
figure.savefig("degenerate_mobility.png")
