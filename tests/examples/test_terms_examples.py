"""The examples with a flow and with a reaction."""

import numpy as np
from scipy import ndimage

import nchlib


def test_sheared_mixture(script):
    small = {"domain": [[-0.5, 0.5], [-1, 1]], "n": [18, 36], "t_end": 2, "snapshots": [0.7, 1, 2]}
    runs = script("sheared_mixture", **small, tol=1e-2)
    along, across = (float((runs[-1].phi[-1].diff(axis) ** 2).mean()) for axis in "xy")
    assert along < across / 2
    assert np.ptp(runs[-1].mass.values) < 1e-13


def test_arrested_drops(config):
    small = {
        "domain": [[0, 1.2], [0, 1.2]],
        "n": 28,
        "t_end": 0.5,
        "snapshots": [0.5],
        "verify": False,
    }
    small |= {"scheme": "etdrk4", "tol": 1e-2}
    study = nchlib.open_study(config("arrested_drops", rate=[0, 30], **small))
    free, arrested = (ndimage.label(phi.values > 0)[1] for phi in study.phi_last)
    assert arrested > free
