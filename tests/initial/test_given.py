"""Initial fields from Python, and the keys that alter any initial field."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import savemat
from support import checked, contents, load, simulate

import nchlib
from nchlib import Case, InputError

KEYS = {"epsilon": 0.6, "domain": [[-1, 1], [0, 3]], "n": [10, 12], "t_end": 0.01, "steps": 4}
FORMULA = Case(**KEYS, initial="0.5*sin(pi*x) + 0.1*y")
X, Y = np.arange(10) / 5 - 1, np.arange(12) / 4
FIELD = 0.5 * np.sin(np.pi * X)[:, None] + 0.1 * Y
LABELLED = xr.DataArray(FIELD, {"x": X, "y": Y})


def start(**keys):
    return simulate(FORMULA, **keys).phi.values[0]


@pytest.mark.parametrize(
    "keys",
    [
        {"initial": FIELD},
        {"initial": np.asfortranarray(FIELD)},
        {"initial": LABELLED.T},
        {"initial": LABELLED.isel(y=slice(None, None, -1)).expand_dims("time")},
        {"initial": xr.concat([0 * LABELLED, LABELLED], "seed"), "initial_index": -1},
        {"initial": xr.DataArray(FIELD)},
        {"initial": 4 * FIELD + 1, "initial_map": "(value - 1)/4"},
        {"initial": lambda a, b: 0.5 * np.sin(np.pi * a) + 0.1 * b},
        {"initial": lambda y, x: 0.5 * np.sin(np.pi * x) + 0.1 * y},
    ],
)
def test_each_form_gives_the_field(keys):
    np.testing.assert_allclose(start(**keys), FIELD, atol=1e-15)


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        (FIELD.T, "transpose"),
        (FIELD + 0j, "complex"),
        (np.ma.masked_greater(FIELD, 0.7), "hole"),
        (LABELLED.assign_coords(x=X + 5), "x runs from 4 to 5.8"),
        (LABELLED.rename(y="row"), r"dimensions \(x, row\)"),
        (xr.concat([LABELLED] * 3, "time"), "3 entries along 'time'"),
        (LABELLED.to_dataset(name="phi"), "Dataset"),
        (pd.DataFrame(FIELD), "DataFrame"),
        (lambda x: x, r"must take the 2D grid's \(x, y\)"),
        (lambda x, r=0.3: x - r, "must take the 2D grid's"),
        (np.c_[X, FIELD], "coordinates in its first column"),
        (np.block([[12, Y], [X[:, None], FIELD**2]]), "coordinates in its first row and column"),
        (lambda x, y: x[0], "returns 12 values"),
        (lambda x, y: None, "no numbers"),
        ("<array>", "nch info RUN.nc --case"),
        ("data/slices", "a / at the end"),
    ],
)
def test_what_is_unclear_is_refused(initial, message):
    with pytest.raises(InputError, match=f"initial: .*{message}"):
        start(initial=initial)


def test_a_margin_of_coordinates_is_not_resampled_unseen():
    keys = {"n": [20, 24], "resample": True}
    assert "coordinates" in simulate(FORMULA, initial=np.c_[X + 3, FIELD], **keys).warnings
    for field in (FIELD, X[:, None] / 4 + Y / 8):
        assert "coordinates" not in simulate(FORMULA, initial=field, **keys).warnings


def test_an_array_that_is_passed_over_is_told_of(here):
    np.savez("a.npz", phi=[FIELD, FIELD], mobility=FIELD, x=X)
    savemat("a.mat", {"R": {"phi": FIELD}, "X": FIELD})
    for name, chosen, rival in (("a.npz", "mobility", "phi"), ("a.mat", "X", "R.phi")):
        assert f"though '{rival}' could be" in simulate(FORMULA, initial=name).warnings
        assert not simulate(FORMULA, initial=name, initial_variable=chosen).warnings


def test_the_case_keeps_its_own_copy():
    case = FORMULA.replace(initial=(values := FIELD.copy()))
    values[0] = 0
    assert case == FORMULA.replace(initial=FIELD) == pickle.loads(pickle.dumps(case))
    assert case != FORMULA.replace(initial=values)
    np.testing.assert_array_equal(simulate(case).phi[0], FIELD)


@pytest.mark.filterwarnings("ignore::nchlib.RunWarning")
@pytest.mark.parametrize(
    "keys",
    [
        {"initial": FIELD[::2] > 0.2, "initial_map": "value - 0.5", "resample": True},
        {"initial": lambda x, y: np.random.default_rng().uniform(-0.1, 0.1, x.shape)},
    ],
    ids=["array", "function"],
)
def test_the_run_file_is_enough_to_run_it_again(here, nch, keys):
    nchlib.run(FORMULA.replace(**keys, initial_noise=0.01, snapshots=1), "run.nc")
    (here / "again.yaml").write_text(nch("info", "run.nc", "--case")[1])
    nch("run", "again.yaml", "--set", "t_end=0.02", "--set", "snapshots=[0.01, 0.02]")
    nchlib.extend("run.nc", 0.02)
    run, again = load("run.nc"), load("again.nc")
    np.testing.assert_array_equal(run.phi[0], again.phi[0])
    np.testing.assert_allclose(run.time_error, again.time_error, rtol=1e-6)
    assert run.phi_initial.dims == ("x", "y")


def test_a_checkpoint_serves_only_the_same_array(here, interrupt):
    case = FORMULA.replace(initial=FIELD, verify=False)
    interrupt(2, nchlib.run, case.replace(initial=-FIELD), "run.nc")
    for name in ("run.nc", "whole.nc"):
        nchlib.run(case, name)
    assert contents("run.nc") == contents("whole.nc")


def test_a_finer_grid_calls_the_function_again():
    by_formula = checked(FORMULA, verify="grid")
    by_function = checked(
        FORMULA, verify="grid", initial=lambda x, y: np.sin(np.pi * x) / 2 + y / 10
    )
    np.testing.assert_allclose(by_function.space_error, by_formula.space_error, rtol=1e-9)


def test_initial_noise_is_that_of_random():
    noise = start(initial="random", phi_b=0.05, seed=3)
    np.testing.assert_allclose(start(initial_noise=0.05, seed=3), FIELD + noise, atol=1e-15)
    smooth = checked(FORMULA, initial="0.1", initial_noise=0.05, verify="grid")
    random = checked(FORMULA, initial="random", phi_a=0.1, phi_b=0.05, verify="grid")
    np.testing.assert_allclose(smooth.space_error, random.space_error, atol=1e-12)


@pytest.mark.parametrize(
    "keys", [{"phi_a": 0.3}, {"phi_b": 0.1}, {"phi_b": 0.02, "initial": FIELD}]
)
def test_keys_of_random_beside_another_field_warn(keys):
    assert "`initial_noise`" in simulate(FORMULA, **keys).warnings
    assert "phi_" not in simulate(FORMULA, **keys | {"initial": "random"}).warnings
    assert "phi_" not in simulate(Case(**FORMULA.to_dict())).warnings
