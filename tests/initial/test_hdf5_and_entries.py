import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
from initial.reading import read_field


def save_h5(path, values, name="run/u", **options):
    with h5py.File(path, "w", **options) as file:
        file.create_dataset(name, data=values, compression="gzip")
        file["run/dt"] = 0.1


def save_v73(path, values):
    save_h5(path, values.T, userblock_size=512)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_struct(path, values, **options):
    content = {"note": "a remark", "cells": np.array([1, "a"], object), "dt": 0.1, "u": values}
    scipy.io.savemat(path, {"n": 3, "run": content, "more": {"inner": {"k": 1}}}, **options)


WRITERS = {
    "a.npy": np.save,
    "a.npz": lambda path, values: np.savez(path, u=values),
    "a.h5": save_h5,
    "v5.mat": save_struct,
    "v7.mat": lambda path, values: save_struct(path, values, do_compression=True),
    "v73.mat": save_v73,
}


@pytest.mark.parametrize("name", WRITERS)
def test_volumes_and_entries_of_an_extra_axis(tmp_path, geometry_of, grid, refusal, name):
    path, save = tmp_path / name, WRITERS[name]
    series = np.random.default_rng(0).random((9, 5, 4))
    for stored in (series, np.moveaxis(series, 0, -1)):
        save(path, stored)
        np.testing.assert_array_equal(read_field(path, geometry_of(stored.shape)), stored)
        assert "9 times, frames or slices, take one with initial_index" in refusal(path, grid)
        np.testing.assert_array_equal(read_field(path, grid, index=-1), series[8])
        finer = read_field(path, geometry_of((50, 40)), index=1, resample=True)
        assert finer.mean() == pytest.approx(series[1].mean())
        assert "choose from 0 to 8" in refusal(path, grid, index=9)
        assert "remove initial_index" in refusal(path, geometry_of(stored.shape), index=0)
    save(path, np.zeros((4, 4, 4)))
    assert "cannot tell" in refusal(path, geometry_of((4, 4)), index=0)
    path.write_bytes(path.read_bytes()[:-20])
    assert "cut short" in refusal(path, geometry_of((4, 4, 4)))


def test_members_of_structs_by_name(tmp_path, field, grid, refusal):
    path, runs = tmp_path / "a.mat", np.array([(field,), (-field,)], [("u", object)])
    scipy.io.savemat(path, {"Results": {"u": field, "last": {"u": field / 2}}, "runs": runs})
    assert "'Results.u' (5 x 4), 'Results.last.u'" in refusal(path, grid)
    for name, factor in (("Results.u", 1), ("Results.last.u", 0.5), ("runs(2).u", -1)):
        np.testing.assert_array_equal(read_field(path, grid, variable=name), factor * field)
    save_v73(path, field)
    np.testing.assert_array_equal(read_field(path, grid, variable="run.u"), field)
    assert "rename it to .mat" in refusal(path.rename(tmp_path / "a.h5"), grid)


def test_paths_labels_links_and_unwritten_parts(tmp_path, field, grid, refusal):
    path = tmp_path / "a.hdf5"
    save_h5(tmp_path / "other.h5", field)
    field.tofile(tmp_path / "raw")
    with h5py.File(path, "w") as file:
        file["a/b"], file["turned"] = field, field.T
        file["turned"].dims[0].label, file["turned"].dims[1].label = "Y", "X"
        file["link"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "run/u")
        file.create_dataset("outside", (5, 4), "f8", external=str(tmp_path / "raw"))
        file.create_dataset("blank", (5, 4), "f8")
        file.create_dataset("series", (9, 5, 4), "f8", chunks=(1, 5, 4))[0] = field
        file.create_dataset("huge", (10**6, 10**6), "f8", chunks=(8, 8))
    for options in ({"variable": "/a/b"}, {"variable": "turned"}, {"index": 0}):
        np.testing.assert_array_equal(read_field(path, grid, **options), field)
    assert "never written" in refusal(path, grid, index=-1)
    faults = {"link": "no numeric", "outside": "other files", "blank": "never", "huge": "limit"}
    for name, words in faults.items():
        assert words in refusal(path, grid, variable=name, resample=True)


@pytest.mark.parametrize("by_scale", [False, True])
def test_names_of_dimensions_whole_and_damaged(tmp_path, field, grid, refusal, by_scale):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["u"], file["y"] = field.T, grid.nodes[1]
        file["u"].dims[1].label = "x"
        if by_scale:
            file["y"].make_scale()
            file["u"].dims[0].attach_scale(file["y"])
        else:
            file["u"].dims[0].label = "y"
    np.testing.assert_array_equal(read_field(path, grid), field)
    path.write_bytes(path.read_bytes().replace(b"GCOL", b"????"))  # the heap that holds the names
    assert "damaged" in refusal(path, grid)


@pytest.mark.parametrize("extra", ["time", "member", "z"])
def test_entries_in_netcdf(tmp_path, field, grid, refusal, extra):
    path = tmp_path / "a.nc"
    xr.DataArray([field.T, -field.T], dims=(extra, "y", "x")).to_netcdf(path)
    np.testing.assert_array_equal(read_field(path, grid, index=0), field)
    np.testing.assert_array_equal(read_field(path, grid, index=-1), -field)
    if extra == "time":
        assert "remove one" in refusal(path, grid, index=0, time=0)
    else:
        assert "initial_index" in refusal(path, grid)
    xr.DataArray([field, field]).to_netcdf(path)
    assert "name each" in refusal(path, grid, index=0, resample=True)
