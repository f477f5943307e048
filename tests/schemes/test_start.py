"""The key `start`: how a multistep scheme makes its first levels."""

import math

import numpy as np
import pandas as pd
import pytest
from support import BOUNDARIES, SMOOTH, carry_out, checked, contents, final, load, long, simulate

import nchlib
from nchlib import Case
from nchlib.case.identity import case_digest
from nchlib.schemes.sav import Sav

pytestmark = pytest.mark.filterwarnings("ignore::nchlib.RunWarning")
LINE = {"domain": [-1, 1], "n": 16, "epsilon": 0.3, "t_end": 0.2, "flux": "allen_cahn"}
MADE = Case(**LINE, exact="0.5*cos(3*t)*cos(pi*x)", source="manufactured", steps=16, verify=False)
FREE = Case(**SMOOTH, steps=8, verify=False)


def my_bdf3(eq, phi, dt):
    one, two = eq.earlier
    guess, tau = 3 * phi - 3 * one + two, 6 * dt / 11
    residual = (18 * phi - 9 * one + 2 * two) / 11 + tau * eq.rate(guess, eq.t + dt) - guess
    return guess + eq.solve(residual, tau, eq.beta)


@pytest.fixture(autouse=True)
def mine(own_names):
    nchlib.register_scheme("mine", my_bdf3, order=3, levels=3)


@pytest.mark.parametrize(
    ("scheme", "order"),
    {"cn": 2, "sav_cn": 2, "semi_implicit2": 2, "bdf2": 2, "bdf3": 3, "bdf4": 4, "mine": 3}.items(),
)
def test_exact_keeps_the_order_and_lower_order_leaves_two(scheme, order):
    for start, expected in {"exact": order, "lower_order": 2}.items():
        runs = [simulate(MADE, scheme=scheme, start=start, steps=steps) for steps in (48, 96)]
        assert {run.status for run in runs} == {"ok"}
        rate = math.log2(runs[0].exact_error[-1] / runs[1].exact_error[-1])
        assert rate == pytest.approx(expected, abs=0.15)


def test_lower_order_is_the_textbook_recurrence():
    """With F = phi^2/2 = beta phi^2/2 and a uniform field, BDF is solving y' = -y."""
    case = Case(**LINE, potential="phi^2/2", beta=1, initial=1, steps=4, start="lower_order")
    h, y = case.dt, [1.0]
    y.append(y[0] / (1 + h))
    y.append((4 * y[1] - y[0]) / (3 + 2 * h))
    for _ in range(2):
        y.append((18 * y[-1] - 9 * y[-2] + 2 * y[-3]) / (11 + 6 * h))
    for scheme in ("bdf3", "mine"):
        run = simulate(case, scheme=scheme)
        assert np.allclose(run.phi_max, y, 0, 1e-14)


@pytest.mark.parametrize(
    ("scheme", "first"), {"cn": "bdf1", "bdf4": "bdf1", "mine": "semi_implicit1"}.items()
)
def test_the_first_step_is_the_schemes_first_order_form(scheme, first):
    case = FREE.replace(steps=1, source="t*x", mobility="2 - phi^2", start="lower_order")
    assert np.allclose(final(case, scheme=scheme), final(case, scheme=first), 0, 1e-14)


def test_sav_cn_gives_a_published_error_after_one_first_order_step(monkeypatch):
    """The figure is that of examples/data/sav_errors.csv, whose constant under the root is 20."""
    start = Sav.start

    def shifted(self, field):
        trial, self.constant = start(self, field), 20
        self.root = math.sqrt(self.space.integral(self._bulk(field)) + 20)
        return trial

    monkeypatch.setattr(Sav, "start", shifted)
    case = Case(
        domain=[[0, "2*pi"], [0, "4*pi"]], n=[24, 48], kernel="local", epsilon=0.1, mobility=0.01,
        beta=3, exact="sin(x)*sin(y)*exp(-t)", source="manufactured", t_end=0.36, dt=1.6e-3,
    )  # fmt: skip
    run = simulate(case, scheme="sav_cn", start="lower_order")
    assert float(run.exact_error[-1]) == pytest.approx(2.2953e-5, rel=1e-4)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_a_first_order_sav_step_keeps_the_mass_and_lowers_its_energy(boundary):
    case = FREE.replace(scheme="sav_cn", start="lower_order", boundary=boundary, t_end=8)
    run = simulate(case, initial="0.3 + 0.5*sin(pi*x)*y")
    assert (np.diff(run.modified_energy) < 0).all() and np.ptp(run.mass.values) < 1e-13


@pytest.mark.parametrize("scheme", ["bdf4", "mine"])
def test_exact_gives_the_first_levels_and_the_snapshots_between_them(scheme):
    times = [1 + steps * MADE.dt for steps in (0.4, 1, 1.5, 2, 4)]
    run = simulate(MADE, scheme=scheme, start="exact", t_start=1, t_end=1.2, snapshots=times)
    assert run.exact_error[:4].max() < 1e-14 < run.exact_error[4]


@pytest.mark.parametrize("scheme", ["bdf1", "convex_splitting", "etdrk4"])
def test_a_one_step_scheme_has_no_start(scheme):
    case = MADE.replace(scheme=scheme, steps=4)
    for start in ("lower_order", "exact"):
        assert (final(case, start=start) == final(case)).all()


def test_adaptive_steps_begin_at_a_low_order_anyway():
    assert (final(FREE, tol=1e-3, start="lower_order") == final(FREE, tol=1e-3)).all()


@pytest.mark.parametrize(
    ("changes", "cure"),
    [
        ({"exact": None, "source": None, "initial": "x"}, "give it as the key `exact`"),
        ({"initial": "x"}, "remove `initial`"),
        ({"noise": 1e-3}, "wipe out the `noise`"),
        ({"initial_noise": 0.1}, "wipe out the `initial_noise`"),
        ({"tol": 1e-3}, "needs equal steps"),
        ({"steps": None}, "needs equal steps"),
    ],
)
def test_an_exact_start_is_refused_where_it_makes_no_sense(changes, cure):
    with pytest.raises(nchlib.InputError, match=f"start: .*{cure}"):
        MADE.replace(start="exact", **changes)


@pytest.mark.parametrize("scheme", ["bdf4", "mine"])
def test_the_checks_know_that_the_order_is_lower(scheme):
    case = MADE.replace(scheme=scheme, start="lower_order", steps=32, verify=True)
    run = checked(case)
    true = float(run.exact_error[-1] / (np.sqrt(2) * run.phi[-1].std()))
    assert run.accuracy_status == "verified"
    assert float(run.time_error[-1]) == pytest.approx(true, rel=0.2)
    strict = checked(case, accuracy=0.85 * true)
    assert strict.accuracy_status == "doubtful" and "`start: lower" in strict.accuracy_reason


@pytest.mark.parametrize("scheme", ["bdf4", "mine"])
def test_an_exact_start_is_verified_only_if_it_is_a_solution(scheme):
    case = MADE.replace(scheme=scheme, start="exact", verify=True)
    assert checked(case).accuracy_status == "verified"
    assert checked(case, source=None, steps=1).accuracy_status == "doubtful"


@pytest.mark.parametrize("start", ["exact", *long("lower_order")])
@pytest.mark.parametrize("scheme", ["mine", *long("bdf4", "sav_cn")])
def test_a_run_resumes_and_extends_from_within_its_start(here, interrupt, scheme, start):
    case = MADE.replace(scheme=scheme, start=start, steps=8)
    nchlib.run(case, "whole.nc")
    interrupt(1, nchlib.run, case, "run.nc")
    nchlib.run(case, "run.nc")
    assert contents("run.nc") == contents("whole.nc")
    nchlib.run(case.replace(t_end=case.dt, steps=1), "short.nc")
    for t_end in (0.1, 0.2):
        nchlib.extend("short.nc", t_end)
    assert np.allclose(load("short.nc").phi[-1], load("whole.nc").phi[-1], 0, 1e-13)


def test_the_default_leaves_a_runs_identity_as_it_was():
    keys = FREE.to_dict()
    earlier = {key: value for key, value in keys.items() if key != "start"}
    assert case_digest(earlier) == case_digest(keys) != case_digest(keys | {"start": "lower_order"})


def test_a_parameter_or_probe_named_start_keeps_its_meaning(here):
    keys = LINE | {"initial": "start*cos(pi*x)", "parameters": {"start": 0.1}, "steps": 16}
    nchlib.run(Case(**keys, start=0.2, scheme="mine"), "run.nc")
    assert nchlib.extend("run.nc", 0.3)["start"] == 0.2
    assert load("run.nc").accuracy_status == "verified" and load("run.nc").phi_max[0] == 0.2
    assert simulate(FREE, probes={"start": {"max": "phi"}}).start[0] == pytest.approx(0.8)


@pytest.mark.long
def test_work_precision_takes_a_parameter_named_start_as_part_of_the_problem(here):
    keys = LINE | {"initial": "start*cos(pi*x)", "parameters": {"start": 0.1}}
    study = {"case": keys | {"verify": False}, "sweep": {"start": [0.1, 0.5], "steps": [4, 8]}}
    table = pd.read_csv(
        carry_out(here, study | {"analyses": "work_precision"}) / "work_precision.csv"
    )
    assert [*table.query("is_reference")["start"]] == [0.1, 0.5]
