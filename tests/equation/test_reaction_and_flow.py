"""Reactions, a given flow and users' terms, against closed forms and SciPy."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support import ROOT, call, contents, final, make_geometry, simulate, write_yaml

import nchlib
from nchlib import Case, InputError
from nchlib.case.identity import plugin_checksum
from nchlib.equation.equation import Equation
from nchlib.parallel import partition
from nchlib.plugins import loading
from nchlib.verification.narrow_features import missed_share

LINE = Case(epsilon=0.4, domain=[-1, 1], n=12, initial="0.3 + 0.4*cos(pi*x)", t_end=0.1)
DROP = Case(
    epsilon=0.1,
    domain=[-1, 1],
    n=48,
    flux="laplacian",
    initial="tanh((0.5 - abs(x))/(sqrt(2)*epsilon))",
    t_end=1,
)
ORDERS = {"bdf1": 1, "cn": 2, "bdf2": 2, "bdf3": 3, "bdf4": 4, "semi_implicit2": 2, "sav_cn": 2}
ORDERS |= {"convex_splitting": 1, "etdrk2": 2, "etdrk4": 4, "my_bdf2": 2}
BOUNDARIES = ["periodic", "no_flux", "truncated", ("periodic", "no_flux"), ("no_flux", "periodic")]


def my_bdf2(eq, phi, dt):
    guess, tau = 2 * phi - eq.earlier[0], 2 * dt / 3
    lag = (4 * phi - eq.earlier[0]) / 3 - guess
    return guess + eq.solve(lag + tau * eq.rate(guess, eq.t + dt), tau, eq.beta)


def burgers(eq, phi, t):
    return -eq.divergence([np.cos(t) * phi**2 / 2])


@settings(max_examples=25)
@given(st.sampled_from(BOUNDARIES), st.tuples(st.integers(2, 9), st.integers(2, 9)))
def test_the_divergence_is_minus_the_adjoint_of_the_gradient(boundary, counts):
    grid = make_geometry([[0, 1], [-1, 2]], counts, boundary)
    u, *w = np.random.default_rng(0).normal(size=(3, *grid.shape))
    products = sum(grid.integrate(a * b) for a, b in zip(w, grid.gradient(u), strict=True))
    assert grid.integrate(u * grid.divergence(w)) == pytest.approx(-products, abs=1e-12)
    assert abs(grid.integrate(grid.divergence(w))) < 1e-12


@pytest.mark.parametrize("boundary", BOUNDARIES, ids=str)
def test_the_gradient_of_a_wave_is_exact_also_by_blocks(boundary, monkeypatch):
    monkeypatch.setattr(partition, "WHOLE_BYTES", 0)
    monkeypatch.setattr(partition, "BLOCK_BYTES", 1024)
    grid = make_geometry([[0, 2], [0, 1]], (40, 15), boundary)
    x, y = 3 * np.pi * grid.mesh["x"], 2 * np.pi * grid.mesh["y"]
    exact = -3 * np.pi * np.sin(x) * np.cos(y), -2 * np.pi * np.cos(x) * np.sin(y)
    np.testing.assert_allclose(grid.gradient(np.cos(x) * np.cos(y)), exact, atol=1e-12)


def test_a_uniform_flow_carries_a_pattern_round_the_box():
    pattern = "0.3*sin(pi*(x - 2*t))*cos(pi*(y + 2*t)) + 0.2*cos(2*pi*(x - 2*t))"
    keys = {"epsilon": 0.3, "n": 6, "mobility": 1e-30, "t_end": 1, "snapshots": [0, 0.3, 1]}
    run = simulate(Case(**keys, exact=pattern, velocity=[2, -2], scheme="etdrk4", steps=200))
    assert (run.status, run.accuracy_status) == ("ok", "unchecked")
    assert run.exact_error.max() < 4e-5 and np.ptp(run.mass.values) < 1e-14
    np.testing.assert_allclose(run.phi[-1], run.phi[0], atol=4e-5)


@pytest.mark.parametrize("rate", [-8.0, 3.0])
def test_a_linear_reaction_shifts_the_growth_rates(rate):
    case = LINE.replace(
        epsilon=0.1, kernel="local", initial="1e-7*(1 + cos(pi*x) + cos(2*pi*x))", t_end=0.2
    )
    run = simulate(case, source=f"{rate}*phi", scheme="implicit", tol=1e-6)
    start, end = np.abs(np.fft.rfft(run.phi.values)[:, :3])
    k = np.pi * np.arange(3)
    np.testing.assert_allclose(np.log(end / start) / 0.2, rate + k**2 - 0.01 * k**4, atol=2e-3)
    assert run.steps_taken < 200


@pytest.fixture(scope="module")
def by_scipy():
    """The field of `test_every_scheme_keeps_its_order`, with derivatives by NumPy's FFT."""
    equation, k = Equation(LINE), np.pi * np.r_[0:6, 0]
    (x,) = equation.geometry.nodes

    def rate(t, phi):
        carried = (1 + np.sin(np.pi * x) * np.cos(9 * t)) * phi + np.cos(t) * phi**2 / 2
        added = 4 * phi * (1 - phi) * np.cos(np.pi * x - 5 * t)
        added -= np.fft.irfft(1j * k * np.fft.rfft(carried))
        return added - equation.flux_at(phi)(equation.chemical_potential(phi))

    start = 0.3 + 0.4 * np.cos(np.pi * x)
    return solve_ivp(rate, (0, 0.1), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]


def with_all_terms():
    nchlib.register_term("burgers", burgers, conserves_mass=True)
    keys = {"source": "4*phi*(1 - phi)*cos(pi*x - 5*t)", "velocity": "1 + sin(pi*x)*cos(9*t)"}
    return LINE.replace(**keys, terms="burgers")


@pytest.mark.parametrize("scheme", ORDERS)
def test_every_scheme_keeps_its_order(scheme, by_scipy):
    nchlib.register_scheme("my_bdf2", my_bdf2, order=2, levels=2)
    runs = [simulate(with_all_terms(), scheme=scheme, steps=steps) for steps in (50, 100)]
    coarse, fine = (np.abs(run.phi.values[-1] - by_scipy).max() for run in runs)
    assert np.log2(coarse / fine) == pytest.approx(ORDERS[scheme], abs=0.3)
    assert (runs[1].status, runs[1].accuracy_status) == ("ok", "unchecked")


def test_the_derivative_of_the_terms_is_that_of_their_rate():
    equation = Equation(with_all_terms())
    phi, change = np.random.default_rng(0).uniform(-1, 1, (2, 12))
    above, below = (equation.added_rate(phi + h * change, 0.3) for h in (1e-4, -1e-4))
    found = equation.derivative_of_terms(phi, 0.3)(change)
    np.testing.assert_allclose(found, (above - below) / 2e-4, atol=1e-6)


@pytest.mark.parametrize("boundary", ["no_flux", "truncated"])
def test_a_manufactured_source_allows_for_the_other_terms(boundary):
    exact = {"source": "manufactured", "exact": "cos(t)*cos(pi*x)/2", "initial": None}
    run = simulate(with_all_terms(), **exact, boundary=boundary, scheme="bdf3", steps=20)
    assert run.exact_error.max() < 1e-7


def test_a_stiff_reaction_takes_long_implicit_steps_and_the_mass_follows_it():
    """Explicit steps would number 500,000. The mean has an equation of its own."""
    run = simulate(DROP, source="-1e6*(phi - 0.2 - 0.3*cos(pi*x))", scheme="implicit", tol=1e-5)
    assert run.status == "ok" and run.steps_taken < 200
    assert run.transform_pairs < 10 * run.steps_taken
    mass = 0.4 + (run.mass.values[0] - 0.4) * np.exp(-1e6 * run.t.values)
    np.testing.assert_allclose(run.mass, mass, atol=3e-5)


def test_a_reaction_adds_half_a_transform_pair():
    plain, reacting = (simulate(LINE, steps=100, source=s) for s in (None, "phi*(1 - phi)"))
    assert reacting.transform_pairs == pytest.approx(1.5 * plain.transform_pairs, abs=2)


@pytest.mark.long
@pytest.mark.parametrize("source", ["-phi^3", "sin(phi)*(x > 0) + cos(t)*phi - y*t"])
def test_a_compiled_reaction_gives_the_same_field(source, monkeypatch):
    case = LINE.replace(domain=[[-1, 1]] * 2, source=source, velocity=[1, 0], steps=10)
    plain = final(case)
    monkeypatch.setenv("NCHLIB_BACKEND", "compiled")
    run = simulate(case)
    assert "numba" in run.backend
    np.testing.assert_allclose(run.phi[-1], plain, atol=1e-13)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"velocity": 2, "mobility": 0.01, "steps": 200}, None),
        ({"velocity": 2, "steps": 150}, None),
        ({"velocity": 2, "mobility": 0.01, "steps": 20}, "take dt well under 0.0066"),
        ({"source": "-1000*(phi^3 - 0.3)", "mobility": 0.01, "steps": 30}, "scheme implicit"),
        (
            {"source": "-80*(phi^3 - 0.3)", "initial": 0.6, "scheme": "bdf1", "steps": 50},
            "rises and falls by turns",
        ),
    ],
)
def test_the_judge_tells_sound_steps_from_unstable_ones(keys, words):
    run = simulate(DROP, **keys)
    assert words in run.status_reason if words else run.status == "ok"


def test_the_indicator_of_drag_notices_a_drop_that_lags_behind_its_flow():
    lagging = simulate(DROP, velocity=2, scheme="bdf1", steps=120)
    assert np.abs(lagging.phi[-1] - lagging.phi[0]).max() > 1
    assert "too slowly" in lagging.accuracy_reason
    assert simulate(DROP, velocity=2, steps=300).accuracy_status == "unchecked"


@pytest.mark.parametrize(("key", "text"), [("velocity", "{}"), ("source", "phi*{}")])
def test_pulses_and_narrow_features_are_noticed(key, text):
    run = simulate(LINE, **{key: text.format("300*exp(-((t - 0.0525)/3e-4)^2)")}, steps=20)
    assert f"the {key} changes between the steps" in run.accuracy_reason
    jet = LINE.replace(**{key: text.format("exp(-((x - 0.08)/0.01)^2)")})
    share, name = missed_share(Equation(jet), Equation(jet.replace(n=256)))
    assert share > 0.9 and name == f"the {key}"


@pytest.mark.parametrize("boundary", ["periodic", "no_flux"])
def test_the_hele_shaw_flow_of_the_docs_lowers_the_energy(boundary):
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/terms.md").read_text(), re.S)[1], names)
    case = names["case"].replace(n=24, t_end=0.003, steps=50, boundary=boundary)
    run, still = simulate(case), simulate(case, terms=None)
    assert run.status == "ok" and run.energy.diff("step").max() < 0
    assert run.energy[-1] < still.energy[-1] and np.ptp(run.mass.values) < 1e-13


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        (lambda eq, phi, t: phi[1:], r"must return .* shape \(12,\), not .* \(11,\)"),
        (lambda eq, phi, t: None, "must return .* not None"),
        (lambda eq, phi, t: 1 / 0, "raised ZeroDivisionError at t = 0"),
        (lambda eq, phi, t: np.log(phi), "is not finite at x = -1"),
        (lambda eq, phi, t: (t > 0.05) * phi, "changes the mean of phi .* without conserves_mass"),
        (lambda eq, phi, t: eq.rate(phi, t), "cannot call them"),
    ],
)
def test_a_faulty_term_is_named(rate, words):
    nchlib.register_term("mine", rate, conserves_mass=True)
    with pytest.raises(InputError, match=f"terms: .*{words}"):
        simulate(LINE, terms=["mine"], steps=10)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"velocity": [1, 0]}, "velocity: lists 2, but `domain` has 1"),
        ({"velocity": "phi"}, "velocity: unknown name"),
        ({"velocity": "1/x"}, "velocity: its x component at t = 0 is not finite at x = 0"),
        ({"velocity": 1, "steady_tol": 1e-6}, "steady_tol: with `velocity`"),
        ({"source": "phi/0"}, "source: its value at t = 0 is not finite"),
        ({"source": "phi*log(0)"}, "source: a constant in the formula is -inf"),
        ({"terms": ["absent"]}, "terms: unknown term .*register_term"),
    ],
)
def test_bad_keys_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        simulate(LINE, **keys)


def test_users_keep_the_names_velocity_and_terms():
    case = LINE.replace(steps=4, parameters={"velocity": 2}, probes={"terms": {"max": "phi"}})
    run = simulate(case, source="velocity*x", velocity=3)
    assert np.array_equal(run.phi[-1], final(LINE, steps=4, source="3*x"))
    assert run.velocity == 3 and run.terms.size == 5


def test_a_checkpoint_is_resumed_only_with_the_same_term(here, interrupt, caplog):
    case = with_all_terms().replace(steps=12, verify=False)
    nchlib.run(case, "whole.nc")
    for name in ("resumed.nc", "edited.nc"):
        interrupt(6, nchlib.run, case, name)
    nchlib.run(case, "resumed.nc")
    assert contents("resumed.nc") == contents("whole.nc") and "redefined" not in caplog.text
    assert nchlib.extend("whole.nc", 0.2)["steps_taken"] == 24
    nchlib.register_term("burgers", lambda *given: 2 * burgers(*given), conserves_mass=True)
    nchlib.run(case, "edited.nc")
    assert "redefined" in caplog.text


def test_a_study_sweeps_velocities_and_a_plugin_s_terms(here):
    code = "import nchlib\nnchlib.register_term('decay', lambda eq, phi, t: -{} * phi)\n"
    case = {"epsilon": 0.4, "n": 8, "initial": 0.5, "t_end": 0.01, "steps": 20, "verify": False}
    sweep = {"velocity": [[1, 0], ["-U*sin(pi*y)", 0]], "terms": [None, ["decay"]]}
    study = {"case": case | {"parameters": {"U": 2}}, "sweep": sweep}
    write_yaml(here / "config/config.yaml", {"plugins": ["plugin.py"], "studies": {"s": study}})
    (plugin := here / "config/plugin.py").write_text(code.format(1))
    call(here)
    found = nchlib.open_study(here / "results/s")
    assert found.velocity.values.tolist() == ["[1, 0]", "[-U*sin(pi*y), 0]"]
    last = found.phi_last.mean(["x", "y"]).transpose("velocity", "terms")
    np.testing.assert_allclose(last, [[0.5, 0.5 * np.exp(-0.01)]] * 2, rtol=1e-6)
    before = plugin_checksum(keys := Case(**case, terms="decay").to_dict())
    plugin.write_text(code.format(2))
    loading.load([loading.read_plugin(plugin)])
    assert None is not before != plugin_checksum(keys)
