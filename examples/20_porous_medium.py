# Separation in a porous medium
#
# The region is the white part of an image, and the grains are drawn in grey. The mixture separates
# in the pores, and coarsens. The grains favour the red phase, by `outside`, so that phase wets them
# and bridges the throats, while the blue one withdraws to the wide pores.
from pathlib import Path

import matplotlib.pyplot as plt

import nchlib

case = nchlib.Case(
    region=Path(__file__).parent / "data/pores.png",
    outside=0.5,
    n=96,
    epsilon=0.03,
    flux="laplacian",
    initial="random",
    t_end=1,
    snapshots=[0.025, 0.15, 1],
    tol=1e-3,
    scheme="implicit",
    verify=False,
)
run = nchlib.simulate(case)

figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained", sharey=True)
for axis, phi in zip(axes, run.phi, strict=True):
    picture = phi.plot(ax=axis, x="x", vmax=1, add_colorbar=False)
    axis.set(aspect="equal", facecolor="0.45", title=f"t = {phi.time.item():g}")
    axis.label_outer()
figure.colorbar(picture, ax=axes, label="φ")
figure.savefig("porous_medium.png")
