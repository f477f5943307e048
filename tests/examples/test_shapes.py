"""The examples of `map` and `morphology` agree with theory."""

import numpy as np
import pandas as pd
import pytest

import nchlib


def test_phase_diagram(config):
    """Runs just either side of the edge, in a box that fits the first waves to grow there."""
    small = {"domain": [[0, 1.04], [0, 0.6]], "n": [22, 14], "t_end": 1.5, "verify": False}

    def across_the_edge(study):
        del study["sweep"]
        study["pair"] = {"phi_a": [-0.3, -0.3, 0, 0], "long_range": [44, 60, 88, 108]}

    folder = config("phase_diagram", across_the_edge, **small, tol=1e-3, scheme="implicit")
    with nchlib.open_study(folder) as study:
        end = study.phi.isel(time=-1).load()
    edge = (1 - 3 * end.phi_a**2) ** 2 / (4 * 0.05**2)
    assert ((end.std(["x", "y"]) > 0.1) == (end.long_range < edge)).all()
    assert ((end.std(["x", "y"]) < 1e-4) == (end.long_range > edge)).all()
    euler = pd.read_csv(folder / "euler.csv").set_index(["phi_a", "long_range"])["euler"]
    assert euler[-0.3, 44] >= 2 and euler[0, 88] == 0  # spots, and stripes


def test_morphology(config):
    def shorten(study):
        study["pair"]["n"] = [[120, 80], 36]

    folder = config("morphology", shorten, t_end=0.1, steps=1, snapshots=2, verify=False)
    plane, box = pd.read_csv(folder / "morphology.csv").query("time == 0").itertuples(index=False)
    assert (plane.count, plane.euler, plane.percolates) == (6, 3, True)
    assert (box.count, box.euler, box.percolates) == (1, 1, False)
    circles, areas = [0.52, 0.3, 0.35, 0.3, 0.2], [0.52**2 - 0.3**2, 0.35**2, 0.3**2, 0.2**2]
    assert plane.interface == pytest.approx(2 * np.pi * sum(circles) + 4 * 2, rel=0.01)
    assert box.interface == pytest.approx(4 * np.pi * 0.45**2, rel=0.01)
    sizes = pd.read_csv(folder / "morphology_sizes.csv").query("time == 0")
    assert [*sizes.query("percolates")["size"]] == pytest.approx([0.4, 0.4], rel=0.01)
    exact = np.pi * np.array([*areas, 4 / 3 * 0.45**3])
    assert [*sizes.query("not percolates")["size"]] == pytest.approx(exact, rel=0.01)
