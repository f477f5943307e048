"""Every scheme on a manufactured solution, and the rivals against their formulas."""

import netCDF4
import numpy as np
import pytest
import theory
from scipy import optimize
from support import EXAMPLE_1, FLORY_HUGGINS, MIXTURE, checked, contents, final, long, simulate

import nchlib
from nchlib import Case
from nchlib.parallel import partition
from nchlib.registry import schemes

EQUAL = [name for name in schemes if name != "implicit"]
RIVALS = ["semi_implicit1", "semi_implicit2", "convex_splitting", "sav_cn", "etdrk2", "etdrk4"]
MANUFACTURED = Case(
    epsilon=0.3,
    n=[10, 8],
    exact="0.1*t + 0.5*cos(3*t)*cos(pi*x)*cos(pi*y) + 0.2*sin(2*t)*cos(pi*x)",
    source="manufactured",
    t_end=0.2,
    steps=1,
)
MODELS = [
    {},
    {"mobility": "1 - phi^2/2", "boundary": ["no_flux", "periodic"]},
    {"mobility": "exp(phi/2)/4", "flux": "laplacian", "long_range": 2},
    {"mobility": "4 - 4*phi^2", "flux": "allen_cahn", "kernel": "local"},
    {"mobility": "3 + phi", "flux": "conserved_allen_cahn", "boundary": "truncated"},
]


def manufactured_order(scheme, model):
    if scheme.startswith("etd") and model.get("boundary") == "truncated":
        model = model | {"boundary": "no_flux"}
    runs = [simulate(MANUFACTURED, scheme=scheme, steps=steps, **model) for steps in (64, 128)]
    coarse, fine = (float(run.exact_error[-1]) for run in runs)
    return np.log2(coarse / fine), runs[0]


@pytest.mark.parametrize(
    "model", [*MODELS[:2], *long(*MODELS[2:])], ids=lambda model: model.get("flux", "nonlocal")
)
@pytest.mark.parametrize("scheme", EQUAL)
def test_orders_on_a_manufactured_solution(scheme, model):
    order, run = manufactured_order(scheme, model)
    assert order == pytest.approx(schemes[scheme].order, abs=0.1)
    assert run.status == "ok" and run.exact_error[0] == 0


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.get("flux", "nonlocal"))
def test_accuracy_is_met_on_a_manufactured_solution(model):
    run = checked(MANUFACTURED, steps=None, accuracy=1e-7, **model)
    assert run.accuracy_status == "verified" and run.exact_error[-1] < 1e-7 * 0.5


class Dense:
    """A line of the double well, with beta = 2."""

    case = Case(epsilon=0.2, domain=[-1, 1], n=12, initial="random", phi_b=0.8, t_end=0.3, steps=3)
    dt, h, one = 0.1, 1 / 6, np.eye(12)
    G = theory.dense_L(case)
    A = 0.04 * G + 2 * one

    @staticmethod
    def g(phi):
        return phi**3 - 3 * phi

    def fields(self, scheme, **keys):
        return simulate(self.case, scheme=scheme, snapshots=4, **keys).phi.values


@pytest.mark.parametrize("solver", ["fft", "cg"])
def test_the_first_order_rivals_are_their_formulas(solver):
    d = Dense()
    old, new = d.fields("semi_implicit1", solver=solver)[1:3]
    np.testing.assert_allclose((new - old) / d.dt, -d.G @ (d.A @ new + d.g(old)), atol=1e-7)
    old, new = d.fields("convex_splitting", solver=solver)[1:3]
    root = optimize.root(
        lambda p: p - old + d.dt * d.G @ (0.04 * d.G @ p + p**3 - old), old, tol=1e-13
    )
    np.testing.assert_allclose(new, root.x, atol=1e-7)


def test_etdrk2_is_its_formula():
    d = Dense()
    old, new = d.fields("etdrk2")[1:3]
    c, modes = np.linalg.eigh(-d.dt * d.G @ d.A)
    c[-1] = -1e-5  # the mean, which G leaves alone
    p1, p2 = ((modes * each) @ modes.T for each in (np.expm1(c) / c, (np.expm1(c) - c) / c**2))
    stage = old - d.dt * p1 @ d.G @ (d.A @ old + d.g(old))
    np.testing.assert_allclose(new, stage - d.dt * p2 @ d.G @ (d.g(stage) - d.g(old)), atol=1e-12)


@pytest.mark.parametrize("solver", ["fft", "cg", "direct"])
def test_sav_loses_exactly_what_it_dissipates(solver):
    d = Dense()
    run = simulate(d.case, scheme="sav_cn", snapshots=4, solver=solver)
    before, old, new = run.phi.values[1:]
    mu = d.A @ (old + new) / 2 + run.xi.values[-1] * d.g(1.5 * old - 0.5 * before)
    np.testing.assert_allclose((new - old) / d.dt, -d.G @ mu, atol=1e-7)
    assert np.diff(run.modified_energy)[-1] == pytest.approx(-d.dt * d.h * mu @ d.G @ mu, rel=1e-6)


@pytest.mark.parametrize("dt", [1e-4, 1e-2, 1, 1e3])
@pytest.mark.parametrize("model", [{}, FLORY_HUGGINS, {"mobility": "1.2 - phi^2"}])
def test_convex_splitting_lowers_the_true_energy_at_any_step(dt, model):
    run = simulate(MIXTURE, scheme="convex_splitting", n=16, dt=dt, t_end=8 * dt, **model)
    assert (np.diff(run.energy) < 1e-13).all() and np.ptp(run.mass.values) < 1e-13


def test_semi_implicit_is_esi_sav_with_v_at_1():
    ours = final(EXAMPLE_1, scheme="bdf2", energy_scale=1e30)
    np.testing.assert_array_equal(final(EXAMPLE_1, scheme="semi_implicit2"), ours)


def test_an_exponential_snapshot_between_steps_has_the_full_order():
    case = MANUFACTURED.replace(scheme="etdrk4", snapshots=[0.003, 0.004, 0.111, 0.2], steps=16)
    errors = simulate(case).exact_error.values
    assert errors.max() < 2 * errors[-1] and errors[0] < errors[-1] / 50
    np.testing.assert_array_equal(final(case), final(case, snapshots=1))


def test_adaptive_etdrk4_sees_the_error_of_a_source_alone():
    case = {"potential": "phi^2", "exact": "sin(9*t)*cos(pi*x)", "source": "manufactured"}
    run = simulate(Case(epsilon=0.3, n=8, t_end=1, scheme="etdrk4", tol=1e-9, **case))
    assert run.exact_error[-1] < 1e-9 * run.steps_taken < 1e-6


VARIANTS = [
    *[{"scheme": scheme, "snapshots": [0.0201, 0.05]} for scheme in RIVALS],
    {"scheme": "etdrk4", "tol": 1e-10},
    {"scheme": "etdrk4", "mobility": "1 - phi^2", "flux": "laplacian", "source": "x*t"},
    {"scheme": "implicit", "tol": 1e-7, "mobility": "1 - phi^2"},
    {"scheme": "bdf3", "noise": 1e-4, "boundary": ["periodic", "no_flux"]},
    {"scheme": "etdrk2", "noise": 1e-4, "flux": "allen_cahn", "precision": "float32"},
    {"probes": {"a": {"at": [0.3, 0.4]}}, "events": {"e": "a < 0.535", "f": "t > 0.0199"}},
]


@pytest.mark.filterwarnings("ignore::nchlib.RunWarning")
@pytest.mark.parametrize("keys", VARIANTS, ids=lambda keys: "-".join(map(str, keys.values()))[:30])
def test_they_resume_bit_for_bit_and_extend(tmp_path, interrupt, keys):
    case = EXAMPLE_1.replace(n=8, **keys)
    nchlib.run(case, tmp_path / "whole.nc")
    interrupt(12, nchlib.run, case, tmp_path / "run.nc")
    nchlib.run(case, tmp_path / "run.nc")
    assert contents(tmp_path / "run.nc") == contents(tmp_path / "whole.nc")
    nchlib.extend(tmp_path / "run.nc", 0.1)
    longer = simulate(case, t_end=0.1, snapshots=1, **{"steps": 64} if case.steps else {})
    with netCDF4.Dataset(tmp_path / "run.nc") as file:
        slack = 1e-5 if case.tol or case.precision == "float32" else 1e-10
        np.testing.assert_allclose(file["phi"][-1], longer.phi[-1], atol=slack)


@pytest.mark.parametrize(
    "keys",
    [
        {"scheme": "etdrk4", "boundary": ["periodic", "no_flux"]},
        {"scheme": "sav_cn", "potential": "phi^4/4 + sech(phi) + erf(phi)*(phi == 7)"},
        {"scheme": "etdrk2", "mobility": "1 - phi^2", "flux": "laplacian"},
        {"mobility": "1 - phi^2", "boundary": ["no_flux", "periodic"]},
    ],
)
def test_compiled_loops_blocks_and_threads_change_nothing(monkeypatch, keys):
    case = MIXTURE.replace(n=[40, 36], steps=6, t_end=1e-3, **keys)
    plain = simulate(case)
    monkeypatch.setenv("NCHLIB_BACKEND", "compiled")
    monkeypatch.setattr(partition, "WHOLE_BYTES", 2**10)
    monkeypatch.setattr(partition, "BLOCK_BYTES", 2**11)
    one, two = (simulate(case, threads=threads) for threads in (1, 2))
    np.testing.assert_array_equal(one.phi, two.phi)
    for name in ("phi", "energy", "modified_energy"):
        np.testing.assert_allclose(one[name], plain[name], atol=1e-12)
