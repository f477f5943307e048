"""The examples of `threshold` and `fit` find what their descriptions say."""

import pandas as pd
import pytest


def with_options(name, **options):
    return lambda study: study["analyses"][0][name].update(options)


def test_critical_radius(config):
    nearby = with_options("threshold", between=[0.17, 0.19], within=0.02)
    small = {"domain": [[0, 0.3]] * 2, "n": 24, "t_end": 30, "radius": 0.2, "verify": False}
    folder = config("critical_radius", nearby, tilt=[0.08], **small)
    (found,) = pd.read_csv(folder / "threshold.csv").itertuples()
    assert found.low < 0.02 / (2**0.5 * 0.08) < found.high < 1.02 * found.low


def test_longest_stable_step(config):
    rough = with_options("threshold", between=[1e-4, 1e-3], within=0.7)
    small = {"domain": [[-0.8, 0.8], [-0.4, 0.4]], "n": [80, 40], "t_end": 0.1, "dt": 1e-4}
    folder = config("longest_stable_step", rough, scheme=["bdf3"], **small)
    (found,) = pd.read_csv(folder / "threshold.csv").itertuples()
    assert found.holds == "below" and 2.5e-4 < found.threshold < 1e-3  # as docs/paper.md finds


def test_fit(config):
    found = pd.read_csv(config("fit", mobility=2, delta=0.06, verify=False) / "fit.csv")
    assert found.value.tolist() == pytest.approx([2.5, 0.07], rel=5e-3)


def test_noisy_fit(config):
    small = {"experiment": [0, 1], "mobility": 2.5, "delta": 0.07, "verify": False, "n": 96}
    found = pd.read_csv(config("noisy_fit", **small) / "fit.csv")
    truth = found.key.map({"mobility": 2.5, "delta": 0.07})
    assert (abs(found.value - truth) < 3 * found.standard_error).all()
    assert found.value.nunique() == 4 and (found.standard_error < 0.1 * truth).all()
