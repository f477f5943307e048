# A drop on a wall, and Young's law
#
# The field `outside` a region decides which phase wets its wall. A drop comes to rest at the angle
# that Young's law predicts from the energies of three flat interfaces, each found on a line.
import matplotlib.pyplot as plt
import numpy as np

import nchlib

# The wall at x = 0 mirrors the field, so half a drop is enough.
drop = nchlib.Case(
    epsilon=0.0125,
    domain=[[0, 1.3], [-0.2, 1.1]],
    n=130,
    boundary="no_flux",
    region="y > 0",
    flux="laplacian",
    initial="tanh((0.6 - hypot(x, y))/epsilon)",
    t_end=120,
    accuracy=0.01,
    verify=True,
)
line = drop.replace(domain=[-0.2, 1.1], region="x > 0", flux="allen_cahn", initial=1)


def tension(**changes):
    return float(nchlib.simulate(line.replace(**changes)).energy[-1])


def contact_angle(phi):
    """The angle at which a circle through the interface, away from the wall, meets the wall."""
    near = phi.where((abs(phi) < 0.7) & (phi.y > 0.1)).to_series().dropna().reset_index()
    # Across an interface, arctanh(phi) grows about linearly with the distance from it.
    known = np.c_[2 * near.y, np.ones(len(near)), np.arctanh(near.phi)]
    centre, rest, _ = np.linalg.lstsq(known, near.x**2 + near.y**2, rcond=None)[0]
    return np.degrees(np.arccos(-centre / np.sqrt(rest + centre**2)))


values = [-0.6, -0.3, 0, 0.3, 0.6]
between_phases = tension(region=None, initial="tanh((x - 0.45)/epsilon)")
dry, wet = (np.array([tension(outside=o, initial=phase) for o in values]) for phase in (-1, 1))
predicted = np.degrees(np.arccos((dry - wet) / between_phases))
fields = [nchlib.simulate(drop.replace(outside=o)).phi.isel(time=-1) for o in values]
measured = [contact_angle(phi) for phi in fields]

figure, (shapes, angles) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
for i, phi in enumerate(fields):
    shapes.contour(phi.x, phi.y, phi.T, [0], colors=f"C{i}")
    angles.plot(values[i], measured[i], "o", color=f"C{i}", label=None if i else "drops")
shapes.axhspan(-0.2, 0, color="0.8")
shapes.set(xlabel="x", ylabel="y", aspect="equal", ylim=(-0.1, 1.1))
angles.plot(values, predicted, "k:", zorder=0, label="Young's law")
angles.set(xlabel="outside", ylabel="contact angle in degrees")
angles.legend(title=f"at most {abs(measured - predicted).max():.1f}° apart")
figure.savefig("contact_angle.png")
