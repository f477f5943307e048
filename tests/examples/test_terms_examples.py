"""The examples with a flow, a reaction and a wetted wall."""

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


def test_contact_angle(script):
    """Too small a drop for the angles, which `make gallery` shows."""
    small = {"epsilon": 0.08, "n": 20, "t_end": 3, "verify": False, "accuracy": 0.05}
    runs = script("contact_angle", **small, accept=["coarse_grid", "coarse_kernel"])
    dry, wet = np.reshape([run.energy[-1] for run in runs[1:11]], (2, 5))
    np.testing.assert_allclose(dry, wet[::-1], atol=1e-9)  # the two phases are mirror images
    heights = [float(run.phi[-1, 0].sum()) for run in runs[11:]]
    assert heights == sorted(heights, reverse=True)
