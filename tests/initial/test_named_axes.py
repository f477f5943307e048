"""NetCDF, labelled HDF5 and DataArrays follow the same rules for the names of their dimensions."""

import itertools

import h5py
import numpy as np
import pytest
import xarray as xr
from initial.reading import read_field

from nchlib.case.array_input import ArrayInput
from nchlib.errors import InputError
from nchlib.initial.array_input import read_given


@pytest.fixture(params=["netcdf", "hdf5", "python"])
def read(request, tmp_path):
    def through_format(array, grid, index=None):
        if request.param == "python":
            options = {"index": index, "mapping": None, "resample": False}
            return read_given(ArrayInput(array), grid, **options).field
        if request.param == "netcdf":
            array.to_netcdf(path := tmp_path / "a.nc")
        else:
            with h5py.File(path := tmp_path / "a.h5", "w") as file:
                file["u"] = array.values
                for dimension, name in zip(file["u"].dims, array.dims, strict=True):
                    dimension.label = name
        return read_field(path, grid, index=index)

    return through_format


def test_dimensions_in_any_order(read, geometry_of):
    values = np.random.default_rng(0).random((2, 5, 4, 3))
    array, grid = xr.DataArray(values, dims=("seed", "X", "y", "z")), geometry_of((5, 4, 3))
    for order in itertools.permutations(array.dims):
        np.testing.assert_array_equal(read(array.transpose(*order), grid, -1), values[1])


def test_a_spare_dimension_has_one_entry(read, field, grid):
    array = xr.DataArray(field[None], dims=("seed", "x", "y"))
    for index in (None, 0, -1):
        np.testing.assert_array_equal(read(array, grid, index), field)
    with pytest.raises(InputError, match="none at initial_index 3"):
        read(array, grid, 3)


@pytest.mark.parametrize(
    ("dims", "index", "words"),
    [
        (("x", "row"), None, r"dimensions \(x, row\)"),
        (("x", "y"), 0, "remove initial_index"),
        (("seed", "x", "y"), None, "2 entries along 'seed'"),
        (("seed", "run", "x", "y"), 0, "one more at most"),
        (("dim_0", "y", "dim_2"), 0, "one more than"),
    ],
)
def test_refusals(read, geometry_of, dims, index, words):
    with pytest.raises(InputError, match=words):
        read(xr.DataArray(np.zeros((2,) * len(dims)), dims=dims), geometry_of((2, 2)), index)
