"""`operator`, `interaction: convolution`, and kernels with steep poles or without decay."""

import itertools

import numpy as np
import pytest
import theory
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special
from support import BOUNDARIES, checked, final, long, simulate

import nchlib
from nchlib import Case, InputError
from nchlib.equation.equation import Equation
from nchlib.equation.grid_choice import order_in_space
from nchlib.equation.least_energy import least_energy
from nchlib.equation.resolution import interface_spacings, resolution_warnings
from nchlib.study.validation import check_case

CRYSTAL = Case(
    epsilon=1, operator="(1 - k^2)^2", flux="laplacian", potential="phi^4/4 - 0.25*phi^2/2",
    domain=[0, "8*pi"], n=32, initial="0.07 + 0.1*cos(x) + 0.05*sin(0.75*x)", t_end=2,
)  # fmt: skip
ATTRACTION = Case(
    epsilon=1, kernel="3*exp(-r^2/0.1)", kernel_scaling="as_written", interaction="convolution",
    flux="laplacian", potential="phi^4/4 + phi^2/4", n=[8, 6], domain=[[0, 1.2], [0, 1]],
    initial="0.3 + 0.4*sin(3*x)*cos(2*y)", t_end=0.02,
)  # fmt: skip
BOX = {"epsilon": 0.3, "delta": 0.3, "initial": "random", "t_end": 1, "flux": "laplacian"}
WRITTEN = BOX | {"kernel_scaling": "as_written"}


def least_density(equation, mean):
    return least_energy(equation, mean, 0) / equation.geometry.volume


def matrix(operator, shape):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.array([operator(unit).ravel() for unit in units]).T


def dense_convolution(case, J, images=3):
    """The matrix of J*, with J(0), from a sum over the periodic or mirror images of the box."""
    (points, weights), gaps = theory.nodes_and_weights(case), []
    for x, ((a, b), _, boundary) in zip(points.T, theory.axes_of(case), strict=True):
        shifts = (b - a) * np.arange(-images, images + 1)
        copies = {
            "truncated": [x],
            "periodic": [x + shift for shift in shifts],
            "no_flux": [y + 2 * shift for shift in shifts for y in (x, 2 * a - x)],
        }
        gaps.append([(x[:, None] - copy) ** 2 for copy in copies[boundary]])
    return sum(J(np.sqrt(sum(parts))) for parts in itertools.product(*gaps)) * weights


def difference(convolution):
    return np.diag(convolution.sum(axis=1)) - convolution


def bell(r):
    return 3 * np.exp(-(r**2) / 0.1)


@pytest.mark.parametrize("boundary", ["periodic", "no_flux"])
@pytest.mark.parametrize(
    ("flux", "k"), [("laplacian", 1), ("laplacian", 1.5), ("allen_cahn", 0.75)]
)
def test_waves_grow_as_the_phase_field_crystal_says(flux, k, boundary):
    mean = 0.2 * (flux == "laplacian")
    rate = -(k**2 if mean else 1) * ((1 - k**2) ** 2 - 0.25 + 3 * mean**2)
    keys = {"flux": flux, "boundary": boundary, "initial": f"{mean} + 1e-6*cos({k}*x)"}
    start, end = simulate(CRYSTAL, **keys, scheme="etdrk4", steps=40, t_end=1).phi.values
    assert np.log(end.std() / start.std()) == pytest.approx(rate, rel=1e-5)


@pytest.mark.parametrize(
    "method",
    [
        {"scheme": "bdf2", "steps": 20},
        {"scheme": "bdf2", "steps": 20, "solver": "direct"},
        {"scheme": "convex_splitting", "steps": 4},
        {"scheme": "implicit", "tol": 1e-6},
        {"scheme": "implicit", "tol": 1e-6, "solver": "cg"},
    ],
)
def test_a_quadratic_energy_may_be_written_in_the_operator_or_in_the_potential(method):
    case = CRYSTAL.replace(**method, energy_scale=1e9)
    moved = case.replace(operator="(1 - k^2)^2 - 1.25", potential="phi^4/4 + phi^2/2")
    assert moved.beta == pytest.approx(case.beta + 1.25)
    assert least_density(Equation(moved), 0.1) == pytest.approx(least_density(Equation(case), 0.1))
    ours, theirs = simulate(moved), simulate(case)
    np.testing.assert_allclose(ours.phi, theirs.phi, atol=1e-6)
    assert (ours.status, ours.energy.values[-1]) == (
        "ok",
        pytest.approx(theirs.energy.values[-1], abs=1e-6),
    )


def test_the_symbol_k_squared_is_the_local_equation():
    local = Case(**BOX, kernel="local", n=12, steps=5)
    case = Case(**BOX, operator="k^2 - 1/epsilon^2", potential="(phi^4 + 1)/4", n=12, steps=5)
    ours, theirs = Equation(case), Equation(local)
    assert ours.potential.wells.phases == pytest.approx((-1, 1))
    assert least_density(ours, 0.3) == pytest.approx(0, abs=1e-5)
    assert interface_spacings(ours) == pytest.approx(interface_spacings(theirs), rel=0.05)
    phi = 0.2 + 0.5 * np.cos(np.pi * ours.geometry.mesh["x"]) * np.ones((12, 12))
    np.testing.assert_allclose(ours.energy_density(phi), theirs.energy_density(phi), atol=1e-12)


@pytest.mark.parametrize("solver", ["fft", "cg"])
@pytest.mark.parametrize("scheme", ["sav_cn", "bdf2"])
def test_phases_far_from_zero_feel_the_operator_on_constants(scheme, solver):
    case = CRYSTAL.replace(
        operator="k^2 + 0.5", potential="((phi - 50)^2 - 1)^2/4 - phi^2/4", flux="allen_cahn",
        initial="50.3", n=4, t_end=0.5, steps=100, scheme=scheme, solver=solver,
    )  # fmt: skip
    assert Equation(case).potential.scale.centre == pytest.approx(50)
    run, u = simulate(case), (1 + (1 / 0.3**2 - 1) * np.exp(-1)) ** -0.5  # u' = u - u^3
    np.testing.assert_allclose(run.phi[-1], 50 + u, atol=1e-3)
    assert run.energy.values[-1] == pytest.approx(8 * np.pi * (u**2 - 1) ** 2 / 4, rel=2e-3)


def test_the_least_energy_lies_just_below_that_of_stripes():
    run = simulate(CRYSTAL, initial="0.5*cos(x)", t_end=100, tol=1e-4, scheme="implicit")
    assert run.energy.values[-1] / (8 * np.pi) == pytest.approx(-(0.25**2) / 6, rel=0.01)
    assert least_density(Equation(CRYSTAL), 0) == pytest.approx(-(0.25**2) / 4, rel=1e-4)


def test_n_auto_resolves_a_crystal():
    run = checked(CRYSTAL, n="auto")
    assert (run.accuracy_status, run.attrs["warnings"]) == ("verified", "")
    assert run.energy.values[-1] == pytest.approx(
        simulate(CRYSTAL, n=64).energy.values[-1], rel=2e-3
    )


@settings(max_examples=12)
@given(
    st.sampled_from(BOUNDARIES),
    st.lists(st.integers(3, 6), min_size=1, max_size=2),
    st.sampled_from(["gaussian", "3*exp(-r^2/0.1)", "3*exp(-r^2/0.1) + 0*x"]),
)
def test_convolution_and_its_flux_are_the_dense_matrices(boundary, n, kernel):
    scaling = "moment" if kernel == "gaussian" else "as_written"
    case = ATTRACTION.replace(
        boundary=boundary, n=n, domain=[[0, 1.2]] * len(n), initial="random", flux="nonlocal",
        kernel=kernel, kernel_scaling=scaling, delta="sqrt(0.1)",
    )  # fmt: skip
    J = theory.kernel(kernel, case.delta, len(n))[0] if kernel == "gaussian" else bell
    equation, dense = Equation(case), dense_convolution(case, J)
    L, G = (matrix(operator, equation.geometry.shape) for operator in equation.operators)
    np.testing.assert_allclose(L, -dense, atol=1e-9 * dense.max())
    np.testing.assert_allclose(G, difference(dense), atol=1e-9 * dense.max())
    phi = equation.geometry.uniform_noise(1, 0, 1)
    total = equation.geometry.integrate(equation.energy_density(phi))
    assert total == pytest.approx(equation.energy(phi))


@pytest.mark.parametrize(
    "keys",
    [
        {"boundary": "no_flux", "flux": "nonlocal", "t_end": 1},
        {"boundary": "truncated", "flux": "nonlocal", "t_end": 1},
        {"boundary": "truncated", "flux": "nonlocal", "t_end": 1, "steps": None},
        {"boundary": "truncated"},
        {"boundary": "truncated", "solver": "direct"},
        {"boundary": "truncated", "steps": None, "source": 5},
        *long({"boundary": "truncated", "flux": "conserved_allen_cahn", "t_end": 0.3}),
    ],
)
def test_runs_by_convolution_follow_the_dense_system(keys):
    keys = {"steps": 60} | keys
    method = {"scheme": "bdf4"} if keys["steps"] else {"scheme": "implicit", "tol": 1e-8}
    case = ATTRACTION.replace(**keys, **method, n=[5, 4])
    J, weights = dense_convolution(case, bell), theory.nodes_and_weights(case)[1]
    G = {
        "nonlocal": difference(J),
        "laplacian": theory.dense_laplacian(case),
        "conserved_allen_cahn": np.eye(len(J)) - weights / weights.sum(),
    }[case.flux]
    start, end = simulate(case).phi.values.reshape(2, -1)
    solved = integrate.solve_ivp(
        lambda _, p: keys.get("source", 0) - G @ (p**3 + p / 2 - J @ p),
        (0, case.t_end), start, "DOP853", rtol=1e-10, atol=1e-10,
    )  # fmt: skip
    np.testing.assert_allclose(end, solved.y[:, -1], atol=3e-6)


@pytest.mark.parametrize("symbol", ["quadrature", "exact"])
def test_convolution_is_the_difference_with_another_potential(symbol):
    keys = {"theta": 0.8, "potential": "flory_huggins", "symbol": symbol, "energy_scale": 1e9}
    attraction = 4 * 0.2**2 / 0.3**2  # epsilon^2 (J*1)
    keys |= BOX | {"epsilon": 0.2, "t_end": 0.01, "n": 24, "steps": 10}
    plain = Case(**keys, theta_c=attraction + 0.2)
    case = Case(**keys, theta_c=0.2, interaction="convolution")
    assert case.beta == pytest.approx(plain.beta + attraction)
    ours, theirs = Equation(case), Equation(plain)
    assert ours.potential.wells.phases == pytest.approx(theirs.potential.wells.phases)
    assert interface_spacings(ours) == pytest.approx(interface_spacings(theirs))
    np.testing.assert_allclose(final(case), final(plain), atol=1e-9)


@pytest.mark.parametrize(
    ("ndim", "kernel", "transform"),
    [
        (1, "exp(-r^2/0.1)/sqrt(r)", lambda q: 0.1**0.25 * special.gamma(0.25) * special.hyp1f1(0.25, 0.5, -q)),
        (2, "exp(-r^2/0.1)/r", lambda q: np.pi**1.5 * 0.1**0.5 * special.ive(0, q / 2)),
    ],
)  # fmt: skip
def test_a_pole_in_a_convolution_converges_at_more_than_second_order(ndim, kernel, transform):
    def error(n):
        keys = {"kernel": kernel, "interaction": "convolution", "domain": [[-1, 1]] * ndim, "n": n}
        symbol = Equation(Case(**WRITTEN, **keys)).symbols()[0]
        return abs(symbol[(2, 0)[:ndim]] / transform(0.1 * (2 * np.pi) ** 2 / 4) + 1)

    assert error(128) < min(error(64) / 5, 1e-4)


@pytest.mark.parametrize(("ndim", "power"), [(1, 1), (1, 2.8), (2, 1.8), (2, 3), (3, 4.5)])
def test_the_exact_symbol_of_a_steep_pole(ndim, power):
    case = Case(**WRITTEN, kernel=f"(r < delta)/r^{power}", domain=[[0, 1]] * ndim)
    kernel, k = Equation(case).kernel, np.array([2.0, 11.0, 60.0])

    def by_scipy(k):
        def deficit(r):  # (1 - the mean of the wave over a sphere) / r^2
            return k**2 / (2 * ndim) if k * r < 1e-4 else (1 - theory.MEAN_WAVE[ndim](k * r)) / r**2

        found = integrate.quad(deficit, 0, 0.3, weight="alg", wvar=(ndim + 1 - power, 0))
        return theory.SPHERE[ndim] * found[0]

    np.testing.assert_allclose(kernel.exact_symbol(k), [*map(by_scipy, k)], rtol=1e-7)
    mass = theory.SPHERE[ndim] * 0.3 ** (ndim - power) / (ndim - power) if power < ndim else np.inf
    assert kernel.integral == pytest.approx(mass)


def test_the_samples_of_a_steep_pole_converge_at_the_order_that_the_checks_assume():
    case = Case(**BOX, kernel="exp(-(r/delta)^2)/r^3", n=32)
    exact = Equation(case.replace(symbol="exact")).symbols()[0][1, 1]
    coarse, fine = (Equation(case.replace(n=n)).symbols()[0][1, 1] - exact for n in (32, 64))
    assert np.log2(coarse / fine) == pytest.approx(order_in_space(Equation(case)), abs=0.02)
    assert "second moment" in resolution_warnings(Equation(case))[0]


@pytest.mark.parametrize(
    ("kernel", "J"),
    [
        ("ln(r)", np.log),
        ("1/r^3", lambda r: r**-3.0),
        ("sqrt(9 - r^2)", lambda r: np.sqrt(9 - r**2)),
        ("1/(1 + x^2 + y^2)", lambda r: 1 / (1 + r**2)),
    ],
)
def test_a_kernel_as_written_need_not_fade_on_a_truncated_box(kernel, J):
    case = Case(**WRITTEN | {"delta": 1e-3}, kernel=kernel, boundary="truncated", n=[5, 4])
    equation = Equation(case)
    dense = difference(dense_convolution(case, lambda r: J(r + (r == 0)) * (r > 0)))
    np.testing.assert_allclose(matrix(equation.operators[0], (6, 5)), dense, atol=1e-11)


def test_the_newtonian_potential_of_a_square():
    keys = {"kernel": "-ln(r)", "boundary": "truncated", "interaction": "convolution", "n": 40}
    equation = Equation(Case(**WRITTEN, **keys))
    at_centre = 6 - np.pi - 2 * np.log(2)
    assert equation.kernel.integral == pytest.approx(at_centre, rel=1e-3)
    assert -equation.operators[0](np.ones((41, 41)))[20, 20] == pytest.approx(at_centre, rel=1e-3)


def test_a_kernel_may_be_far_wider_than_delta():
    case = Case(**WRITTEN | {"delta": 1e-3}, kernel="exp(-r^2)", domain=[0, 20])
    assert Equation(case).kernel.integral == pytest.approx(np.sqrt(np.pi))


@pytest.mark.parametrize(
    ("case", "keys", "words"),
    [
        (CRYSTAL, {"flux": "nonlocal"}, "flux: `nonlocal`, the default, needs a kernel"),
        (CRYSTAL, {"kernel": "local"}, "kernel: `operator` takes the place"),
        (CRYSTAL, {"boundary": "truncated"}, "operator: has no integral"),
        (CRYSTAL, {"interaction": "convolution"}, "interaction: `operator` has no J"),
        (CRYSTAL, {"operator": "2"}, "operator: write a formula in k"),
        (CRYSTAL, {"operator": "k^2 + 1/k^2"}, "operator: is not finite at k = 0"),
        (CRYSTAL, {"operator": "sqrt(4 - k^2)"}, "operator: is not finite at k = 2"),
        (CRYSTAL, {"operator": "k^2 - 1e-3*k^4"}, "operator: falls without bound as k grows"),
        (CRYSTAL, {"operator": "-ln(1 + k)"}, "operator: falls without bound as k grows"),
        (CRYSTAL, {"operator": "k^2 + 1/(k - 2.1)"}, "operator: falls without bound at k = 2.1"),
        (CRYSTAL, {"parameters": {"k": 2}}, "operator: k is the wavenumber here"),
        (ATTRACTION, {"kernel": "(r < 1)/r^2"}, "kernel: is not integrable at r = 0"),
        (ATTRACTION, {"kernel": "ln(r)"}, "kernel: its second moment does not settle"),
    ],
)
def test_refusals(case, keys, words):
    with pytest.raises(InputError, match=words):
        check_case(case.replace(**keys))


@pytest.mark.parametrize(
    ("case", "keys", "words"),
    [
        (CRYSTAL, {"operator": "0.2*(1 - exp(-k^2))"}, "tends to 0.2 <= 0.25 as k grows"),
        (CRYSTAL, {"n": 16}, "too coarse for the interface"),
        (ATTRACTION, {"potential": "double_well", "n": 16}, "F'' falls to -1"),
        (ATTRACTION, {"kernel": "exp(-r^2/0.1)/(r + 1e-4)", "n": 32}, "near r = 0"),
    ],
)
def test_warnings(case, keys, words):
    assert words in " ".join(check_case(case.replace(**keys)))


def test_parameters_keep_the_new_names():
    parameters = {"k": 2, "operator": 0.5, "interaction": 0.1}
    keys = BOX | {"initial": "interaction + operator*cos(k*pi*x)", "n": 8, "steps": 2}
    run = simulate(Case(**keys, parameters=parameters), operator=0.25)
    expected = final(Case(**keys | {"initial": "0.1 + 0.25*cos(2*pi*x)"}))
    assert (run.phi.values[-1] == expected).all() and run.attrs["operator"] == 0.25


def test_a_scheme_of_ones_own_gets_the_operator():
    def euler(eq, phi, dt):
        return phi + eq.solve(dt * eq.rate(phi, eq.t), dt, eq.beta)

    nchlib.register_scheme("own_euler", euler, order=1)
    case = CRYSTAL.replace(flux="allen_cahn", steps=10)
    np.testing.assert_allclose(
        final(case, scheme="own_euler"), final(case, scheme="semi_implicit1")
    )
