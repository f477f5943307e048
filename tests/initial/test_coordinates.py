"""The same numbers with the same coordinates give the same field in every format."""

import itertools
import re

import h5py
import numpy as np
import pytest
import xarray as xr
import yaml

from nchlib import Case
from nchlib.equation.equation import Equation
from nchlib.errors import InputError
from nchlib.initial.field import start_of

WALLS = np.linspace(-1, 1, 33)
PLACES = {"walls": WALLS, "starts": WALLS[:-1], "centres": WALLS[:-1] + 1 / 32}


def hdf5(array, path):
    with h5py.File(path, "w") as file:
        file["phi"] = array.values
        for dimension, name in zip(file["phi"].dims, array.dims, strict=True):
            file[name] = array[name].values
            file[name].make_scale(name)
            dimension.attach_scale(file[name])


def vtk(array, path):
    axes = [*(array[name].values for name in array.dims), [0], [0]][:3]
    lines = ["# vtk DataFile Version 3.0", "", "ASCII", "DATASET RECTILINEAR_GRID"]
    lines.append("DIMENSIONS {} {} {}".format(*map(len, axes)))
    for name, along in zip("XYZ", axes, strict=True):
        lines += [f"{name}_COORDINATES {len(along)} double", *along]
    lines += [f"POINT_DATA {array.size}", "SCALARS phi double", "LOOKUP_TABLE default"]
    path.write_text("".join(f"{line}\n" for line in [*lines, *array.values.ravel("F")]))


WRITERS = {
    "DataArray": None,
    "a.nc": lambda array, path: array.to_netcdf(path),
    "a.h5": hdf5,
    "table.csv": lambda array, path: array.to_dataframe().to_csv(path),
    "matrix.csv": lambda array, path: array.to_pandas().to_csv(path),
    "a.vtk": vtk,
}
QUICK = [name for name in WRITERS if name != "a.vtk"]  # VTK runs in a process of its own


@pytest.fixture
def start(tmp_path):
    def make(name, function, *coordinates, **keys):
        values = function(*np.meshgrid(*coordinates, indexing="ij"))
        initial = xr.DataArray(values, [*zip("xyz", coordinates, strict=False)], name="phi")
        if WRITERS[name]:
            WRITERS[name](initial, tmp_path / name)
            initial = str(tmp_path / name)
        keys = {"domain": [[-1, 1]] * values.ndim, "n": 32} | keys
        equation = Equation(Case(epsilon=0.1, t_end=1, initial=initial, **keys))
        return *start_of(equation)[:2], equation.geometry

    return make


def drop(*axes):
    return np.tanh((0.5 - np.sqrt(sum(along**2 for along in axes))) / 0.1)


def waves(*axes):
    return 0.9 * np.prod([np.cos(8 * np.pi * along + 0.1) for along in axes], axis=0)


def assert_is_the_centred_drop(field, grid):
    inside = (field + 1) / 2
    # The integral of the profile (1 + tanh((R - r)/w))/2, to within exp(-2 R/w).
    area = 1 if grid.ndim == 1 else np.pi * 0.5**2 + np.pi**3 * 0.1**2 / 12
    assert grid.integrate(inside) == pytest.approx(area, rel=1e-4)
    for along in grid.mesh.values():
        assert grid.integrate(inside * along) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("name", WRITERS)
def test_a_drop_from_wall_to_wall_keeps_its_area_and_place(start, name):
    field, doubts, grid = start(name, drop, WALLS, WALLS, n=128, resample=True)
    assert_is_the_centred_drop(field, grid)
    assert doubts == []


@pytest.mark.parametrize("boundary", ["periodic", "no_flux", "truncated"])
def test_each_axis_has_a_layout_of_its_own(start, boundary):
    layouts = [*itertools.product(PLACES.values(), repeat=2), *zip(PLACES.values())]
    for coordinates, name in itertools.product(layouts, ["DataArray", "table.csv"]):
        field, _, grid = start(name, drop, *coordinates, n=50, boundary=boundary, resample=True)
        assert_is_the_centred_drop(field, grid)


@pytest.mark.parametrize("name", QUICK)
@pytest.mark.parametrize("boundary", ["periodic", "no_flux"])
def test_another_extent_is_stretched_like_a_plain_array(start, name, boundary):
    keys = {"n": 48, "boundary": boundary, "resample": True}
    field, *_ = start(name, lambda x, y: drop(x / 5, y / 5), 5 * WALLS, 5 * WALLS, **keys)
    plain = drop(*np.meshgrid(WALLS, WALLS))
    expected = start_of(Equation(Case(epsilon=0.1, t_end=1, initial=plain, **keys))).field
    np.testing.assert_allclose(field, expected, atol=1e-12)


@pytest.mark.parametrize("name", QUICK)
@pytest.mark.parametrize("resample", [False, True])
def test_a_repeated_end_is_dropped(start, name, resample):
    for coordinates in ([WALLS], [WALLS, WALLS], [PLACES["starts"], WALLS]):
        field, doubts, grid = start(name, waves, *coordinates, resample=resample)
        np.testing.assert_allclose(field, waves(*np.meshgrid(*grid.nodes)), atol=1e-13)
        assert doubts == []


def test_only_periodic_axes_lose_their_end_and_only_if_it_repeats(start):
    mixed = {"boundary": ["periodic", "no_flux"]}
    field, _, grid = start("a.nc", waves, WALLS[::-1], PLACES["centres"], **mixed)
    np.testing.assert_allclose(field, waves(*np.meshgrid(*grid.nodes, indexing="ij")), atol=1e-13)
    with pytest.raises(InputError, match="33 values"):
        start("a.nc", waves, WALLS, WALLS, **mixed)
    with pytest.raises(InputError, match="along y differ by up to 1, so it is not periodic"):
        start("a.nc", lambda x, y: y / 2, WALLS, WALLS)


@pytest.mark.parametrize("name", ["DataArray", "a.nc", "a.h5", "table.csv"])
@pytest.mark.parametrize("along", [PLACES["centres"], WALLS + 1, PLACES["starts"] + 0.123])
def test_the_advised_domain_takes_the_values_as_they_are(start, name, along):
    with pytest.raises(InputError) as caught:
        start(name, waves, along, along)
    domain = yaml.safe_load(re.search("`domain: (.*?)`", str(caught.value))[1])
    np.testing.assert_allclose(domain, [[along[0], along[0] + 2]] * 2, atol=1e-9)
    field, doubts, grid = start(name, waves, along, along, domain=domain)
    np.testing.assert_allclose(field, waves(*np.meshgrid(*grid.nodes)), atol=1e-13)
    assert doubts == []


def test_resampling_by_half_a_cell_warns_that_it_blurs(start):
    (doubt,) = start("a.nc", waves, PLACES["centres"], resample=True)[1]
    assert "blurred" in doubt and "`domain: [[-0.96875, 1.03125]]`" in doubt


def test_a_plain_array_with_both_ends_is_not_advised_to_resample():
    case = Case(epsilon=0.1, t_end=1, domain=[[-1, 1]], n=32, initial=waves(WALLS))
    with pytest.raises(InputError, match=r"repeats the first, so drop it$"):
        start_of(Equation(case))
    (doubt,) = start_of(Equation(case.replace(resample=True))).doubts
    assert "blurred" in doubt and "drop it" in doubt
