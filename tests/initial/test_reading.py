import subprocess
import sys

import numpy as np
import pytest
from initial.reading import read_field

from nchlib import registry


@pytest.mark.parametrize("dtype", [">f8", "f4", "i2", "?"])
def test_the_field_is_contiguous_float64(tmp_path, field, grid, dtype):
    stored = np.asfortranarray((3 * field).astype(dtype))
    path = tmp_path / "état initial.NPY"
    with path.open("wb") as file:
        np.save(file, stored)
    result = read_field(path, grid)
    np.testing.assert_array_equal(result, stored)
    assert result.dtype == np.float64 and result.flags.c_contiguous and result.flags.writeable


@pytest.mark.parametrize(
    ("values", "boundary", "words"),
    [
        (np.zeros((4, 5)), "periodic", "transpose would fit"),
        (np.zeros((4, 3)), "truncated", "n + 1 nodes"),
        (np.zeros((6, 5)), "periodic", "n + 1 nodes"),
        (np.zeros((9, 9)), "periodic", "resample: true"),
        (np.zeros(20), "periodic", "the grid is 2D"),
        (np.zeros((0, 4)), "periodic", "empty"),
        (np.zeros((5, 4), complex), "periodic", "complex"),
        (np.where(np.arange(20).reshape(5, 4) == 9, np.nan, 0), "periodic", "index [2, 1]"),
    ],
)
def test_unfit_arrays(tmp_path, geometry_of, refusal, values, boundary, words):
    np.save(tmp_path / "a.npy", values)
    assert words in refusal(tmp_path / "a.npy", geometry_of((5, 4), boundary))


@pytest.mark.parametrize("suffix", [each for each in registry.readers if each != "/"])
def test_missing_empty_and_foreign_files(tmp_path, grid, refusal, suffix):
    path = tmp_path / f"a{suffix}"
    assert "check the path" in refusal(path, grid)
    path.touch()
    assert "empty" in refusal(path, grid)
    path.write_bytes(np.random.default_rng(0).bytes(2000))
    assert "save" in refusal(path, grid)


def test_folders_and_unknown_suffixes(tmp_path, grid, refusal):
    (tmp_path / "a.csv").mkdir()
    assert "holds no images" in refusal(tmp_path / "a.csv", grid)
    assert "check the path" in refusal(tmp_path / "slices", grid)
    (tmp_path / "a.xlsx").touch()
    assert ".npz" in refusal(tmp_path / "a.xlsx", grid)


def test_options_of_other_formats_are_refused(tmp_path, grid, refusal):
    (tmp_path / "a.csv").write_text("0.5,0.25\n0.1,0.7")
    assert "initial_index does not apply" in refusal(tmp_path / "a.csv", grid, index=0)
    for name in ("a.npy", "a.csv", "a.png"):
        assert "initial_variable does not apply" in refusal(tmp_path / name, grid, variable="u")
    for name in ("a.npy", "a.npz", "a.mat", "a.csv", "a.png"):
        assert "initial_time does not apply" in refusal(tmp_path / name, grid, time=0.0)


def test_format_libraries_are_imported_late():
    code = "import sys, nchlib.initial.files as f; len(f.registry.readers); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    libraries = {"netCDF4", "h5py", "PIL", "scipy", "xarray", "pandas", "tifffile", "vtkmodules"}
    assert not libraries & set(loaded)
