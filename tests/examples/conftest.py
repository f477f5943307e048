"""Fixtures that run an example of the gallery at a small size.

The small size is a smaller box, a coarser grid, a shorter sweep or a looser accuracy. Configs go
through the workflow's jobs in this process, since starting Snakemake takes longer than they do.
`make gallery` runs the examples as they are written.
"""

import shutil

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from shipped_examples import EXAMPLES, gallery
from support import ROOT, call, write_yaml

import nchlib
from nchlib.case.yamlio import read_mapping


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
    """Run a config with some keys of its case or sweep changed; returns its study's folder.

    `edit` may change anything else in the study's mapping.
    """

    def run(name, edit=lambda study: None, **small):
        content = read_mapping(EXAMPLES[name])
        (study,) = content["studies"].values()
        for key, value in small.items():
            study["sweep" if key in study.get("sweep", {}) else "case"][key] = value
        edit(study)
        write_yaml(tmp_path / "config/config.yaml", content)
        shutil.copytree(ROOT / "examples/data", tmp_path / "config/data")
        call(tmp_path)
        figure = gallery.figure_of_config(EXAMPLES[name], tmp_path)
        assert not gallery.faults_of_study(figure.parent)
        assert_shows_something(figure)
        return figure.parent

    return run
