import numpy as np
import pytest
import theory
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BOUNDARIES, EXAMPLE_1, MIXTURE, SCHEMES, distance, final, long, simulate

from nchlib import Case
from nchlib.schemes.multistep import bdf


def observed_order(case, steps=256):
    coarse, middle, fine = (final(case, steps=steps * factor) for factor in (1, 2, 4))
    return np.log2(distance(case, coarse, middle) / distance(case, middle, fine))


@pytest.mark.parametrize("relax", [True, *long(False)])
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_orders(scheme, boundary, relax):
    case = EXAMPLE_1.replace(scheme=scheme, boundary=boundary, relax=relax, n=12)
    assert observed_order(case, 128) == pytest.approx(SCHEMES[scheme], abs=0.1)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_orders_where_xi_matters(scheme):
    case = EXAMPLE_1.replace(scheme=scheme, relax=False, energy_scale=0.2)
    assert observed_order(case) == pytest.approx(SCHEMES[scheme], abs=0.1)


def test_bdf4_has_the_textbook_coefficients():
    scheme = bdf(4, 0.1, [0.1] * 3, 4)
    assert scheme.fraction == pytest.approx(12 / 25)
    assert scheme.extrapolation == (4, -6, 4, -1)
    np.testing.assert_allclose(
        np.add(scheme.lag, scheme.extrapolation), np.array([48, -36, 16, -3]) / 25
    )


def test_bdf1_is_the_papers_scheme_to_the_letter():
    case = EXAMPLE_1.replace(n=6, scheme="bdf1", steps=5, relax=False, energy_scale=1, beta=0.5)
    run, L, w = simulate(case), theory.dense_L(case), theory.nodes_and_weights(case)[1]
    phi, dt = run.phi.values[0].ravel(), 0.01

    def energy(p):
        return w @ (0.05 * p * (L @ p) + (p**2 - 1) ** 2 / 4)

    R = np.exp(energy(phi))
    for _ in range(5):
        mu = 0.1 * L @ phi + phi**3 - phi
        R /= 1 + dt * w @ (mu * (L @ mu))
        explicit = R / np.exp(energy(phi)) * (phi**3 - 1.5 * phi)
        phi = np.linalg.solve(np.eye(36) / dt + 0.1 * L @ L + 0.5 * L, phi / dt - L @ explicit)
    np.testing.assert_allclose(run.phi.values[1].ravel(), phi, atol=1e-11)
    assert float(run.modified_energy[-1]) == pytest.approx(np.log(R), rel=1e-10)


@settings(max_examples=150)
@given(
    scheme=st.sampled_from(list(SCHEMES)),
    boundary=st.sampled_from(BOUNDARIES),
    flux=st.sampled_from(["nonlocal", "laplacian"]),
    relax=st.booleans(),
    beta=st.sampled_from([0, 2]),
    energy_scale=st.sampled_from(["auto", 1e-3, 1, 1e4]),
    power=st.integers(-10, 8),
)
def test_mass_and_modified_energy_for_steps_from_tiny_to_absurd(power, **keys):
    run = simulate(
        MIXTURE, n=12, epsilon=0.2, phi_a=0.2, phi_b=0.7, steps=25, t_end=25 * 10.0**power, **keys
    )
    assert np.abs(run.mass - 0.8).max() < 1e-12
    assert (run.modified_energy.diff("step") <= 0).all()
    assert all(np.isfinite(variable).all() for variable in run.data_vars.values())


def test_an_energy_far_beyond_the_range_of_exp():
    run = simulate(MIXTURE, domain=[[0, 2000]] * 2, epsilon=70, mobility=1e6)
    assert run.status == "ok" and run.energy[0] > 1e6 > run.energy[-1]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_snapshots_between_steps_are_as_accurate_as_the_steps(scheme):
    times = [1e-5, 0.0123, 0.0125, 0.04999, 0.05]  # 0.0125 and 0.05 are steps
    run = simulate(EXAMPLE_1, scheme=scheme, steps=64, snapshots=times)
    exact = [final(EXAMPLE_1, scheme="bdf4", steps=512, t_end=time) for time in times]
    errors = np.abs(run.phi.values - exact).max(axis=(1, 2))
    assert list(run.time.values) == times and run.steps_taken == 64
    assert errors[:2].max() < 1.3 * errors[2] and errors[3] < 1.3 * errors[4]
    np.testing.assert_allclose(run.phi[-1], final(EXAMPLE_1, scheme=scheme, steps=64), atol=1e-14)


def manufactured(boundary):
    """A source for which phi = 0.1 + t/2 + a(t) cos(pi x) solves the local equation."""
    a, mean = "0.5*cos(3*t)", "(0.1 + t/2)"
    c, s = "cos(pi*x)", "sin(pi*x)"
    phi = f"({mean} + {a}*{c})"
    minus_mu_xx = f"pi^2*{a}*{c}*(0.09*pi^2 + 3*{phi}^2 - 1) - 6*{phi}*(pi*{a}*{s})^2"
    return Case(
        epsilon=0.3, kernel="local", domain=[-1, 1], n=16, boundary=boundary, t_end=0.3, steps=1,
        initial=f"0.1 + 0.5*{c}", source=f"0.5 - 1.5*sin(3*t)*{c} + {minus_mu_xx}",
    )  # fmt: skip


@pytest.mark.parametrize(
    ("boundary", "solver"),
    [
        ("periodic", "fft"),
        ("no_flux", "fft"),
        pytest.param("no_flux", "cg", marks=pytest.mark.long),
    ],
)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_manufactured_solution(scheme, boundary, solver):
    case, errors = manufactured(boundary).replace(scheme=scheme, solver=solver, beta=1, n=8), []
    # At 800 steps, the error of BDF4 is 2e-12, and a tenth of that is rounding.
    for steps in (200, 400) if scheme == "bdf4" else (400, 800):
        run = simulate(case, steps=steps)
        assert run.status == "ok", run.status_reason
        errors.append(
            float(abs(run.phi[-1] - 0.25 - 0.5 * np.cos(0.9) * np.cos(np.pi * run.x)).max())
        )
    assert np.log2(errors[0] / errors[1]) == pytest.approx(SCHEMES[scheme], abs=0.15)


@pytest.mark.parametrize("relax", [True, False])
@pytest.mark.parametrize("source", ["3*sin(pi*x)*t", "2*cos(20*t)", "5*sin(pi*x)*cos(30*t)"])
@pytest.mark.parametrize("stepping", [{"steps": 300}, {"tol": 1e-4}])
def test_a_source_may_feed_energy_to_a_field_at_rest(source, relax, stepping):
    run = simulate(EXAMPLE_1, initial=1, source=source, t_end=0.5, relax=relax, **stepping)
    assert run.energy.max() > 1e-3 and run.status == "ok", run.status_reason


def test_a_source_does_not_excuse_an_instability():
    run = simulate(MIXTURE, source="0.1*sin(pi*x)", scheme="bdf4", dt=0.01, t_end=2)
    assert run.status != "ok" and "less the source's work" in run.status_reason
