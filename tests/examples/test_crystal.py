"""The example of `operator` agrees with theory."""

import numpy as np


def test_crystal(script):
    """One seed in a small box grows into waves of the length that the operator favours."""
    small = {"domain": [[12, 52], [14, 54]], "n": 48, "verify": False, "accuracy": 1e-2}
    (run,) = script("crystal", **small)
    start, end = run.phi.values[[0, -1]]
    power = np.abs(np.fft.fft2(end - end.mean())) ** 2
    along = 2 * np.pi * np.fft.fftfreq(48, 40 / 48)
    assert abs(np.average(np.hypot(along[:, None], along), weights=power) - 1) < 0.06
    assert end.std() > 2 * start.std()
