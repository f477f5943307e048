# A sheared mixture
#
# A mixture separates between two walls that slide past each other. At rest, its domains have no
# direction. The shear tilts them, and draws them out into bands along the flow.
import matplotlib.pyplot as plt

import nchlib

case = nchlib.Case(
    epsilon=0.05,
    domain=[[-2, 2], [-1, 1]],
    n=[96, 48],
    boundary=["periodic", "no_flux"],
    flux="laplacian",
    mobility=0.1,
    initial="random",
    parameters={"shear": 0},
    velocity=["shear*y", 0],
    t_end=1,
    accuracy_of="energy",  # the direction of the domains matters here, not the place of each
    accuracy=0.02,
    verify=True,
)

figure, axes = plt.subplots(1, 3, figsize=(10, 2.1), sharey=True, layout="constrained")
for axis, shear in zip(axes, (0, 2, 6), strict=True):
    run = nchlib.simulate(case.replace(shear=shear))
    image = run.phi.isel(time=-1).plot.imshow(
        ax=axis, x="x", vmax=1, interpolation="bicubic", add_colorbar=False
    )
    axis.set(aspect="equal", title=f"shear rate {shear}", ylabel="" if shear else "y")
figure.colorbar(image, ax=axes, label="φ at t = 1", shrink=0.8)
figure.savefig("sheared_mixture.png", dpi=110)
