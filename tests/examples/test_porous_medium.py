"""The example of a region from an image."""

import numpy as np
from PIL import Image
from scipy.ndimage import minimum_filter
from support import ROOT


def test_porous_medium(script):
    small = {"n": 32, "epsilon": 0.09, "resample": True, "tol": 1e-2}
    small |= {"t_end": 0.5, "snapshots": [0.1, 0.2, 0.5]}
    (run,) = script("porous_medium", **small)
    with Image.open(ROOT / "examples/data/pores.png") as image:
        pores = np.asarray(image)[::-1].T[::3, ::3]
    assert (np.isfinite(run.phi) == pores).all()
    assert np.ptp(run.mass.values) < 1e-9 and (np.diff(run.energy) <= 0).all()
    phi, at_wall = run.phi.values[-1], pores & ~minimum_filter(pores, 3, mode="wrap")
    assert np.nanmin(phi) < -0.8 and phi[at_wall].mean() > 0 > phi[pores & ~at_wall].mean()
