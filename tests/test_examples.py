"""Each example of the gallery runs at a small size, and shows what its description says.

The small size is a smaller box, a coarser grid, a shorter sweep or a looser accuracy. Configs go
through the workflow's jobs in this process, since starting Snakemake takes longer than they do.
`make gallery` runs the examples as they are written.
"""

import runpy
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from PIL import Image
from support import ROOT, call, write_yaml

import nchlib
from nchlib.case.yamlio import read_mapping

gallery = SimpleNamespace(**runpy.run_path(str(ROOT / "docs/tools/gallery.py")))
EXAMPLES = {gallery.picture_of(example).stem: example for example in gallery.EXAMPLES}


@pytest.fixture(autouse=True)
def rough_pictures(monkeypatch):
    """Draw each figure once, small and without its layout, which takes longer than the runs."""
    savefig = Figure.savefig

    def save_roughly(figure, path, format="png", **_):
        if format != "png":
            return path.touch()
        figure.set_layout_engine("none")
        return savefig(figure, path, format="png", dpi=40)

    monkeypatch.setattr(Figure, "savefig", save_roughly)


def assert_shows_something(picture):
    with Image.open(picture) as image:
        assert np.ptp(image.convert("HSV").getchannel("S")) > 100  # axes alone have no colour


@pytest.fixture
def script(tmp_path, monkeypatch):
    """Run a script with some keys of its cases changed; returns its runs, in their order.

    A new value may be a function of the script's own case.
    """

    def run(name, **small):
        simulate, runs = nchlib.simulate, []

        def simulate_small(case):
            changes = {key: new(case) if callable(new) else new for key, new in small.items()}
            runs.append(simulate(case.replace(**changes)))
            return runs[-1]

        monkeypatch.setattr(nchlib, "simulate", simulate_small)
        assert_shows_something(gallery.run_script(EXAMPLES[name], tmp_path))  # fails on a warning
        return runs

    plt.switch_backend("agg")
    yield run
    plt.close("all")


@pytest.fixture
def config(tmp_path):
    """Run a config with some keys of its case or sweep changed; returns its study's folder."""

    def run(name, **small):
        content = read_mapping(EXAMPLES[name])
        (study,) = content["studies"].values()
        for key, value in small.items():
            study["sweep" if key in study.get("sweep", {}) else "case"][key] = value
        write_yaml(tmp_path / "config/config.yaml", content)
        call(tmp_path)
        figure = gallery.figure_of_config(EXAMPLES[name], tmp_path)
        assert not gallery.faults_of_study(figure.parent)
        assert_shows_something(figure)
        return figure.parent

    return run


def test_the_gallery_is_current():
    assert gallery.PAGE.read_text(encoding="utf-8") == gallery.page(), "run `make gallery`"
    assert {picture.stem for picture in gallery.PICTURES.iterdir()} == set(EXAMPLES)


def test_every_example_has_a_test():
    assert EXAMPLES and not [name for name in EXAMPLES if f"test_{name}" not in globals()]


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
