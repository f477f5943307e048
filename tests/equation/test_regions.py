"""Finite differences, regions and their walls, against dense matrices and closed forms."""

import numpy as np
import pytest
import theory
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.integrate import solve_ivp
from support import BOUNDARIES, checked, contents, final, simulate

import nchlib
from nchlib import Case, InputError
from nchlib.equation.equation import Equation

DISC = Case(
    epsilon=0.2,
    n=16,
    region="hypot(x, y) < 0.83",
    initial="0.1 + 0.4*sin(3*x)*cos(2*y)",
    t_end=0.02,
)
FLUXES = ("nonlocal", "laplacian", "allen_cahn", "conserved_allen_cahn")


def dense_model(case, inside, outside):
    """The energy, mu and G_M of DISC's potential, from sums over pairs of nodes."""
    weights, stencil = theory.nodes_and_weights(case)[1][inside], theory.dense_stencil(case)
    box = stencil if case.kernel == "local" else theory.dense_L(case)
    L, J = theory.over_pairs(box, inside), -box[np.ix_(inside, ~inside)] * (outside is not None)
    beyond = 0.0 if outside is None else outside[~inside]

    def energy(phi):
        wall = (J * (phi[:, None] - beyond) ** 2).sum(axis=1)
        return weights @ (case.epsilon**2 / 2 * (phi * (L @ phi) + wall) + (phi**2 - 1) ** 2 / 4)

    def mu(phi):
        return (
            case.epsilon**2 * (L @ phi + (J * (phi[:, None] - beyond)).sum(axis=1)) + phi**3 - phi
        )

    def flux(M):
        if case.flux.endswith("allen_cahn"):
            kept = np.outer(M, M * weights) / (M @ weights)
            return np.diag(M) - kept * (case.flux != "allen_cahn")
        return theory.over_pairs(box if case.flux == "nonlocal" else stencil, inside, M)

    return energy, mu, flux


@settings(max_examples=40)
@given(
    st.integers(1, 3), st.sampled_from(BOUNDARIES), st.sampled_from(FLUXES), st.booleans(),
    st.sampled_from(["gaussian", "bump", "local"]), st.booleans(), st.integers(0, 99),
)  # fmt: skip
def test_operators_sum_over_pairs_inside(ndim, boundary, flux, wets, kernel, varies, seed):
    kernel = "bump" if (kernel, boundary) == ("local", "truncated") else kernel
    axes, n = "xyz"[:ndim], [[19], [9, 6], [5, 4, 3]][ndim - 1]
    waves = " + ".join(f"{3 + seed % 7 + i}*{axis}" for i, axis in enumerate(axes))
    case = Case(
        epsilon=0.3, delta=0.8 if kernel == "bump" else 0.3, domain=[[-1, 1]] * ndim, n=n,
        boundary=boundary, flux=flux, kernel=kernel, mobility="exp(phi)" if varies else 2,
        region=f"sin({waves} + {seed}.1) > -0.43", outside="0.3 + x" if wets else None,
        initial="random", t_end=1,
    )  # fmt: skip
    equation, points = Equation(case), theory.nodes_and_weights(case)[0]
    inside = np.sin(points @ (3 + seed % 7 + np.arange(ndim)) + seed + 0.1) > -0.43
    energy, mu, flux = dense_model(case, inside, 0.3 + points[:, 0] if wets else None)
    phi = np.random.default_rng(seed).uniform(-1, 1, len(inside))
    field = np.where(inside, phi, np.nan).reshape(equation.geometry.shape)
    phi, ours = phi[inside], equation.chemical_potential(field)
    assert equation.energy(field) == pytest.approx(energy(phi), rel=1e-9)
    assert equation.geometry.integrate(equation.energy_density(field)) == pytest.approx(energy(phi))
    np.testing.assert_allclose(ours.ravel()[inside], mu(phi), atol=1e-8)
    theirs = flux(np.exp(phi) if varies else np.full(len(phi), 2.0)) @ mu(phi)
    np.testing.assert_allclose(equation.flux_at(field)(ours).ravel()[inside], theirs, atol=1e-6)


@pytest.mark.parametrize(
    ("scheme", "order"),
    [("bdf2", 2), ("sav_cn", 2), ("convex_splitting", 1), ("bdf4", 4), ("cn", 2)],
)
def test_schemes_keep_their_order_with_a_wetting_wall(scheme, order):
    case = DISC.replace(n=10, epsilon=0.3, flux="laplacian", outside="0.5*y", t_end=0.004)
    points = theory.nodes_and_weights(case)[0]
    inside, (x, y) = np.hypot(*points.T) < 0.83, points.T
    _, mu, flux = dense_model(case, inside, 0.5 * y)
    G, start = flux(np.ones(inside.sum())), (0.1 + 0.4 * np.sin(3 * x) * np.cos(2 * y))[inside]
    exact = solve_ivp(
        lambda t, phi: -G @ mu(phi), (0, 0.004), start, "DOP853", rtol=1e-12, atol=1e-13
    )
    coarse, fine = (
        abs(final(case, scheme=scheme, steps=steps).ravel()[inside] - exact.y[:, -1]).max()
        for steps in (24, 48)
    )
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)


def test_the_stencil_is_of_second_order():
    line = {"domain": [-1, 1], "initial": "0.1 + 0.4*sin(pi*x)", "mobility": "1 - phi^2"}
    case = Case(**line, epsilon=0.2, kernel="local", t_end=0.02, scheme="bdf3", steps=40)
    exact = final(case, n=128)
    coarse, fine = (
        abs(final(case, n=n, laplacian="finite_difference") - exact[:: 128 // n]).max()
        for n in (64, 128)
    )
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("keys", [{}, {"flux": "laplacian", "mobility": "1 - phi^2"}])
def test_a_region_that_fills_the_box_changes_nothing(boundary, keys):
    case = DISC.replace(**keys, boundary=boundary, steps=10, laplacian="finite_difference")
    filled, box = (simulate(case, region=region) for region in ("x < 2", None))
    np.testing.assert_allclose(filled.phi, box.phi, atol=1e-9)
    np.testing.assert_allclose(filled.energy, box.energy, atol=1e-10)


@pytest.mark.parametrize(
    "keys",
    [
        {"tol": 1e-2, "scheme": "implicit"},
        {"steps": 10},
        {"velocity": ["1", "x"], "accuracy": 0.1},
        {"potential": "obstacle", "tol": 1e-2, "scheme": "implicit", "initial": "sin(3*x)*cos(y)"},
    ],
)
def test_each_part_keeps_its_own_mass(keys):
    # The last part reaches across the periodic wall, and the kernel across every gap.
    region = "(abs(x + 0.4) > 0.1)*(abs(x - 0.1) > 0.1)*(abs(x - 0.6) > 0.1)*(y < 0.7)"
    phi = simulate(DISC, **keys, region=region, flux="laplacian", outside=0.7, t_end=0.1).phi.values
    labels, count = ndimage.label(np.isfinite(phi[0]))
    labels = np.array([0, 1, 2, 3, 1])[labels]
    before, after = (ndimage.sum(field, labels, [1, 2, 3]) for field in phi)
    assert count == 4
    assert np.nanmax(abs(phi[1] - phi[0])) > 0.1
    np.testing.assert_allclose(after, before, rtol=0, atol=1e-11)


def test_a_wall_moves_a_uniform_field_to_a_steady_state():
    line = {"domain": [-1, 1], "n": 48, "region": "abs(x) < 0.7", "initial": -0.8, "t_end": 1e3}
    run = checked(DISC, **line, outside=0.5, steady_tol=1e-9, fields="mu", verify=True)
    assert (run.status, run.accuracy_status, run.stop_reason) == ("ok", "verified", "steady")
    assert run.phi[-1].max() - run.phi[-1].min() > 0.2
    assert float(run.mu[-1].max() - run.mu[-1].min()) < 1e-4


def test_a_field_that_waits_to_separate_is_not_steady():
    line = {"domain": [-1, 1], "n": 48, "region": "abs(x) < 0.7", "initial": "1e-7*sin(2*x)"}
    run = simulate(DISC, **line, t_end=1e3, steady_tol=1e-6)
    assert run.stop_reason == "steady"
    assert run.phi[-1].max() > 0.9


def test_steps_that_drag_are_doubted():
    keys = {"epsilon": 0.08, "n": 32, "initial": "random", "t_end": 0.5}
    assert "too slowly" in simulate(DISC, **keys, steps=20).accuracy_reason


@pytest.mark.long
def test_threads_change_no_bit(monkeypatch):
    monkeypatch.setenv("NCHLIB_BACKEND", "compiled")
    case = DISC.replace(epsilon=0.01, n=[384, 360], t_end=1e-8, scheme="implicit", tol=1e-2)
    alone, shared = (final(case, threads=threads) for threads in (1, 2))
    np.testing.assert_array_equal(alone, shared)


@pytest.mark.long
def test_compiled_loops_agree_with_numpy(monkeypatch):
    runs = []
    for backend in ("numpy", "compiled"):
        monkeypatch.setenv("NCHLIB_BACKEND", backend)
        runs.append(simulate(DISC, outside=0.4, tol=1e-4))
    assert runs[0].steps_taken == runs[1].steps_taken
    np.testing.assert_allclose(runs[0].phi, runs[1].phi, atol=1e-9)


def test_an_interrupted_run_resumes_bit_for_bit(here, interrupt):
    case = DISC.replace(outside="0.3*x", n=24, verify=True)
    nchlib.run(case, "whole.nc")
    interrupt(9, nchlib.run, case, "resumed.nc")
    nchlib.run(case, "resumed.nc")
    assert contents("resumed.nc") == contents("whole.nc")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"region": None, "outside": 1}, "outside: .* beyond a `region`"),
        ({"region": "x"}, "region: must be true or false"),
        ({"region": "x > 5"}, "region: holds fewer than two nodes"),
        ({"outside": "1/(x + 1)"}, "outside: .* not finite at x = -1"),
        ({"region": "x > 0 and y > 0"}, r"region: 'and' .* write \(x > 0\)\*"),
        ({"region": "x < 5", "outside": 1}, "outside: `region` leaves no node"),
        ({"laplacian": "spectral"}, "laplacian: in a `region`"),
        ({"solver": "fft"}, "solver: a `region`"),
        ({"scheme": "etdrk4"}, "region: `scheme: etdrk4` does not go"),
        ({"long_range": 1}, "long_range: .* whole box"),
        ({"ranks": 2}, "ranks: .* `region`"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        simulate(DISC, **keys)


def test_parameters_keep_the_names_of_the_new_keys():
    numbers = {"region": 0.4, "outside": 0.1, "laplacian": 2}
    box = DISC.replace(region=None, steps=4)
    keys = {"epsilon": 0.2, "n": 16, "t_end": 0.02, "steps": 4, "parameters": numbers}
    named = Case(**keys, initial="outside + region*sin(3*x)*cos(laplacian*y)")
    np.testing.assert_array_equal(final(named), final(box))
    assert named.replace(outside=0.2).parameters["outside"] == 0.2


def test_a_term_that_is_nan_beyond_the_region_equals_the_same_reaction():
    nchlib.register_term("drying", lambda eq, phi, t: -2 * (phi + 1))
    line = {"domain": [-1, 1], "region": "abs(x) < 0.51", "initial": "0.3*sin(3*x)"}
    ours = final(DISC, **line, terms=["drying"])
    np.testing.assert_allclose(ours, final(DISC, **line, source="-2*(phi + 1)"), atol=1e-4)


NO_SLIP = "(1 - (x^2 + y^2)/0.83^2)"


@pytest.mark.parametrize(
    ("keys", "warns"),
    [
        ({"velocity": ["-y", "x"]}, True),
        ({"velocity": [f"-y*{NO_SLIP}", f"x*{NO_SLIP}"]}, False),
        ({"velocity": ["1", "0"], "region": "abs(y) < 0.6"}, False),
        ({"velocity": ["1", "t"], "region": None, "boundary": ["periodic", "no_flux"]}, True),
        ({"velocity": ["cos(pi*x/2)", "0"], "region": None, "boundary": "truncated"}, False),
    ],
)
def test_a_flow_into_a_wall_is_warned_of(keys, warns):
    run = simulate(DISC, **keys, n=32, steps=1, t_end=0.1 if "t" in keys["velocity"] else 1e-4)
    assert ("flow_into_wall" in run.attrs["warnings"]) == warns


def test_the_error_of_a_flat_wall_is_not_underrated():
    k = np.pi / 0.6
    keys = {"kernel": "local", "potential": "phi^2/2", "region": "abs(x) < 0.3", "t_end": 0.09}
    run = checked(Case(**keys, epsilon=0.1, domain=[-1, 1], n=64, initial=f"sin({k}*x)"))
    exact = np.sin(k * run.x) * np.exp(-(k**2) * (1 + 0.01 * k**2) * 0.09)
    error = float((run.phi[-1] - exact).std() / run.phi[-1].std())
    assert run.estimated_space_error == pytest.approx(error, rel=0.3)


def test_the_classical_sav_scheme_takes_a_stiff_wall():
    keys = {"domain": [-1, 1], "n": 128, "kernel": "local", "region": "abs(x) < 0.5", "outside": 1}
    case = DISC.replace(**keys, initial="1 - 0.2*cos(pi*x)^2", t_end=1e-3, steps=20)
    np.testing.assert_allclose(final(case, scheme="sav_cn"), final(case, scheme="cn"), atol=1e-4)
