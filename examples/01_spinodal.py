# Spinodal decomposition
#
# A nearly uniform mixture separates into two phases, which then coarsen while the energy falls.
# No time step is given, so nchlib chooses steps that keep the relative error under 1e-3.
import matplotlib.pyplot as plt

import nchlib

case = nchlib.Case(
    epsilon=0.025,
    n=128,
    flux="laplacian",  # the Laplacian of mu, as in most papers
    initial="random",
    t_end=0.5,
    snapshots=[0.01, 0.05, 0.5],
)
run = nchlib.simulate(case)

figure, axes = plt.subplots(1, 4, figsize=(11, 2.7), layout="constrained")
for axis, time in zip(axes[:3], case.snapshots, strict=True):
    image = run.phi.sel(time=time).plot(ax=axis, x="x", vmax=1, add_colorbar=False)
    axis.set(aspect="equal", title=f"t = {time}")
figure.colorbar(image, ticks=[-1, 0, 1]).ax.set_title(r"$\phi$")
axes[3].semilogx(run.t[1:], run.energy[1:])
axes[3].set(xlabel="t", ylabel="energy", xlim=(1e-4, case.t_end))
figure.savefig("spinodal.png")
