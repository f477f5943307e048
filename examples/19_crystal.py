# A crystal grows from seeds
#
# The phase-field crystal has the operator (1 + Laplacian)^2, which favours waves of length 2 pi.
# Three seeds of different orientations grow into an undercooled liquid, and leave grain boundaries
# where they meet. Each spot is an atom.
import matplotlib.pyplot as plt

import nchlib


def seed(x0, y0, angle):
    """A formula for a patch of hexagonal lattice about (x0, y0), turned by this angle."""
    along = "cos((x - {0})*cos({2}) + (y - {1})*sin({2}))"
    waves = " + ".join(along.format(x0, y0, f"{angle} + {turn}*pi/3") for turn in (0, 2, 4))
    return f"0.2*({waves})*exp(-(hypot(x - {x0}, y - {y0})/9)^4)"


case = nchlib.Case(
    epsilon=1,
    operator="(1 - k^2)^2",
    flux="laplacian",
    potential="phi^4/4 - 0.25*phi^2/2",
    domain=[[0, 120], [0, 120]],
    n=144,
    initial=f"-0.285 + {seed(32, 34, 0)} + {seed(88, 42, 0.35)} + {seed(56, 90, 0.7)}",
    t_end=300,
    snapshots=[0, 80, 300],
)
run = nchlib.simulate(case)

figure, axes = plt.subplots(1, 3, figsize=(10, 3.3), layout="constrained", sharey=True)
for axis, time in zip(axes, case.snapshots, strict=True):
    colours = {"cmap": "magma", "vmin": -0.7, "vmax": 0.6, "add_colorbar": False}
    image = run.phi.sel(time=time).plot.imshow(ax=axis, x="x", interpolation="bicubic", **colours)
    axis.set(aspect="equal", title=f"t = {time:g}")
    axis.label_outer()
figure.colorbar(image, shrink=0.85).ax.set_title(r"$\phi$")
figure.savefig("crystal.png")
