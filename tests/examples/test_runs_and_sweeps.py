"""The examples of single runs and plain sweeps show what their descriptions say."""

import numpy as np
import pandas as pd
import pytest

import nchlib


def test_spinodal(script):
    (run,) = script("spinodal", domain=[[0, 0.25]] * 2, n=16, accuracy=0.02)
    end = run.phi.isel(time=-1)
    assert end.min() < -0.8 and end.max() > 0.8
    assert np.diff(run.energy).max() < 1e-6 and run.energy[-1] < 0.8 * run.energy[0]


def test_convergence(config):
    table = pd.read_csv(config("convergence", n=12, steps=[32, 64]) / "convergence.csv")
    rates = table.query("steps == 64").set_index("scheme")["rate"].to_dict()
    assert rates == pytest.approx({"bdf1": 1, "bdf2": 2, "bdf3": 3, "bdf4": 4}, abs=0.15)


def test_kernel_widths(config):
    small = {"domain": [[0, 0.4]] * 2, "n": 24, "t_end": 0.2, "snapshots": [0.2], "accuracy": 0.02}
    with nchlib.open_study(config("kernel_widths", **small, delta=[0.02, 0.06])) as study:
        end = study.phi.isel(time=-1).load()
    steepest = np.hypot(end.differentiate("x"), end.differentiate("y")).max(["x", "y"])
    assert steepest.sel(delta=0.06) > 1.3 * steepest.sel(delta=0.02)


def test_walls(config):
    small = {"n": 40, "t_end": 0.2, "snapshots": [0.2], "accuracy": 0.02}
    with nchlib.open_study(config("walls", **small)) as study:
        at_the_wall = {
            boundary: study.phi.sel(boundary=boundary, time=0.2).dropna("x", how="all")[0].max()
            for boundary in ("periodic", "no_flux")
        }
    assert at_the_wall["periodic"] < 0 and at_the_wall["no_flux"] > 0.9


def test_ohta_kawasaki(config):
    small = {"domain": [[0, 0.6]] * 2, "n": 28, "t_end": 0.2, "snapshots": [0.2]}
    with nchlib.open_study(config("ohta_kawasaki", **small)) as study:
        end = study.phi.isel(time=-1).load()
    assert end.mean(["x", "y"]).values == pytest.approx([0, -0.3], abs=0.01)
    # The long-range term keeps the domains so thin that phi stays short of the pure phases.
    largest = abs(end).max(["x", "y"])
    assert ((largest > 0.6) & (largest < 0.9)).all()


def test_degenerate_mobility(script):
    runs = script("degenerate_mobility", n=40, t_end=0.05, accuracy=0.02)
    constant, degenerate = (float(run.small_drop[0] - run.small_drop[-1]) for run in runs)
    assert constant > 5 * abs(degenerate)


def test_shrinking_drop(script):
    runs = script("shrinking_drop", domain=[[0, 0.8]] * 2, n=24, boundary="no_flux", accuracy=0.01)
    sharp_interface = [radius**2 / (2 * 0.04**2) for radius in (0.4, 0.5, 0.6)]
    assert [float(run.event_gone) for run in runs] == pytest.approx(sharp_interface, rel=0.05)


def test_three_dimensions(config):
    small = {"domain": [[0, 0.6], [0, 0.5], [0, 0.4]], "n": [14, 12, 10], "accuracy": 0.02}
    with nchlib.open_study(config("three_dimensions", **small, snapshots=[0.2])) as study:
        end = study.phi.isel(time=-1).load()
    assert end.sizes == {"x": 14, "y": 12, "z": 10}
    assert end.min() < -0.8 and end.max() > 0.8


def test_own_scheme(script):
    runs = script("own_scheme", n=12, t_end=0.05, steps=lambda case: case.steps // 4)
    errors = [run.exact_error[-1].item() for run in runs]
    _, built_in, own = np.reshape(errors, (3, -1))
    assert np.log2(own[-2] / own[-1]) == pytest.approx(2, abs=0.1)
    assert own[-1] == pytest.approx(built_in[-1], rel=0.1)
