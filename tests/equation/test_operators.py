import numpy as np
import pytest
import theory
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support import BOUNDARIES, FLORY_HUGGINS, SCHEMES, simulate

from nchlib import Case
from nchlib.equation.equation import Equation


@st.composite
def cases(draw):
    ndim = draw(st.integers(1, 3))
    boundary, kernel = draw(st.sampled_from(BOUNDARIES)), draw(st.sampled_from(list(theory.SHAPES)))
    spectral = boundary != "truncated"
    return Case(
        epsilon=0.4,
        # Irrational, so that no node lies on the rim of a compact kernel.
        delta=draw(st.sampled_from([0.5, 0.8])) * np.sqrt(2) / theory.SHAPES[kernel][1] ** 0.7,
        domain=[[-0.3, draw(st.sampled_from([0.7, 1.0, 1.6]))] for _ in range(ndim)],
        n=[draw(st.integers(3, (14, 7, 4)[ndim - 1])) for _ in range(ndim)],
        boundary=boundary,
        kernel=kernel,
        flux=draw(st.sampled_from(["nonlocal", "laplacian"])),
        scheme=draw(st.sampled_from(list(SCHEMES))),
        solver=draw(st.sampled_from(["cg", "direct", *["fft"] * 2 * spectral])),
        **draw(st.sampled_from([{}, FLORY_HUGGINS, {"potential": "phi^6/6 - phi^2/2"}])),
        initial="random",
        phi_a=0.2,
        seed=draw(st.integers(0, 99)),
        t_end=0.01,
        steps=10,
    )


def matrix(operator, shape):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.array([operator(unit).ravel() for unit in units]).T


@settings(max_examples=80)
@given(cases())
def test_operators_are_the_dense_matrices_and_mass_is_kept(case):
    equation = Equation(case)
    weights = theory.nodes_and_weights(case)[1]
    expected_L = theory.dense_L(case)
    expected = expected_L, expected_L if case.flux == "nonlocal" else theory.dense_laplacian(case)
    for operator, dense in zip(equation.operators, expected, strict=True):
        found = matrix(operator, equation.geometry.shape)
        noise = 1e-9 * np.abs(dense).max() + 1e-12 / case.delta**4
        weighted = weights[:, None] * found
        np.testing.assert_allclose(found, dense, atol=noise)
        np.testing.assert_allclose(weighted, weighted.T, atol=noise)
        assert np.linalg.eigvalsh(weighted).min() > -noise
        assert np.abs(found.sum(axis=1)).max() < noise
    run = simulate(case)
    masses = run.phi.values.reshape(2, -1) @ weights
    np.testing.assert_allclose([*masses, *run.mass.values], 0.2 * weights.sum(), rtol=0, atol=1e-13)


@pytest.mark.parametrize("n", [[90], [7, 64], [64, 7], [3, 4, 60]])
def test_skipping_the_modes_that_a_smooth_kernel_removes_loses_nothing(n):
    case = Case(
        epsilon=0.3, domain=[[-1, 1]] * len(n), n=n, boundary="truncated", initial="random",
        t_end=1, steps=1,
    )  # fmt: skip
    equation, dense = Equation(case), theory.dense_L(case)
    found = matrix(equation.operators[0], equation.geometry.shape)
    np.testing.assert_allclose(found, dense, rtol=0, atol=1e-13 * np.abs(dense).max())


@pytest.mark.parametrize("flux", ["nonlocal", "laplacian"])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_runs_follow_the_dense_system(boundary, flux):
    case = Case(
        epsilon=0.3, delta=0.35, mobility=0.7, domain=[[0, 2], [-1, 0.5]], n=[9, 6], flux=flux,
        boundary=boundary, initial="0.2 + 0.5*sin(2*x + y)", t_end=0.02, steps=400, scheme="bdf4",
    )  # fmt: skip
    L = theory.dense_L(case)
    G = L if flux == "nonlocal" else theory.dense_laplacian(case)
    start, end = simulate(case).phi.values.reshape(2, -1)
    solved = solve_ivp(
        lambda _, p: -0.7 * G @ (0.09 * L @ p + p**3 - p),
        (0, 0.02),
        start,
        "DOP853",
        rtol=1e-12,
        atol=1e-12,
    )
    np.testing.assert_allclose(end, solved.y[:, -1], atol=1e-8)
