# A sheared mixture
#
# A mixture separates between two walls that slide past each other, the upper one to the right. The
# shear tilts its domains, and draws them out into bands along the flow.
import matplotlib.pyplot as plt

import nchlib

case = nchlib.Case(
    epsilon=0.06,
    domain=[[-2, 2], [-1, 1]],
    n=[72, 36],
    boundary=["periodic", "no_flux"],
    flux="laplacian",
    mobility=0.15,
    initial="random",
    velocity=["2*y", 0],
    scheme="etdrk4",
    t_end=5,
    snapshots=[0.7, 1.5, 5],
    tol=1e-3,
    verify=False,  # the direction of the domains matters here, not the place of each
)
run = nchlib.simulate(case)

figure, axes = plt.subplots(1, 3, figsize=(10, 2.1), sharey=True, layout="constrained")
for axis, phi in zip(axes, run.phi, strict=True):
    image = phi.plot.imshow(ax=axis, x="x", vmax=1, interpolation="bicubic", add_colorbar=False)
    axis.set(aspect="equal", title=f"t = {float(phi.time):g}")
    axis.label_outer()
figure.colorbar(image, ax=axes, label="φ", shrink=0.8)
figure.savefig("sheared_mixture.png", dpi=110)
