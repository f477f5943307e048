"""A potential and a mobility that vary in space and time."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import minimize
from support import checked, contents, final, load, long, simulate

import nchlib
from nchlib import Case, InputError
from nchlib.case.phases import wells_of
from nchlib.equation.equation import Equation
from nchlib.equation.least_energy import least_energy
from nchlib.equation.resolution import interface_spacings
from nchlib.formulas.formula import evaluate, parse, variables_in
from nchlib.formulas.hoisting import hoisted
from nchlib.parallel import partition
from nchlib.verification.narrow_features import missed_share

N, START, END = 10, 0.5, 0.52
X = -1 + 2 * np.arange(N) / N
PLAIN = Case(
    epsilon=0.2, kernel="local", flux="conserved_allen_cahn", domain=[-1, 1], n=N,
    initial="0.3 + 0.4*cos(pi*x)", t_start=START, t_end=END,
)  # fmt: skip
QUENCH = PLAIN.replace(potential="phi^4/4 - (0.5 + cos(pi*(x - 20*t)))*phi^2/2 + sin(90*t)")
BOTH = QUENCH.replace(mobility="(2 + sin(pi*x))*(2 + sin(70*t))*(1 - phi^2/2)")
ORDERS = {"bdf1": 1, "cn": 2, "bdf2": 2, "bdf3": 3, "bdf4": 4, "semi_implicit2": 2, "sav_cn": 2}
ORDERS |= {"convex_splitting": 1, "etdrk2": 2, "etdrk4": 4, "heun": 2}
LINE = Case(epsilon=0.15, kernel="local", domain=[-1, 1], n=24, initial="0.3*cos(pi*x)", t_end=1)


def energy_and_mu(t, phi):
    """Those of `QUENCH`, written out."""
    depth = 0.5 + np.cos(np.pi * (X - 20 * t))
    bending = 0.04 * np.fft.irfft((np.pi * np.arange(N // 2 + 1)) ** 2 * np.fft.rfft(phi))
    density = phi * bending / 2 + phi**4 / 4 - depth * phi**2 / 2 + np.sin(90 * t)
    return 2 * density.mean(), bending + phi**3 - depth * phi


@cache
def by_scipy(mobility_varies):
    def rate(t, phi):
        mu, M = energy_and_mu(t, phi)[1], np.ones(N)
        if mobility_varies:
            M = (2 + np.sin(np.pi * X)) * (2 + np.sin(70 * t)) * (1 - phi**2 / 2)
        return -M * (mu - M @ mu / M.sum())

    start = 0.3 + 0.4 * np.cos(np.pi * X)
    return solve_ivp(rate, (START, END), start, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]


@pytest.fixture(autouse=True)
def registered():
    def heun(eq, phi, dt):
        guess, t = phi + dt * eq.rate(phi, eq.t), eq.t + dt
        return (phi + guess - dt * eq.G(eq.mu(guess, t), guess, t)) / 2

    nchlib.register_scheme("heun", heun, 2)


@pytest.mark.parametrize(
    ("scheme", "solver"),
    [*[(name, "fft") for name in ORDERS], ("cn", "cg"), ("sav_cn", "direct")],
)
def test_every_scheme_keeps_its_order(scheme, solver):
    case = (QUENCH if solver == "direct" else BOTH).replace(scheme=scheme, solver=solver, steps=1)
    count = 40 if scheme in ("bdf2", "semi_implicit2") else 16  # their start fades slowly
    runs = [simulate(case, steps=steps) for steps in (count, 2 * count)]
    coarse, fine = (np.abs(run.phi.values[-1] - by_scipy(solver != "direct")).max() for run in runs)
    assert np.log2(coarse / fine) == pytest.approx(ORDERS[scheme], abs=0.3)
    assert runs[1].status == "ok", runs[1].status_reason
    assert runs[1].energy[-1] == pytest.approx(energy_and_mu(END, runs[1].phi.values[-1])[0])


@pytest.mark.parametrize("keys", [{}, *long({"solver": "cg"}, {"scheme": "etdrk4"})], ids=str)
def test_adaptive_steps_are_accurate_and_store_fields_at_their_own_times(keys):
    case = QUENCH.replace(scheme="implicit", tol=1e-8, snapshots=3, fields=["mu", "energy_density"])
    run = simulate(case, **keys)
    np.testing.assert_allclose(run.phi[-1], by_scipy(False), atol=1e-8)
    assert run.status == "ok" and run.steps_taken >= 200
    for index, t in enumerate(run.time.values):
        energy, mu = energy_and_mu(t, run.phi.values[index])
        np.testing.assert_allclose(run.mu[index], mu, atol=1e-12)
        assert 2 * run.energy_density[index].mean() == pytest.approx(energy)


def test_a_mobility_in_time_alone_only_changes_the_clock():
    """It starts at 0, and its integral over the run is the run's length."""
    keys = {"scheme": "etdrk4", "steps": 20}
    ramp = final(PLAIN, mobility=f"2*(t - {START})/{END - START}", **keys)
    np.testing.assert_allclose(ramp, final(PLAIN, **keys), atol=1e-9)


def test_a_manufactured_source_allows_for_them():
    keys = {"source": "manufactured", "exact": "cos(pi*x)*cos(9*t)", "initial": "exact"}
    field = final(BOTH, scheme="bdf4", steps=20, start="exact", **keys)
    np.testing.assert_allclose(field, np.cos(np.pi * X) * np.cos(9 * END), atol=1e-8)


def test_a_users_scheme_may_leave_out_the_time_only_at_first_order():
    def euler(eq, phi, dt):
        return phi - dt * eq.G(eq.mu(phi), phi)

    nchlib.register_scheme("euler", euler, 1)
    np.testing.assert_allclose(final(BOTH, scheme="euler", steps=20), by_scipy(True), atol=2e-3)
    nchlib.register_scheme("euler", euler, 2)
    with pytest.raises(InputError, match="would lose its order"):
        final(BOTH, scheme="euler", steps=20)


@pytest.mark.parametrize(
    ("backend", "keys"),
    [
        ("compiled", {"scheme": "semi_implicit2"}),
        ("numpy", {"scheme": "etdrk2", "mobility": "1 + t + x^2"}),
        ("numpy", {"scheme": "convex_splitting"}),
        pytest.param("compiled", {"scheme": "convex_splitting"}, marks=pytest.mark.long),
        pytest.param(
            "compiled", {"scheme": "etdrk2", "mobility": "t + x^2"}, marks=pytest.mark.long
        ),
    ],
    ids=str,
)
def test_compiled_loops_blocks_and_threads_change_nothing(monkeypatch, backend, keys):
    potential = "phi^4/4 - (1 + t)*phi^2/2 + phi*sin(pi*(x + 2*y - 99*t))"
    case = Case(epsilon=0.1, n=[40, 36], initial="random", steps=3, t_end=1e-3, potential=potential)
    plain = simulate(case, **keys)
    monkeypatch.setenv("NCHLIB_BACKEND", backend)
    monkeypatch.setattr(partition, "WHOLE_BYTES", 2**10)
    monkeypatch.setattr(partition, "BLOCK_BYTES", 2**11)
    cut = simulate(case, threads=2, **keys)
    for name in ("phi", "energy"):
        np.testing.assert_allclose(cut[name], plain[name], atol=1e-11)


@pytest.mark.parametrize("depth", ["1 + 0.3*sin(20*t)", *long("where(t < 0.5, 1, 0.6)")])
def test_the_judge_allows_for_the_work_and_still_sees_an_instability(depth):
    case = LINE.replace(potential=f"phi^4/4 - ({depth})*phi^2/2 + 100*t", steps=100)
    sound = simulate(case, scheme="bdf2")
    assert sound.status == "ok", sound.status_reason
    assert np.abs(sound.xi - 1).max() < 0.01
    assert "less the work" in simulate(case, scheme="bdf4").status_reason


def test_in_space_alone_it_is_a_gradient_flow_that_comes_to_rest():
    case = LINE.replace(
        potential="phi^2/2 - phi*sin(pi*x)", initial="0", t_end=50, steady_tol=1e-12
    )
    run = simulate(case, scheme="implicit", tol=1e-4)
    assert (run.status, run.stop_reason) == ("ok", "steady")
    expected = np.sin(np.pi * run.x) / (1 + (0.15 * np.pi) ** 2)
    np.testing.assert_allclose(run.phi[-1], expected, atol=1e-6)


def test_adaptive_steps_follow_a_field_that_the_potential_raises_from_zero():
    case = LINE.replace(potential="-t*phi*sin(pi*x)", flux="allen_cahn", initial="0")
    run, rate = simulate(case, scheme="bdf2", tol=1e-3), (0.15 * np.pi) ** 2
    height = (rate + np.expm1(-rate)) / rate**2
    np.testing.assert_allclose(run.phi[-1], height * np.sin(np.pi * run.x), atol=1e-4)


@pytest.mark.parametrize(
    ("key", "formula"), [("potential", "phi^4/4 + (300*P - 1)*phi^2/2"), ("mobility", "1 + 300*P")]
)
def test_a_pulse_between_the_steps_is_doubted(key, formula):
    pulse = formula.replace("P", "(abs(t - 0.5105) < 0.0002)")
    run = simulate(PLAIN, steps=10, **{key: pulse})
    assert run.accuracy_status == "doubtful"
    assert f"the {key} changes between the steps" in run.accuracy_reason


@pytest.mark.parametrize("key", ["potential", "mobility"])
def test_a_feature_between_the_nodes_is_seen(key):
    case = PLAIN.replace(**{key: "phi^2*(1 + exp(-((x - 0.1)/0.01)^2))"})
    share, name = missed_share(Equation(case), Equation(case.replace(n=640)))
    assert name == f"the {key}" and share > 0.9


@pytest.mark.parametrize("scheme", ["bdf2", *long("sav_cn", "convex_splitting", "etdrk4")])
def test_runs_resume_and_extend_on_the_right_clock(tmp_path, interrupt, scheme):
    case = QUENCH.replace(scheme=scheme, steps=10, verify=False, fields="mu", accept="coarse_grid")
    nchlib.run(case, tmp_path / "whole.nc")
    interrupt(6, nchlib.run, case, tmp_path / "run.nc")
    nchlib.run(case, tmp_path / "run.nc")
    assert contents(tmp_path / "run.nc") == contents(tmp_path / "whole.nc")
    assert nchlib.extend(tmp_path / "run.nc", 0.54)["status"] == "ok"
    run = load(tmp_path / "run.nc")
    whole = final(case, t_end=0.54, steps=20, beta=case.beta)
    np.testing.assert_allclose(run.phi[-1], whole, atol=1e-7)
    np.testing.assert_allclose(run.mu[-1], energy_and_mu(0.54, run.phi.values[-1])[1], atol=1e-12)


def test_surveys_answer_for_the_worst_place_and_time():
    varying = LINE.replace(potential="phi^4/4 - (2 + x + t)*phi^2/2")
    deepest = LINE.replace(potential="phi^4/4 - 4*phi^2/2")
    assert wells_of(vars(varying)).phases == pytest.approx((-2, 2))
    assert varying.beta == pytest.approx(8)
    assert Equation(varying).potential.curvature_range(-1, 1) == pytest.approx((-4, 2))
    assert interface_spacings(Equation(varying)) == pytest.approx(
        interface_spacings(Equation(deepest))
    )
    # A tilt of 6 moves the well to where phi^3 - phi = 6, which is 2.
    assert LINE.replace(potential="(phi^2 - 1)^2/4 + 6*x*phi").beta == pytest.approx(11)


def test_the_least_energy_lets_the_mass_gather_where_F_is_lowest():
    equation = Equation(PLAIN.replace(potential="(2 + x)*phi^4 + t*x*phi + 50*x^2"))
    found = minimize(
        lambda phi: 2 * np.mean((2 + X) * phi**4 + 0.5 * X * phi + 50 * X**2),
        np.full(N, 0.3),
        constraints={"type": "eq", "fun": lambda phi: phi.mean() - 0.3},
        tol=1e-12,
    )
    assert least_energy(equation, 0.3, 0.5) == pytest.approx(found.fun, abs=3e-4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"potential": "t*phi^2", "steady_tol": 1e-6}, "steady_tol: with t in `potential`"),
        ({"mobility": "t", "steady_tol": 1e-6}, "steady_tol: with t in `mobility`"),
        ({"potential": "y*phi^2"}, "potential: uses y"),
        ({"mobility": "1 + y"}, "mobility: uses y"),
        ({"potential": "phi^2/x"}, "potential: .* not finite at x = 0"),
        ({"potential": "phi^2*sqrt(-t)"}, "potential: is not finite anywhere"),
        ({"mobility": "sqrt(x)"}, "mobility: its value is not finite at x = -1"),
        ({"mobility": "-t - x^2"}, "mobility: is nowhere positive"),
    ],
)
def test_bad_input_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        checked(PLAIN, **keys)


FORMULAS = st.recursive(
    st.sampled_from(["phi", "x", "t", "2"]),
    lambda parts: st.builds("sin({} {} {})".format, parts, st.sampled_from("+-*"), parts),
    max_leaves=8,
)


@settings(max_examples=30)
@given(FORMULAS)
def test_hoisting_keeps_the_value_and_leaves_only_phi(text):
    known = {"phi": 0.3, "x": -0.7, "t": 1.9}
    parts = hoisted(formula := parse(text, tuple(known)))
    values = [evaluate(each, {"x": -0.7, "t": 1.9}) for each in parts.coefficients]
    assert parts.value(0.3, values) == evaluate(formula, known)
    assert variables_in(parts.frozen_at(values)) <= {"phi"}


def test_a_wrong_clock_in_the_mobility_is_passed_down_a_chain(here):
    keys = {"epsilon": 0.3, "domain": [-1, 1], "n": 16, "t_end": 1e-3, "steps": 2, "verify": False}
    nchlib.run(Case(**keys, initial="0.1*cos(pi*x)"), "a.nc")
    with pytest.warns(nchlib.RunWarning, match="clock"):
        nchlib.run(Case(**keys, initial="a.nc", mobility="1 + 50*t"), "b.nc")
    assert "`mobility`" in simulate(Case(**keys, initial="b.nc")).attrs["warnings"]
