import netCDF4
import numpy as np
import pytest
from initial.reading import read_field
from support import make_geometry


@pytest.fixture
def write(tmp_path):
    def make(values, dimensions, coordinates=(), name="u", format="NETCDF4", **attributes):
        path = tmp_path / "champ é.nc"
        with netCDF4.Dataset(path, "w", format=format) as file:
            file.setncatts(attributes)
            for dimension, size in zip(dimensions, values.shape, strict=True):
                file.createDimension(dimension, None if dimension == "time" else size)
            for dimension, along in dict(coordinates).items():
                file.createVariable(dimension, "f4", (dimension,))[:] = along
            file.createVariable(name, "f8", dimensions)[:] = values
        return path

    return make


@pytest.fixture
def write_run(write):
    def make(field, grid):
        coordinates = {"time": [0, 0.1, 0.3], **dict(zip(grid.axes, grid.nodes, strict=True))}
        snapshots = np.stack([field / 4, field / 2, field])
        attributes = {"boundary": grid.boundary, "format_version": 1}
        path = write(snapshots, tuple(coordinates), coordinates, "phi", **attributes)
        with netCDF4.Dataset(path, "a") as file:
            file.createDimension("step", 7)
            for name in ("t", "energy"):
                file.createVariable(name, "f8", ("step",))[:] = np.arange(7)
            file.createGroup("restart").createVariable("phi", "f8", grid.axes)[:] = 9
        return path

    return make


@pytest.mark.parametrize("shape", [(7,), (5, 4), (5, 4, 3)])
@pytest.mark.parametrize("boundary", ["periodic", "no_flux", "truncated"])
def test_snapshots_of_a_run(write_run, geometry_of, refusal, shape, boundary):
    field, grid = np.random.default_rng(0).random(shape), geometry_of(shape, boundary)
    path = write_run(field, grid)
    np.testing.assert_array_equal(read_field(path, grid), field)
    np.testing.assert_array_equal(read_field(path, grid, resample=True), field)
    np.testing.assert_array_equal(read_field(path, grid, time=0.1), field / 2)
    np.testing.assert_array_equal(read_field(path, grid, time=0), field / 4)
    assert "initial_time 0.2; choose from 0, 0.1, 0.3" in refusal(path, grid, time=0.2)


def test_a_run_on_other_nodes_needs_resampling(write_run, field, geometry_of, refusal):
    source = geometry_of(field.shape, "truncated")
    path = write_run(field, source)
    other_box = make_geometry(((0, 2), (0, 3)), source.counts, "truncated")
    for grid, words in ((geometry_of(field.shape), "boundary: truncated"), (other_box, "-1 to 1")):
        message = refusal(path, grid)
        assert words in message and "resample: true" in message
        mass = grid.integrate(read_field(path, grid, resample=True))
        assert mass == pytest.approx(source.integrate(field), abs=1e-14)


def test_axes_go_by_name_and_ascend(write, geometry_of):
    grid = geometry_of((5, 4, 3))
    field = np.random.default_rng(0).random(grid.shape)
    stored = field[:, ::-1].transpose(1, 2, 0)[:, None]
    path = write(stored, ("Y", "member", "z", "X"), {"Y": grid.nodes[1][::-1], "X": grid.nodes[0]})
    np.testing.assert_array_equal(read_field(path, grid), field)


def test_a_bare_xarray_array(write, field, grid):
    np.testing.assert_array_equal(read_field(write(field, ("dim_0", "dim_1")), grid), field)


def test_packed_values_and_a_second_variable(write, field, grid, refusal):
    path = write(field, ("x", "y"))
    with netCDF4.Dataset(path, "a") as file:
        packed = file.createVariable("packed", "i2", ("y", "x"))
        packed.setncatts({"scale_factor": 1e-4, "add_offset": 0.5})
        packed[:] = -field.T
    assert "initial_variable" in refusal(path, grid)
    np.testing.assert_allclose(read_field(path, grid, variable="packed"), -field, atol=1e-4)


def test_refusals(write, field, grid, geometry_of, refusal):
    assert "hole" in refusal(write(np.ma.masked_less(field, 0), ("x", "y")), grid)
    assert "(lat, lon)" in refusal(write(field, ("lat", "lon")), grid)
    assert "1D grid" in refusal(write(field, ("x", "y")), geometry_of((5,)))
    assert "remove initial_time" in refusal(write(field, ("x", "y")), grid, time=1.0)
    assert "no snapshot" in refusal(write(np.zeros((0, 5, 4)), ("time", "x", "y")), grid)
    uneven = write(field, ("x", "y"), {"y": [0, 0.1, 1, 3]})
    assert "evenly spaced" in refusal(uneven, grid, resample=True)


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"])
@pytest.mark.parametrize("dimensions", [("member", "x", "y"), ("time", "x", "y")])
def test_a_file_cut_short(write, field, grid, refusal, format, dimensions):
    path = write(field[None], dimensions, format=format)
    np.testing.assert_array_equal(read_field(path, grid), field)
    raw = path.read_bytes()
    last_value = raw.find(field[-1, -1:].astype(">f8").tobytes())  # NetCDF-3 may pad beyond it
    path.write_bytes(raw[:last_value])
    assert "cut short" in refusal(path, grid)


def test_a_cdf5_file_cut_short(write, geometry_of, refusal):
    path = write(np.ones((50, 40)), ("x", "y"), format="NETCDF3_64BIT_DATA")
    assert read_field(path, geometry_of((50, 40))).all()
    path.write_bytes(path.read_bytes()[:8000])
    assert "cut short" in refusal(path, geometry_of((50, 40)))


def test_absurd_declared_size(tmp_path, grid, refusal):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for axis in "xy":
            file.createDimension(axis, 10**6)
        file.createVariable("u", "f8", ("x", "y"), chunksizes=(8, 8))
    assert "over the limit" in refusal(tmp_path / "a.nc", grid, resample=True)
