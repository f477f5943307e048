"""Runs that start from other runs: their noise, their clock, their marks and their snapshot."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import DATA, call, carry_out, configure, contents, load, long, simulate

import nchlib
from nchlib import Case
from nchlib.case.identity import file_checksum
from nchlib.case.warning_names import name_of
from nchlib.running.in_memory import MemoryRunner
from nchlib.study.config import Config

pytestmark = pytest.mark.filterwarnings("ignore::nchlib.RunWarning")

OLD = DATA / "format_2" / "chain"  # `noisy-child.nc` starts from `noisy.nc`, with the same noise
# Each node relaxes by itself at the rate 1, to within epsilon^2.
LINEAR = {"epsilon": 0.05, "kernel": "local", "flux": "allen_cahn", "potential": "phi^2/2"}
LINEAR |= {"domain": [[0, 16]], "n": 16, "dt": 0.01, "t_end": 0.04, "verify": False}
QUIET = Case(**LINEAR, initial=0)
NOISY = QUIET.replace(noise=0.01)
KEYS = {"domain": [-1, 1], "n": 32, "epsilon": 0.15, "t_end": 0.1, "dt": 0.01, "verify": False}
WAVE = Case(**KEYS, initial="0.6 + 0.1*cos(pi*x)")
WAYS = ("file", "array", *long("saved array"))


def chain(cases, way="file"):
    """Run each case from the end of the one before it."""
    runs, start = [], {}
    for number, case in enumerate(cases):
        path = f"leg{number}.nc"
        if way == "file":
            nchlib.run(case.replace(**start), path)
            runs.append(load(path))
        else:
            runs.append(simulate(case, **start, verify=case.verify))
        if way == "saved array":
            runs[-1].phi[-1].to_netcdf(path)
        start = {"initial": runs[-1].phi[-1] if way == "array" else path}
    return runs


def names(run):
    return sorted(map(name_of, run.warnings.splitlines()))


def kicks(run):
    """What the noise has added to a run of the linear equation, to within a few per cent."""
    return (run.phi[-1] - np.exp(-float(run.time[-1])) * run.phi[0]).values


def are_alike(first, second):
    return np.corrcoef(first, second)[0, 1] > 0.99


def test_five_noisy_legs_have_the_variance_of_one_run_and_are_reproducible(here):
    case = NOISY.replace(domain=[[0, 64]] * 2, n=64, t_end=0.2)
    ends = [chain([case] * 5, way)[-1].phi[-1].values for way in WAYS[:2]]
    assert ends[0].var() == pytest.approx(0.01 * (1 - np.exp(-2)), rel=0.06)
    assert np.array_equal(*ends)


def test_noise_is_fresh_after_quiet_legs_and_other_seeds(here):
    runs = chain([NOISY, QUIET, NOISY.replace(seed=1), NOISY])
    assert not are_alike(kicks(runs[0]), kicks(runs[3]))
    # A seed that the chain has not used yet draws what it would from a formula or from plain data.
    assert are_alike(kicks(runs[2]), kicks(simulate(NOISY, seed=1)))
    assert are_alike(kicks(runs[0]), kicks(simulate(NOISY, initial=runs[0].phi[-1].values)))
    assert np.allclose(runs[0].phi, load(OLD / "noisy.nc").phi, 0, 1e-15)


@pytest.mark.parametrize("way", WAYS)
def test_initial_noise_is_fresh_in_each_leg(here, way):
    shaken = QUIET.replace(initial_noise=0.1)
    runs = chain([QUIET.replace(initial="random"), shaken, shaken], way)
    added = [runs[0].phi[0], *[runs[i].phi[0] - runs[i - 1].phi[-1] for i in (1, 2)]]
    assert not any(are_alike(added[i], added[i - 1]) for i in range(3))


@pytest.mark.parametrize("name", ["noisy.nc", "noisy-child.nc"])
def test_noise_is_fresh_after_a_run_of_the_last_release(name):
    old = load(OLD / name)
    unplaced = old.phi[-1].drop_encoding()
    runs = [simulate(NOISY, initial=start) for start in (OLD / name, old.phi[-1], unplaced)]
    assert not any(are_alike(kicks(old), kicks(run)) for run in runs)
    assert np.array_equal(runs[0].phi, runs[1].phi)


def test_a_check_a_resumed_run_and_an_extension_keep_the_stream(here, interrupt):
    nchlib.run(NOISY, "parent.nc")
    child = NOISY.replace(initial="parent.nc", initial_noise=0.1)
    longer = simulate(child, t_end=0.08)
    first = (runner := MemoryRunner(False)).run_first(child)
    nchlib.run(child, "whole.nc")
    interrupt(2, nchlib.run, child, "run.nc")
    interrupt(2, nchlib.run, child, "other.nc")
    Path("parent.nc").unlink()
    again = runner.run_against(first, child, keep=True)
    assert np.array_equal(again.last_field(0), first.last_field(0))
    nchlib.run(child, "run.nc")
    assert contents("run.nc") == contents("whole.nc")
    nchlib.extend("run.nc", 0.08)
    assert np.allclose(load("run.nc").phi[-1], longer.phi[-1], 0, 1e-14)
    assert load("run.nc").phi.attrs == longer.phi.attrs
    with pytest.raises(nchlib.InputError, match=r"initial: parent\.nc: No such file"):
        nchlib.run(child.replace(seed=1), "other.nc")


def test_a_study_solves_again_only_the_old_runs_that_repeated_their_noise(here):
    studies = {"a": LINEAR | {"initial": 0, "noise": 0.01}}
    studies["b"] = studies["a"] | {"initial": "../results/a/runs/run.nc"}
    for study, name in (("a", "noisy.nc"), ("b", "noisy-child.nc")):
        (here / "results" / study / "runs").mkdir(parents=True)
        shutil.copy(OLD / name, f"results/{study}/runs/run.nc")
    assert load("results/b/runs/run.nc").initial_sha256 == file_checksum("results/a/runs/run.nc")
    studies["c"] = studies["b"] | {"initial": "../results/b/runs/run.nc"}
    studies["d"] = studies["b"] | {"seed": 1}
    configure(here, **{name: {"case": case} for name, case in studies.items()})
    assert call(here) == ["b/run", "c/run", "d/run"]
    plan = Path("results/c/study.json").stat().st_mtime_ns
    assert call(here) == [] and Path("results/c/study.json").stat().st_mtime_ns == plan
    assert [load(f"results/{s}/runs/run.nc").numerics_version for s in "abcd"] == [1, 9, 9, 1]
    assert nchlib.open_study("results/c").status == "ok"


@pytest.mark.parametrize("way", WAYS)
def test_a_source_goes_on_with_t_start_and_warns_without_it(here, way):
    driven = WAVE.replace(source="0.2*cos(pi*t)", t_end=0.5)
    _, restarted, third = chain([driven, driven, WAVE], way)
    assert "set `t_start: 0.5` and `t_end: 1.0` [accept: clock]" in restarted.warnings
    assert names(third) == ["clock"]
    _, run = chain([driven, driven.replace(t_start=0.5, t_end=1)], way)
    assert not run.warnings and run.mass[-1] / 2 == pytest.approx(0.6, abs=2e-4)


@pytest.mark.parametrize(
    "keys", [{"exact": "t"}, {"probes": {"p": {"max": "t*phi"}}}, {"events": {"e": "t > 1"}}]
)
def test_any_formula_in_t_draws_the_warning_but_only_a_source_hands_it_on(here, keys):
    _, child, grandchild = chain([WAVE, WAVE.replace(**keys), WAVE.replace(source="x")])
    assert names(child) == ["clock"] and not grandchild.warnings
    assert not simulate(WAVE, initial="leg0.nc", initial_time=0, **keys).warnings


@pytest.mark.parametrize("way", WAYS)
def test_marks_pass_down_a_chain_without_growing(here, way):
    coarse = WAVE.replace(epsilon=0.03, kernel="local", dt=0.03, accuracy=1e-9, verify=True)
    first, child, *later = chain([coarse, *[WAVE] * 4], way)
    assert first.accuracy_status == "doubtful" and names(first) == ["coarse_grid", "shrunk_dt"]
    assert all(names(run) == ["coarse_grid", "unsound_parent"] for run in (child, *later))
    assert "is a doubtful run" in child.warnings and "descends from a doubtful" in later[0].warnings
    assert len({len(run.warnings) for run in later}) == 1


def test_a_doubt_with_a_name_keeps_it(here):
    nchlib.run(WAVE, "run.nc")
    run = load("run.nc").assign_attrs(accuracy_status="doubtful")
    del run.phi.attrs["nchlib_lineage"]  # so that it is worked out from the attributes
    run.assign_attrs(accuracy_reason="off [accept: space_error].").to_netcdf("doubtful.nc")
    runs = chain([WAVE.replace(initial="doubtful.nc"), WAVE])
    assert names(runs[0]) == names(runs[1]) == ["space_error"]


def test_a_run_is_repeated_from_phi_initial_with_its_marks_and_its_noise(here, nch):
    noisy = WAVE.replace(noise=1e-4, initial_noise=0.01, source="t")
    parent = simulate(noisy, epsilon=0.03, kernel="local")
    nchlib.run(noisy.replace(initial=parent.phi[-1]), "run.nc")
    run = load("run.nc")
    Path("case.yaml").write_text(nch("info", "run.nc", "--case")[1])
    for case in (Case.from_file("case.yaml"), noisy.replace(initial=run.phi_initial)):
        again = simulate(case)
        assert np.array_equal(again.phi, run.phi) and again.warnings == run.warnings
    assert names(run) == ["clock", "coarse_grid"]


@pytest.mark.parametrize("t_start", [0, 1e7])
def test_a_chain_starts_from_the_end_or_says_that_it_does_not(here, t_start):
    case = WAVE.replace(t_start=t_start, t_end="t_start + 0.3")
    end = simulate(case).phi[-1]
    nchlib.run(case.replace(snapshots=[t_start, t_start + 0.1]), "run.nc")
    for keys in ({}, {"initial_time": t_start + 0.3}):
        child = simulate(WAVE, initial="run.nc", **keys)
        assert np.allclose(child.phi[0], end, 0, 1e-14) and not child.warnings
    (parent := load("run.nc")).to_netcdf("copy.nc")  # which leaves out the last state
    for keys in ({"initial": "copy.nc"}, {"initial": parent.phi[-1]}, {"initial_index": -1}):
        assert names(simulate(WAVE, **{"initial": "run.nc"} | keys)) == ["early_snapshot"]
    chosen = simulate(WAVE, initial="run.nc", initial_time=t_start + 0.1)
    assert np.array_equal(chosen.phi[0], parent.phi[-1]) and not chosen.warnings
    with pytest.raises(nchlib.InputError, match="no snapshot at initial_time"):
        simulate(WAVE, initial="run.nc", initial_time=t_start + 0.2)


def test_a_study_speaks_of_the_snapshot_and_the_clock_before_any_job(here):
    first = {"case": KEYS | {"initial": "0.1*x", "t_end": 0.3, "snapshots": [0, 0.1]}}
    second = KEYS | {"initial": "../results/a/runs/run.nc", "source": "t"}
    said = Config([configure(here, a=first, b={"case": second})]).check()
    assert [name_of(line) for line in said] == ["early_snapshot", "clock"]
    assert "its final state" in said[0] and "`t_start: 0.3`" in said[1]
    second |= {"initial_time": 0.3, "t_start": 0.3, "t_end": 0.4}
    assert not Config([configure(here, a=first, b={"case": second})]).check()


@pytest.mark.long
def test_coarsening_counts_from_the_quench(here):
    case = KEYS | {"initial": "random", "t_end": "t_start + 2", "snapshots": {"log": 10}}
    study = {"case": case, "sweep": {"t_start": [0, -5, 1000]}, "analyses": ["coarsening"]}
    fits = pd.read_csv(carry_out(here, study) / "coarsening.csv")
    assert np.allclose(fits["length_exponent"], fits["length_exponent"][0], 1e-6)
    assert fits["window_start"].tolist() == [0.2, -4.8, 1000.2]
