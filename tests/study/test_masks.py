"""Runs and studies in a region from a mask: they are never stale, and their files stand alone."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from support import call, configure, contents, load, simulate

import nchlib
from nchlib import Case, InputError
from nchlib.analyses.reference_runs import reference_cases
from nchlib.geometry.geometry import geometry_of
from nchlib.results.runs import Run
from nchlib.study.config import Config
from nchlib.study.survey import Survey
from nchlib.study.tasks import tasks_for

pytestmark = [
    pytest.mark.usefixtures("here"),
    pytest.mark.filterwarnings("ignore::nchlib.RunWarning"),
]
KEYS = {"epsilon": 0.3, "n": 12, "boundary": "no_flux", "initial": "0.5*sin(2*x + y)"}
KEYS |= {"t_end": 0.004, "dt": 0.001, "verify": False}
DISC = "hypot(x - 0.1, y) < 0.8"
MASK = geometry_of(Case(**KEYS, region=DISC)).inside
CASE = Case(**KEYS, region="a.npy")


def region_of(path):
    return np.isfinite(load(path).phi[-1].values)


def test_a_mask_gives_the_run_of_its_formula_and_is_read_anew_for_each_run():
    np.save("a.npy", MASK)
    case = CASE.replace(fields=["mu", "energy_density"], exact="0*sqrt(0.64 - (x - 0.1)^2 - y^2)")
    run = simulate(case)
    assert run.phi.equals(simulate(case, region=DISC).phi)
    assert run.phi.equals(simulate(case, region=MASK).phi)
    for name in ("phi", "mu", "energy_density"):
        assert (np.isfinite(run[name]) == MASK).all()
    area = (2 / 12) ** 2
    assert np.allclose(run.exact_error**2, area * (run.phi**2).sum(["x", "y"]))
    assert np.isclose(area * run.energy_density[-1].sum(), run.energy[-1])
    np.save("a.npy", MASK.T)
    assert (np.isfinite(simulate(CASE).phi) == MASK.T).all()


@pytest.mark.parametrize("region", ["a.npy", "array"])
def test_a_run_file_needs_its_mask_no_more(nch, region):
    np.save("a.npy", fine := np.kron(MASK, np.ones((2, 2), bool)) & ~np.eye(24, dtype=bool))
    case = CASE.replace(region=fine if region == "array" else region, resample=True)
    longer = simulate(case, t_end=0.008)
    nchlib.run(case, "run.nc")
    np.save("a.npy", ~fine)
    run, inside = Run.alone(Path("run.nc")), region_of("run.nc")
    assert np.array_equal(run.grid.inside, inside)
    assert np.isclose(run.equation.energy(run.field(-1)), run.read("energy")[0][-1])
    assert np.array_equal(geometry_of(reference_cases(run.case)[0].replace(n=24)).inside, fine)
    Path("a.npy").unlink()
    nchlib.extend("run.nc", 0.008)
    extended = load("run.nc")
    assert np.allclose(extended.phi[-1], longer.phi[-1], 0, 1e-9, equal_nan=True)
    assert extended.region_mask.identical(longer.region_mask)
    assert (extended.region, extended.region_sha256) == (longer.region, longer.region_sha256)
    if region == "array":
        again = Case(**yaml.safe_load(nch("info", "run.nc", "--case")[1]))
        assert np.array_equal(geometry_of(again).inside, inside)


def test_a_checkpoint_resumes_only_with_the_same_mask(interrupt, caplog):
    np.save("a.npy", MASK)
    case = CASE.replace(verify=True)
    nchlib.run(case, "whole.nc")
    interrupt(2, nchlib.run, case, "run.nc")
    np.save("a.npy", MASK.T)
    interrupt(1, nchlib.run, case, "run.nc")
    assert "the mask of its region has changed" in caplog.text
    np.save("a.npy", MASK)
    with caplog.at_level("INFO", "nchlib"):
        nchlib.run(case, "run.nc")
    assert "resuming from the checkpoint at t = 0.002" in caplog.text
    assert contents("run.nc") == contents("whole.nc")


def test_a_study_solves_again_just_the_runs_whose_mask_has_changed(here, nch):
    first = {"case": KEYS, "sweep": {"region": ["a.npy", "b.npy"]}}
    child = KEYS | {"initial": "../results/first/runs/region-a.npy.nc", "n": 16, "resample": True}
    configure(here, first=first, child={"case": child | {"region": "a.npy"}})
    np.save("config/a.npy", MASK)
    status, error = nch("check", "config/config.yaml")
    assert status == 2 and "region: config/b.npy: No such file" in error
    np.save("config/b.npy", MASK.T)
    assert call(here) == ["child/run", "first/region-a.npy", "first/region-b.npy"]
    assert pd.read_csv("results/first/runs.csv").region.tolist() == ["a.npy", "b.npy"]
    assert (np.isfinite(nchlib.open_study("results/first").phi.sel(region="b.npy")) == MASK.T).all()
    assert call(here) == []
    np.save("config/b.npy", MASK[::-1])
    assert call(here) == ["first/region-b.npy"]
    assert np.array_equal(region_of("results/first/runs/region-b.npy.nc"), MASK[::-1])
    assert nch("prune")[0] == 0
    Path("config/moved").mkdir()
    shutil.move("config/a.npy", "config/moved/c.npy")
    configure(here, moved={"case": KEYS | {"region": "moved/c.npy"}})
    assert call(here) == []
    configure(here, moved={"case": KEYS | {"region": "moved/c.npy", "t_end": 0.006}})
    assert call(here) == ["moved/run"] and load("results/moved/runs/run.nc").steps_taken_over == 4


def test_runs_that_wait_for_a_file_are_told_apart_by_their_masks(here):
    child = {"case": KEYS | {"initial": "../results/box/runs/run.nc"}}
    names = ["a.npy", "b.npy", "made.npy", "made_too.npy"]
    configure(here, box={"case": KEYS}, child=child | {"sweep": {"region": names}})
    np.save("config/a.npy", MASK)
    np.save("config/b.npy", MASK.T)
    survey = Survey(Config([Path("config/config.yaml")])).settle(has_a_rule=lambda p: "made" in p)
    assert len(tasks_for(survey.places.values())) == 5
    assert survey.places["child", "region-made.npy"].awaited == ("config/made.npy",)


def test_a_run_file_is_a_mask_only_if_it_has_a_region():
    nchlib.run(CASE.replace(region=DISC), "disc.nc")
    assert np.array_equal(geometry_of(CASE.replace(region="disc.nc")).inside, MASK)
    nchlib.run(CASE.replace(region=None), "box.nc")
    with pytest.raises(InputError, match=r"region: box\.nc: is a run that fills its box"):
        simulate(CASE, region="box.nc")


def test_a_run_of_the_same_config_is_refused_as_a_mask(here):
    region = "../results/first/runs/run.nc"
    configure(here, first={"case": KEYS}, second={"case": KEYS | {"region": region}})
    with pytest.raises(InputError, match=r"region: .* is a run of this config"):
        call(here)
