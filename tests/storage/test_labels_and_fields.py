from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import EXAMPLE_1, SMOOTH, call, carry_out, configure, load, simulate

import nchlib
from nchlib.case.values import as_typed
from nchlib.geometry.geometry import geometry_of
from nchlib.grid import Grid
from nchlib.storage.layout import node_labels

BOTH = ["mu", "energy_density"]


@given(st.integers(-999, 999), st.integers(1, 999), st.integers(2, 50), st.integers(-9, 6))
def test_nodes_are_labelled_by_their_decimals(start, spacing, count, power):
    low, h = (Decimal(each).scaleb(power) for each in (start, spacing))
    for boundary, shift in {"periodic": 0, "no_flux": Decimal("0.5"), "truncated": 0}.items():
        grid = Grid(((float(low), float(low + count * h)),), (count,), boundary)
        typed = [float(low + (i + shift) * h) for i in range(grid.size)]
        assert node_labels(grid)["x"].tolist() == typed


@given(st.integers(1, 9999), st.integers(1, 999), st.integers(-9, 9), st.floats(allow_nan=False))
def test_only_rounding_is_taken_from_a_number(digits, factor, power, anything):
    assert as_typed(float(f"{digits}e{power}") * factor) == float(f"{digits * factor}e{power}")
    assert as_typed(anything) == pytest.approx(anything, rel=1e-15, abs=0)


def test_runs_are_selected_by_what_a_person_types(here):
    case = EXAMPLE_1.replace(
        n=20, t_end="3*0.1", steps=30, snapshots=["0.7*t_end", "t_end"], mobility=0.05
    )
    nchlib.run(case.replace(verify=False), "run.nc")
    for run in (simulate(case), load("run.nc")):
        assert run.phi.sel(x=0.3, y=-0.7, time=[0.21, 0.3]).size == 2
        assert run.t.values.tolist() == [round(i / 100, 2) for i in range(31)]
    nchlib.extend("run.nc", "6*0.1", verify=True)
    assert load("run.nc").time.values.tolist() == [0.21, 0.3, 0.6]
    assert load("run.nc").accuracy_status == "verified"


def test_times_given_as_numbers_still_select_their_snapshots():
    times = np.linspace(0, 1, 11)[:4]
    run = simulate(EXAMPLE_1, t_end=times[-1], snapshots=times)
    assert run.phi.sel(time=times).shape[0] == 4 and run.t[-1] == run.time[-1]


def test_a_study_has_such_labels_and_the_fields(here):
    case = SMOOTH | {"n": 20, "t_end": "3*0.1", "verify": False, "fields": "mu"}
    sweep = {"dt": [0.1], "mobility": ["0.1*0.7", 0.1]}
    study = nchlib.open_study(folder := carry_out(here, {"case": case, "sweep": sweep}))
    mu = study.mu.sel(dt=0.1, mobility=0.07, x=0.3, time=0.3)
    run = load(folder / "runs/dt-0.1_mobility-0.07.nc")
    np.testing.assert_array_equal(mu, run.mu.sel(x=0.3, time=0.3))
    np.testing.assert_array_equal(study.mu_last[0, 0], run.mu[-1])
    table = pd.read_csv(folder / "runs.csv", dtype=str)
    assert (table.dt[0], table.mobility[0]) == ("0.1", "0.07")

    configure(here, study={"case": case | {"fields": BOTH}, "sweep": sweep})
    call(here)
    run = load(folder / "runs/dt-0.1_mobility-0.07.nc")
    assert "energy_density" in run and run.steps_taken_over == 3


def test_the_fields_of_a_wave_in_the_local_equation():
    run = simulate(EXAMPLE_1, kernel="local", initial="0.5*cos(pi*x)", fields=BOTH).isel(time=0)
    phi, slope = run.phi, -0.5 * np.pi * np.sin(np.pi * run.x)
    np.testing.assert_allclose(run.mu, 0.1 * np.pi**2 * phi + phi**3 - phi, atol=1e-13)
    np.testing.assert_allclose(run.energy_density, (phi**2 - 1) ** 2 / 4 + 0.05 * slope**2, 1e-12)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"boundary": "truncated"},
        {"boundary": "no_flux", "long_range": 3},
        {"boundary": "truncated", "long_range": 3, "flux": "laplacian"},
    ],
)
def test_the_density_sums_to_the_energy_and_mu_is_its_slope(here, keys):
    case = EXAMPLE_1.replace(**keys, initial="0.2 + sin(2*x + y^2)/2", steps=4, verify=False)
    grid, run = geometry_of(case), simulate(case, fields=BOTH)
    energies = [grid.integrate(density) for density in run.energy_density.values]
    np.testing.assert_allclose(energies, run.energy[[0, -1]], rtol=1e-12)
    push = np.random.default_rng(0).normal(size=grid.shape)
    ends = [simulate(case, initial=run.phi[0] + h * push).energy[0] for h in (-1e-5, 1e-5)]
    assert (ends[1] - ends[0]) / 2e-5 == pytest.approx(grid.integrate(run.mu[0].values * push))
    nchlib.run(case.replace(fields=BOTH), "run.nc")
    assert load("run.nc")[BOTH].equals(run[BOTH])
