"""The obstacle potential, and Flory-Huggins quenches whose phases lie within the cutoff."""

import netCDF4
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, lsq_linear
from support import BOUNDARIES, call, checked, configure, contents, make_geometry, simulate

import nchlib
from nchlib import Case, InputError, registry
from nchlib.equation.barriers import Logarithm
from nchlib.equation.equation import Equation
from nchlib.equation.grid_choice import order_in_space

pytestmark = pytest.mark.filterwarnings("ignore::nchlib.RunWarning")
LINE = {"domain": [[-1, 1]], "n": 24, "epsilon": 0.15, "t_end": 0.1}
LINE |= {"initial": "0.1 + 0.6*sin(pi*x) + 0.2*cos(2*pi*x)"}
OBSTACLE = Case(**LINE, potential="obstacle")
QUENCH = Case(**LINE, potential="flory_huggins", theta=0.15, theta_c=1)
LOOSE = {"scheme": "implicit", "tol": 1e-3}
SPLIT = {"scheme": "convex_splitting", "steps": 5}


def matrices(case):
    """epsilon^2 L and G as dense matrices."""
    L, G = (np.array([*map(each, np.eye(case.n))]).T for each in Equation(case).operators)
    return case.epsilon**2 * L, G


def test_the_flat_interface_is_a_sine_and_is_found_steady():
    keys = {"kernel": "local", "boundary": "no_flux", "flux": "allen_cahn", "epsilon": 0.3}
    keys |= {"n": 40, "initial": "tanh(x/epsilon)", "t_end": 1e3, "steady_tol": 1e-8}
    run = simulate(OBSTACLE, **keys | LOOSE)
    profile = np.sin(np.clip(run.x / 0.3, -np.pi / 2, np.pi / 2))
    assert run.stop_reason == "steady" and abs(run.phi[-1] - profile).max() < 2e-3
    assert float(run.energy[-1]) == pytest.approx(np.pi * 0.3 / 2, rel=4e-4)


@pytest.mark.parametrize(("epsilon", "reason"), [(0.3, "t_end"), (0.33, "steady")])
def test_a_uniform_mixture_is_steady_only_if_no_wave_grows(epsilon, reason):
    keys = {"kernel": "local", "initial": 0.5, "t_end": 100, "steady_tol": 1e-6, "steps": 10}
    run = simulate(OBSTACLE, **SPLIT | keys, epsilon=epsilon)  # one grows if epsilon pi < 1
    assert run.stop_reason == reason


@pytest.mark.parametrize("flux", ["allen_cahn", "laplacian"])
def test_a_split_step_minimises_its_energy_within_the_bounds(flux):
    case = OBSTACLE.replace(flux=flux, **SPLIT | {"steps": 1, "t_end": 2})
    old, new = simulate(case).phi.values
    A, G = matrices(case)
    metric = np.linalg.pinv(2 * G, 1e-10) + 1e7 * (flux == "laplacian")  # this holds the mass
    root = np.linalg.cholesky(metric + A)
    best = lsq_linear(root.T, np.linalg.solve(root, metric @ old + old), (-1, 1), "bvls").x
    assert (abs(new) == 1).sum() > 3 and abs(new - best).max() < 1e-5


def test_growth_at_each_node_stops_at_the_bound():
    keys = {"flux": "allen_cahn", "epsilon": 1e-6, "kernel": "local", "t_end": 2, "snapshots": 4}
    run = simulate(OBSTACLE, **keys | LOOSE | {"tol": 1e-6, "n": 12})
    assert abs(run.phi - np.clip(run.phi[0] * np.exp(run.time), -1, 1)).max() < 3e-5


@settings(max_examples=8)
@given(
    boundary=st.sampled_from(BOUNDARIES),
    flux=st.sampled_from(["nonlocal", "laplacian", "conserved_allen_cahn"]),
    mobility=st.sampled_from([1, "1 - phi^2/2"]),
    method=st.sampled_from([(OBSTACLE, LOOSE), (OBSTACLE, SPLIT), (QUENCH, LOOSE)]),
    n=st.sampled_from([[12], [6, 5]]),
    seed=st.integers(0, 99),
)
def test_the_bounds_and_the_mass_are_kept_and_the_energy_falls(method, n, **keys):
    keys |= {"n": n, "domain": [[0, 0.15 * count] for count in n], "snapshots": 4}
    keys |= {"initial": "random", "phi_a": 0.45, "phi_b": 0.4}
    run = simulate(method[0], **keys | method[1], t_end=6 if "allen" in keys["flux"] else 0.3)
    peak = max(run.phi_max.max(), -run.phi_min.min(), abs(run.phi).max())
    assert run.status == "ok" and (peak <= 1 if method[0] is OBSTACLE else peak < 1)
    assert np.ptp(run.mass.values) < 1e-14 and run.energy.diff("step").max() < 1e-12


def test_a_mobility_may_vanish_at_the_bounds():
    run = simulate(OBSTACLE, **LOOSE, mobility="1 - phi^2", n=16, t_end=0.3)
    assert run.status == "ok" and abs(run.phi).max() == 1 and np.ptp(run.mass.values) < 1e-14


def test_a_source_supplies_its_mass_until_the_box_is_full():
    run = simulate(OBSTACLE, **SPLIT | {"steps": 10}, source=1, t_end=1.1)
    np.testing.assert_allclose(run.mass, 0.2 + 2 * run.t, atol=1e-14)
    assert run.status == "diverged" and "add less mass" in run.status_reason
    assert run.steps_taken == 8 and abs(run.phi).max() == 1


def test_a_finer_grid_starts_within_the_bounds():
    step = np.repeat([1.0, -1.0, 1.0], [5, 10, 9])
    run = checked(OBSTACLE, **SPLIT, initial=step, t_end=1e-3, verify="grid")
    assert run.status == "ok" and 0 < run.estimated_space_error < 1
    assert order_in_space(Equation(OBSTACLE)) == 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"dt": 0.01}, "scheme: `bdf2` cannot keep phi .* set `scheme: convex_splitting`"),
        ({"scheme": "etdrk4", "steps": 5}, "scheme: `etdrk4` cannot keep phi"),
        ({"fields": "mu"}, "fields: .* remove `mu`"),
        ({"initial": "1.01*sin(pi*x)"}, r"initial: .* needs \|phi\| <= 1"),
    ],
)
def test_what_does_not_go_with_the_obstacle_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        simulate(OBSTACLE, **keys)


def test_a_users_potential_named_obstacle_wins(monkeypatch):
    monkeypatch.setattr(registry, "user_potentials", {})
    nchlib.register_potential("obstacle", lambda p: (p * p - 4) ** 2 / 16, lambda p: p**3 / 4 - p)
    keys = {"steps": 20, "initial": "1.5*sin(pi*x)", "fields": "mu"}
    own, same = (simulate(OBSTACLE, **keys, potential=F) for F in ("obstacle", "(phi^2 - 4)^2/16"))
    np.testing.assert_allclose(own.mu, same.mu, atol=1e-8)


@settings(max_examples=30)
@given(v=st.floats(-50, 50), c=st.floats(1e-12, 10), theta=st.floats(0.01, 2))
def test_the_logarithm_is_split_into_phi_and_its_slope(v, c, theta):
    geometry = make_geometry([[0, 1]], 4, "periodic")
    phi, w = Logarithm(1.0, 1e-4, theta).split(np.full(4, v), c, geometry)
    np.testing.assert_allclose([phi + c * w - v, np.tanh(w / theta) - phi], 0, atol=1e-12)


def test_a_deep_quench_agrees_with_radau():
    case = QUENCH.replace(n=16, scheme="implicit", tol=1e-7, fields="mu", t_end=0.2)
    run, (A, G) = simulate(case), matrices(case)

    def mu(u):  # phi = tanh(u)
        return A @ np.tanh(u) + 0.15 * u - np.tanh(u)

    start = np.arctanh(run.phi.values[0])
    found = solve_ivp(
        lambda t, u: -G @ mu(u) * np.cosh(u) ** 2, (0, 0.2), start, "Radau", rtol=1e-7
    )
    u = found.y[:, -1]
    assert run.status == "ok" and run.regularised_steps == 0 and 0 < 1 - abs(run.phi).max() < 1e-5
    assert abs(run.phi[-1] - np.tanh(u)).max() < 1e-6 and abs(run.mu[-1] - mu(u)).max() < 1e-4


@pytest.mark.parametrize("theta", [0.1, 0.02])
def test_a_deep_quench_comes_to_rest_at_the_true_phases(theta):
    keys = {"flux": "allen_cahn", "initial": 0.5, "t_end": 20, "n": 4, "fields": "mu"}
    run = simulate(QUENCH, **keys | LOOSE, theta=theta)
    u = brentq(lambda u: theta * u - np.tanh(u), 1, 100)
    assert run.status == "ok" and run.steps_taken < 200 and run.phi.max() < 1
    np.testing.assert_allclose(1 - run.phi[-1], 2 / (1 + np.exp(2 * u)), rtol=1e-5, atol=2e-16)
    np.testing.assert_allclose(run.mu[-1], 0 if theta == 0.1 else np.nan, atol=1e-6)


@pytest.mark.parametrize(
    "case", [OBSTACLE.replace(**SPLIT), QUENCH.replace(**LOOSE, n=16, t_end=0.2)]
)
def test_a_run_at_the_bounds_resumes_bit_for_bit_and_extends(case, tmp_path, interrupt):
    case, path = case.replace(verify=False), tmp_path / "run.nc"
    last = nchlib.run(case, tmp_path / "whole.nc")["steps_taken"]
    interrupt(last - 2, nchlib.run, case, path)
    nchlib.run(case, path)
    assert contents(path) == contents(tmp_path / "whole.nc")
    assert nchlib.extend(path, 0.21)["status"] == "ok"


def test_only_implicit_runs_that_were_regularised_are_solved_again(here):
    keys = LINE | {"potential": "flory_huggins", "theta": 0.5, "theta_c": 1, "verify": False}
    sweep = {"scheme": ["implicit", "bdf2"], "seed": [0, 1]}
    configure(here, s={"case": keys | {"tol": 1e-2, "t_end": 1e-3}, "sweep": sweep})
    edited = [name for name in call(here) if name.endswith("1")]
    for name in edited:
        with netCDF4.Dataset(f"results/s/runs/{name[2:]}.nc", "a") as file:
            file.regularised_steps = 3
    (stale,) = (name for name in edited if "implicit" in name)
    with pytest.raises(InputError, match=r"passed `log_cutoff`.* run its case again"):
        nchlib.extend(f"results/s/runs/{stale[2:]}.nc", 1)
    assert call(here) == [stale] and call(here) == []


def test_a_run_of_a_users_obstacle_is_not_extended_with_the_built_in_one(here, own_names):
    nchlib.register_potential("obstacle", lambda p: (p * p - 4) ** 2, lambda p: 4 * p * (p * p - 4))
    keys = {"domain": [-1, 1], "n": 32, "initial": "0.1*cos(pi*x)", "verify": False}
    nchlib.run(nchlib.Case(**keys, epsilon=0.5, potential="obstacle", t_end=1e-3), "run.nc")
    own_names()
    with pytest.raises(nchlib.InputError, match="another potential of the name `obstacle`"):
        nchlib.extend("run.nc", 0.5)
