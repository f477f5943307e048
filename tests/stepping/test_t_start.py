"""Runs that begin at `t_start`, against closed forms and against their twins that begin at 0."""

import math
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, call, configure, contents, load, long, simulate

import nchlib
from nchlib import Case, InputError
from nchlib.case.case import requested_dt
from nchlib.case.identity import case_identity
from nchlib.costs.estimates import estimate
from nchlib.results.inventory import stored_at

KEYS = {"domain": [-1, 1], "n": 32, "epsilon": 0.15, "initial": "0.3*cos(pi*x)", "verify": False}
WAVE = Case(**KEYS, t_end=0.1, dt=0.005)
DRIVEN = WAVE.replace(source="0.2*cos(pi*t)", initial="0.6 + 0.1*cos(pi*x)")


def moved(case, t_start, **changes):
    return case.replace(t_start=t_start, t_end=t_start + case.t_end, **changes)


@pytest.mark.parametrize("t_start", [-0.1, 1e9, *long(7.3, -1e6)])
@pytest.mark.parametrize(
    "steps",
    [
        {"scheme": "bdf3", "snapshots": {"log": 4}},
        {"scheme": "etdrk4", "snapshots": 5},
        {"scheme": "implicit", "tol": 1e-7, "dt": None, "snapshots": 5},
        {"noise": 1e-3},
    ],
)
def test_without_t_in_its_formulas_a_run_is_the_same_whenever_it_begins(t_start, steps):
    twin, run = simulate(WAVE, **steps), simulate(moved(WAVE, t_start, **steps))
    assert run.steps_taken == twin.steps_taken and run.warnings == twin.warnings
    assert np.allclose(run.phi, twin.phi, 0, 1e-13)
    assert run.t[0] == run.time[0] == t_start and run.t[-1] == run.time[-1] == t_start + 0.1
    assert np.allclose(run.t - t_start, twin.t, 0, 1e-15 * max(1, abs(t_start)))


@settings(max_examples=60)
@given(st.floats(-1e7, 1e7), st.floats(1e-3, 1e3), st.integers(1, 999), st.integers(2, 9))
def test_rounding_of_the_clock_adds_no_step_and_loses_no_snapshot(t_start, span, steps, count):
    case = Case(**KEYS, t_start=t_start, t_end=t_start + span, dt=span / steps, snapshots=count)
    assert case.steps == steps and requested_dt(case) is None
    assert (len(case.snapshots), case.snapshots[0]) == (count, t_start)
    assert case.snapshots[-1] == case.t_end
    assert Case(**case.to_dict()) == case


@pytest.mark.parametrize("steps", [{"dt": 1e-3}, {"dt": None}, {"dt": 1e-3, "scheme": "mine"}])
def test_sources_probes_and_events_are_on_the_users_clock(steps):
    def midpoint(eq, phi, dt):
        half = phi + eq.solve(dt / 2 * eq.rate(phi, eq.t), dt / 2, eq.beta)
        return phi + eq.solve(dt * eq.rate(half, eq.t + dt / 2), dt, eq.beta)

    nchlib.register_scheme("mine", midpoint, order=1)
    asked = {"probes": {"clock": {"mean": "t"}}, "events": {"late": "t > -0.25"}}
    run = simulate(DRIVEN, t_start=-0.5, t_end=0, **asked, **steps)
    assert np.allclose(run.mass / 2, 0.6 + 0.2 / np.pi * (np.sin(np.pi * run.t) + 1), 0, 1e-5)
    assert np.allclose(run.clock, run.t) and run.event_late == pytest.approx(-0.25)


def test_exact_gives_the_start_at_t_start_and_need_not_exist_at_0():
    keys = {"exact": "cos(pi*x)/t", "source": "manufactured", "initial": None}
    run = simulate(WAVE, **keys, t_start=2, t_end="t_start + 0.1")
    assert np.allclose(run.phi[0], np.cos(np.pi * run.x) / 2) and run.exact_error.max() < 1e-4


@pytest.mark.parametrize("t_start", [-30, 1e4])
def test_steady_states_drag_and_costs_count_from_the_start(t_start):
    settling = WAVE.replace(t_end=30, tol=1e-4, dt=None, steady_tol=1e-6)
    twin, run = simulate(settling), simulate(moved(settling, t_start))
    assert run.stop_reason == "steady" and run.steps_taken == twin.steps_taken
    assert estimate(moved(settling, t_start)) == estimate(settling)
    dragging = WAVE.replace(initial="0.01*cos(pi*x)", t_end=1.5, steps=6, beta=8)
    assert simulate(dragging).accuracy_status == "doubtful"
    assert simulate(moved(dragging, t_start)).accuracy_status == "doubtful"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"t_start": 0.1}, "t_end: must be greater than t_start = 0.1"),
        ({"t_start": "soon"}, "^t_start: [^\n]*$"),
        ({"t_start": 1e15, "t_end": 1e15 + 1}, "t_end: .* rounding error"),
        ({"t_start": 0.05, "snapshots": [0, 0.1]}, "snapshots: 0 lies outside .* change t_start"),
    ],
)
def test_bad_times_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        WAVE.replace(**keys)


@pytest.mark.parametrize("steps", [{}, {"tol": 1e-4}])
def test_a_run_resumes_and_extends_on_its_clock(here, interrupt, nch, steps):
    case = moved(DRIVEN, 1e6, snapshots=3, **steps)
    nchlib.run(case, "whole.nc")
    interrupt(7, nchlib.run, case, "run.nc")
    nchlib.run(case, "run.nc")
    assert contents("run.nc") == contents("whole.nc")
    nchlib.extend("run.nc", 1e6 + 0.3)
    run = load("run.nc")
    assert run.time.values.tolist() == [1e6, 1000000.05, 1000000.1, 1000000.3]
    assert steps or run.steps_taken == 60
    assert run.mass[-1] / 2 == pytest.approx(0.6 + 0.2 / np.pi * math.sin(0.3 * np.pi), abs=1e-4)
    printed = nch("info", "run.nc")[1]
    assert "started    t = 1000000\n" in printed and "1000000.05, 1000000.1, 1000000.3" in printed


def test_a_study_sweeps_t_start_and_carries_its_runs_on(here):
    case = KEYS | {"source": DRIVEN.source, "dt": 0.005}
    for length, snapshots in ((0.1, 2), (0.2, 3)):
        later = {"t_end": f"t_start + {length}", "snapshots": snapshots}
        configure(here, a={"case": case | later, "sweep": {"t_start": [-0.1, 0, 1000.5]}})
        assert len(call(here)) == 3
    for row in pd.read_csv("results/a/runs.csv").itertuples():
        run, whole = (
            load(f"results/a/{row.path}"),
            simulate(Case(**case | later, t_start=row.t_start)),
        )
        assert run.steps_taken_over == 20 and (run.time == whole.time).all()
        assert np.allclose(run.phi, whole.phi, 0, 1e-12)


def test_a_parameter_or_probe_named_t_start_keeps_its_meaning(here, nch):
    shutil.copy(DATA / "format_2" / "chain" / "parameter.nc", "old.nc")
    old = load("old.nc")
    (here / "case.yaml").write_text(old.case)
    case = Case.from_file("case.yaml")
    assert stored_at(here / "old.nc").identity == case_identity(case, None)
    assert np.allclose(simulate(case).phi, old.phi, 0, 1e-14)
    changed = case.replace(t_start=0.01)
    assert (changed.t_start, changed.parameters) == (0, {"t_start": 0.01})
    assert nchlib.extend("old.nc", 0.08)["t_start"] == 0.02 and load("old.nc").steps_taken == 8
    assert "started" not in nch("info", "old.nc")[1]
    assert simulate(WAVE, probes={"t_start": {"max": "phi"}}).t_start[0] == pytest.approx(0.3)
