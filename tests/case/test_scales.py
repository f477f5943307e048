"""With phi = a + b u and F(phi) = b^2 f(u), the field u does not depend on a and b."""

import re

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq, fsolve
from support import EXPLOSIVE, checked, simulate

import nchlib
from nchlib import Case, InputError
from nchlib.case.identity import numerics_version
from nchlib.case.phases import wells_of
from nchlib.equation.equation import Equation
from nchlib.equation.resolution import resolution_warnings
from nchlib.plots.fields import colour_limits
from nchlib.results.runs import Run

QUARTIC = "(U^2 - 1)^2/4"
LOGARITHMIC = "0.2*((1 + U)*log(1 + U) + (1 - U)*log(1 - U)) - U^2/2"
BINODAL = brentq(lambda u: 0.4 * np.arctanh(u) - u, 0.1, 1 - 1e-9, xtol=1e-15)
WAVES = "0.1 + 0.4*cos(pi*x) + 0.2*sin(3*pi*x + 1)"
PER_CENT, DILUTE, NARROW, TINY, WIDE = (50, 30), (1e-3, 5e-4), (1000, 1), (0, 1e-9), (0, 5e4)
NAMED = [PER_CENT, DILUTE, NARROW, TINY, WIDE]


def mapped(a, b, potential=QUARTIC, initial=WAVES, **keys):
    """The case for phi, from formulas for u, which is written U."""
    keys = {"domain": [-1, 1], "n": 32, "epsilon": 0.15, "t_end": 0.05} | keys
    keys |= {"potential": f"b^2*({potential})", "initial": f"a + b*({initial})"}
    if "source" in keys:
        keys["source"] = f"b*({keys['source']})"
    in_phi = {k: v.replace("U", "((phi - a)/b)") for k, v in keys.items() if isinstance(v, str)}
    return Case(**keys | in_phi, parameters={"a": a, "b": b})


def scales(farthest):
    """Pairs (a, b), with the wells up to `farthest` times their half distance from 0."""
    offsets = st.one_of(st.floats(-3, 3), st.floats(-farthest, farthest))
    return st.builds(lambda e, offset: (offset * 10.0**e, 10.0**e), st.floats(-10, 8), offsets)


def phases_in_u(case, a, b):
    return (np.array(wells_of(vars(case)).phases) - a) / b


def lopsided():
    """The phases and beta of u^4/4 + exp(u)/10 - u^2/2, from the conditions for a tangent."""
    f, mu = (lambda u: u**4 / 4 + np.exp(u) / 10 - u**2 / 2), (lambda u: u**3 + np.exp(u) / 10 - u)
    u = fsolve(lambda u: [np.diff(mu(u))[0], np.diff(f(u) - u * mu(u))[0]], [-1, 1], xtol=1e-13)
    return u, max(3 * u**2 + np.exp(u) / 10 - 1)


SHAPES = {
    QUARTIC: ([-1, 1], 2),
    f"{QUARTIC} + 5*U": ([-1, 1], 2),
    "U^4/4 + exp(U)/10 - U^2/2": lopsided(),
    LOGARITHMIC: ([-BINODAL, BINODAL], 0.4 / (1 - BINODAL**2) - 1),
}


@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=12)
@given(scale=scales(1e5))
@example(scale=PER_CENT)
@example(scale=DILUTE)
@example(scale=NARROW)
@example(scale=(0.5, 0.5))
@example(scale=(0, 5000))
def test_wells_are_found_at_any_scale(shape, scale):
    case, (phases, beta) = mapped(*scale, shape), SHAPES[shape]
    np.testing.assert_allclose(phases_in_u(case, *scale), phases, atol=1e-8)
    assert case.beta == pytest.approx(beta, rel=1e-6)


@pytest.mark.parametrize(("a", "b"), NAMED)
def test_wells_of_a_potential_from_python(a, b):
    def energy(phi):
        return b**2 * (((phi - a) / b) ** 2 - 1) ** 2 / 4

    def slope(phi):
        return (phi - a) * (((phi - a) / b) ** 2 - 1)

    nchlib.register_potential("moved", energy, slope)
    case = mapped(a, b, steps=5).replace(potential="moved")
    assert case.beta == 2 and simulate(case).status == "ok"
    nchlib.register_potential("moved", energy, lambda phi: 1.01 * slope(phi))
    with pytest.raises(InputError, match="not the slope"):
        simulate(case)


@pytest.mark.parametrize(
    "potential",
    ["(phi - 50)^4", "(phi - 1e9)^2", "exp(phi)", "abs(phi)", "phi^3", LOGARITHMIC + " + 0.3*U^2"],
)
def test_no_phases_are_made_up(potential):
    case = mapped(0, 1, potential)
    assert wells_of(vars(case)).phases is None and numerics_version(case.to_dict()) == 1


def test_a_convex_function_is_not_required_far_from_its_own_range():
    def within_table(phi):
        if abs(phi).max() > 3:
            raise ValueError("outside the table")
        return phi

    nchlib.register_potential("table", lambda phi: within_table(phi) ** 2 / 2, within_table)
    run = simulate(mapped(0, 1, steps=3), potential="table")
    assert (run.beta, run.status) == (1, "ok")


def test_a_distant_minimum_is_no_divergence():
    case = mapped(0, 1, "(U - 777)^2/2 + 3", "0", flux="allen_cahn", t_end=30, steps=60)
    assert simulate(case).phi.values[-1] == pytest.approx(777, rel=1e-6)
    assert Equation(case).potential.convex_envelope(None) == pytest.approx(3)


def own_euler(eq, phi, dt):
    return phi + eq.solve(dt * eq.rate(phi, eq.t), dt, eq.beta)


AC = {"flux": "allen_cahn", "t_end": 2}
METHODS = [
    {"accuracy": 0.01},
    {"tol": 1e-4, "mobility": "1.1 - U^2", "verify": False},
    {"tol": 1e-3, "boundary": "truncated", "verify": False},
    AC | {"tol": 1e-4, "source": "0.1*sin(t + x)", "initial": "0", "verify": False},
    AC | {"scheme": "bdf3", "tol": 1e-3, "accuracy_of": "energy"},
    AC | {"scheme": "bdf1", "steps": 8},
    AC | {"scheme": "cn", "steps": 8, "mobility": "1.1 - U^2"},
    AC | {"scheme": "bdf2", "steps": 8, "boundary": "truncated"},
    AC | {"scheme": "sav_cn", "steps": 8},
    AC | {"scheme": "sav_cn", "steps": 8, "boundary": "truncated"},
    {"scheme": "sav_cn", "steps": 8, "source": "t"},
    {"scheme": "convex_splitting", "steps": 4},
    {"scheme": "etdrk4", "tol": 1e-3, "t_end": 50, "steady_tol": 1e-6, "verify": False},
    {"scheme": "own_euler", "steps": 8, "n": 8, "delta": 0.4},
]


@pytest.mark.parametrize("keys", METHODS, ids=lambda keys: "-".join(map(str, keys.values())))
def test_a_run_does_not_depend_on_the_scale(keys):
    nchlib.register_scheme("own_euler", own_euler, order=1)
    plain = checked(mapped(0, 1, **keys))

    @settings(max_examples=2)
    @given(scale=scales(1000))
    @example(scale=NARROW)
    @example(scale=TINY)
    def compare(scale):
        a, b = scale
        case = mapped(a, b, **keys)
        run = checked(case, steady_tol=case.steady_tol and case.steady_tol * b**2)
        for name in ("beta", "warnings", "status", "accuracy_status", "stop_reason"):
            assert run.attrs[name] == plain.attrs[name]
        assert run.steps_taken == pytest.approx(plain.steps_taken, rel=0.1)
        # Wells that are found on the scale of 1 keep its constants, which differ from the twin's.
        is_twin = wells_of(vars(case)).scale == wells_of(vars(case)).span
        close = 0.03 if not is_twin else 1e-7 if case.steps else 1e-3
        np.testing.assert_allclose((run.phi - a) / b, plain.phi, rtol=0, atol=close)
        if is_twin:
            error = pytest.approx(plain.estimated_error, rel=0.2, nan_ok=True)
            assert run.estimated_error == error

    compare()


@pytest.mark.parametrize(("a", "b"), [*NAMED, (0, 0.01)])
def test_warnings_and_faults_do_not_depend_on_the_scale(a, b):
    for keys in ({"epsilon": 0.02, "kernel": "local"}, {"epsilon": 0.05, "delta": 0.2}):
        plain, moved = (resolution_warnings(Equation(mapped(*s, **keys))) for s in ((0, 1), (a, b)))
        assert moved == plain != []
    for keys in (EXPLOSIVE, {"scheme": "bdf3", "dt": 0.5, "t_end": 10}):
        plain, moved = (simulate(mapped(*scale, **keys)) for scale in ((0, 1), (a, b)))
        assert moved.status == plain.status != "ok" and moved.steps_taken == plain.steps_taken
    assert Equation(mapped(a, b, mobility="3*(1 - U^2)")).flux.typical_mobility == pytest.approx(3)


@pytest.mark.parametrize("keys", [{}, {"boundary": "truncated", "t_end": 5}])
def test_rounding_far_from_zero_is_not_taken_for_a_fault(keys):
    run = simulate(mapped(1e6, 1, **{"tol": 1e-5, "t_end": 1e4} | keys))
    assert (run.status, run.accuracy_status) == ("ok", "unchecked")


def test_too_few_digits_for_the_wells_warn():
    narrow, wide = (mapped(*scale, precision="float32", tol=1e-3) for scale in ((1e4, 1), PER_CENT))
    assert "set `precision: float64`" in simulate(narrow).warnings
    assert simulate(wide).warnings == ""


def test_the_cutoff_of_the_logarithm_moves_the_phases():
    keys = {"potential": "flory_huggins", "theta": 0.2, "theta_c": 1, "log_cutoff": 0.05}
    potential = Equation(mapped(0, 1).replace(**keys, scheme="bdf2")).potential
    phase = brentq(lambda phi: potential(phi)[1], 0.5, 2)
    assert potential.wells.phases == pytest.approx((-phase, phase)) and phase > 1


def test_a_field_may_grow_to_distant_phases():
    run = simulate(mapped(0, 500, initial="1e-3", t_end=30, flux="allen_cahn"))
    assert run.status == "ok" and run.phi.values[-1] == pytest.approx(500, rel=1e-4)


def test_only_runs_on_another_scale_are_solved_again():
    versions = [numerics_version(mapped(*s).to_dict()) for s in ((0, 1), (0.5, 0.2), PER_CENT)]
    assert versions == [1, 1, 5]


def test_a_default_random_start_outside_the_phases_warns():
    case = mapped(*DILUTE, t_end=1e-9, steps=1).replace(initial="random")
    advice = dict(re.findall(r"`(phi_.): (\S+)`", simulate(case).warnings))
    assert advice == {"phi_a": "0.001", "phi_b": "5e-05"}
    assert simulate(case, **advice).warnings == ""


@pytest.mark.parametrize(("a", "b"), [(0, 6**0.5), *NAMED])
def test_the_bulk_energy_is_that_of_the_common_tangent(a, b):
    potential = Equation(mapped(a, b, f"{QUARTIC} + U/10")).potential
    assert potential.convex_envelope(a + 0.3 * b) / b**2 == pytest.approx(0.03, abs=1e-8)
    lowest = min(np.roots([1, 0, -1, 0.1]))
    expected = (lowest**2 - 1) ** 2 / 4 + lowest / 10
    assert potential.convex_envelope(None) / b**2 == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("a", "b"), [(0, 1), (0.5, 0.5), PER_CENT])
def test_colours_are_centred_between_the_phases(a, b, tmp_path):
    nchlib.run(mapped(a, b, initial="0.6 + 0.3*cos(pi*x)", t_end=1e-9, steps=1), tmp_path / "a.nc")
    limits = colour_limits([Run.alone(tmp_path / "a.nc")])
    assert limits == pytest.approx((a - 0.9 * b, a + 0.9 * b))
