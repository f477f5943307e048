import numpy as np
import pytest
from scipy.optimize import brentq
from support import LINE, QUENCH, checked, simulate

import nchlib
from nchlib import Case


def beta(**keys):
    return Case(**LINE | keys, t_end=1).beta


@pytest.mark.parametrize(
    ("potential", "expected"),
    [
        ("double_well", 2),
        ("(phi^2 - 1)^2/4", 2),
        ("(phi^2 - 1)^2/4 + 0.3*phi + 7", 2),  # a tilt moves the minima, but not the phases
        ("1e-3*(phi^2 - 1)^2/4", 2e-3),
        ("5*(phi - 0.3)^2*(0.7 - phi)^2", 1.6),
        ("(phi^2 - 100)^2", 800),
        ("phi^6/6 - phi^2/2", 4),
        ("cos(pi*phi)", np.pi**2),
        ("3*phi^2", 6),
    ],
)
def test_beta_is_the_curvature_in_the_phases(potential, expected):
    assert beta(potential=potential) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("theta", [0.9, 0.5, 0.2])
def test_beta_of_flory_huggins(theta):
    phase = brentq(lambda p: theta * np.arctanh(p) - p, 0.1, 1 - 1e-12, xtol=1e-15)
    expected = theta / (1 - phase**2) - 1
    assert beta(**QUENCH, theta=theta, log_cutoff=1e-6) == pytest.approx(expected, rel=1e-6)


def test_beta_of_a_potential_that_is_registered_again():
    for depth in (1, 3):
        nchlib.register_potential(
            "deep", lambda p, a=depth: a * np.cos(p), lambda p, a=depth: -a * np.sin(p)
        )
        assert beta(potential="deep") == pytest.approx(depth)


def test_deep_quenches_do_not_crawl():
    assert simulate(Case(**QUENCH, theta=0.5, t_end=100, tol=1e-3)).steps_taken < 600
    run = simulate(Case(**QUENCH, theta=0.2, t_end=1, tol=1e-3, log_cutoff=1e-6))
    assert run.steps_taken < 2000 and run.t[-1] == 1


def in_units(energy, length, time, kernel, **keys):
    flux = length**2  # of (M G)^-1
    return Case(
        kernel=kernel, n=[24, 20], domain=[[-length, length]] * 2, delta=0.1 * length,
        epsilon=0.1 * length * energy**0.5, potential=f"{energy}*(phi^2 - 1)^2/4",
        mobility=flux / energy / time, t_end=0.2 * time, **keys,
        initial=f"0.1*cos(2*pi*x/{length})*cos(pi*y/{length}) + 0.05*sin(3*pi*x/{length} + 1)",
    )  # fmt: skip


@pytest.mark.parametrize("units", [(1e-3, 1, 1), (1, 1e-6, 1), (1, 1, 1e5), (7e4, 300, 1e-7)])
@pytest.mark.parametrize(
    "keys",
    [
        {"kernel": "local", "tol": 1e-3},
        {"kernel": "local"},
        {"kernel": "gaussian", "steps": 30, "scheme": "bdf3"},
        {"kernel": "gaussian", "steps": 60, "boundary": "truncated", "flux": "laplacian"},
        {"kernel": "bump", "boundary": "truncated", "accuracy_of": "energy", "accuracy": 0.01},
    ],
)
def test_units_change_nothing(units, keys):
    plain, scaled = checked(in_units(1, 1, 1, **keys)), checked(in_units(*units, **keys))
    np.testing.assert_allclose(scaled.phi, plain.phi, rtol=0, atol=1e-8)
    for name in ("status", "accuracy_status", "steps_taken", "steps_rejected"):
        assert scaled.attrs[name] == plain.attrs[name]
    assert scaled.estimated_error == pytest.approx(plain.estimated_error, rel=1e-3)
    assert len(scaled.warnings.splitlines()) == len(plain.warnings.splitlines())
