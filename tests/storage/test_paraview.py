from xml.etree import ElementTree

import netCDF4
import numpy as np
import pytest
from support import EXAMPLE_1, load
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import nchlib
from nchlib.errors import InputError
from nchlib.grid import Grid
from nchlib.storage import paraview
from nchlib.storage.paraview import export_paraview

BOX = ((-1.0, 1.0), (0.0, 3.0), (2.0, 2.5))
LINE = Grid(BOX[:1], (4,), "periodic")


def write_run(path, grid, times):
    phi = np.random.default_rng(0).uniform(-1, 1, (len(times), *grid.shape))
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts({"format_version": 1, "case": ""})
        for name, along in zip(("time", *grid.axes), (times, *grid.nodes), strict=True):
            file.createDimension(name, len(along))
            file.createVariable(name, "f8", (name,))[:] = along
        file.createVariable("phi", "f8", ("time", *grid.axes))[:] = phi
    return phi


def read_image(path):
    reader = vtkXMLImageDataReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


@pytest.mark.parametrize("boundary", ["periodic", "no_flux", "truncated"])
@pytest.mark.parametrize("counts", [(7,), (5, 3), (5, 3, 2)])
def test_vtk_finds_each_value_at_its_node_and_time(tmp_path, counts, boundary):
    grid, times = Grid(BOX[: len(counts)], counts, boundary), [0.0, 1e-7, 1 / 3]
    phi = write_run(tmp_path / "run.nc", grid, times)
    output = tmp_path / "new" / "é <a> & 'b' v1.2.pvd"
    assert export_paraview(tmp_path / "run.nc", output) == output

    entries = ElementTree.parse(output).findall("Collection/DataSet")
    assert [float(entry.get("timestep")) for entry in entries] == times
    for entry, field, time in zip(entries, phi, times, strict=True):
        assert entry.get("file").startswith(f"{output.stem}/")
        image = read_image(output.parent / entry.get("file"))
        assert image.GetDimensions() == (*grid.shape, 1, 1)[:3]
        assert image.GetFieldData().GetArray("TimeValue").GetValue(0) == time
        values = vtk_to_numpy(image.GetPointData().GetScalars("phi"))
        assert values.dtype == np.float64
        for index in np.ndindex(grid.shape):
            point = image.ComputePointId((*index, 0, 0)[:3])
            node = [along[i] for along, i in zip(grid.nodes, index, strict=True)]
            assert image.GetPoint(point) == pytest.approx([*node, 0, 0][:3], abs=1e-14)
            assert values[point] == field[index]


def test_a_new_export_replaces_only_the_old_snapshots(tmp_path):
    write_run(tmp_path / "run.nc", LINE, [0, 1, 2])
    export_paraview(tmp_path / "run.nc", tmp_path / "view.pvd")
    (tmp_path / "view" / "mine.vti").touch()
    write_run(tmp_path / "run.nc", LINE, [0])
    export_paraview(tmp_path / "run.nc", tmp_path / "view.pvd")
    assert {path.name for path in (tmp_path / "view").iterdir()} == {"mine.vti", "phi_0000.vti"}


def test_a_failed_export_leaves_no_collection(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    write_run(tmp_path / "run.nc", LINE, [0, 1])
    output = export_paraview(tmp_path / "run.nc", tmp_path / "view.pvd")
    monkeypatch.setattr(paraview, "_write_image", fail)
    with pytest.raises(InputError, match="No space left"):
        export_paraview(tmp_path / "run.nc", output)
    assert not output.exists()


def test_bad_input_writes_nothing(tmp_path):
    netCDF4.Dataset(tmp_path / "other.nc", "w").close()
    for run, output, words in [
        ("absent.nc", "view.pvd", "No such file"),
        ("other.nc", "view.pvd", "not a run"),
        ("other.nc", "view.vti", "end it in .pvd"),
    ]:
        with pytest.raises(InputError, match=words):
            export_paraview(tmp_path / run, tmp_path / output)
    assert [path.name for path in tmp_path.iterdir()] == ["other.nc"]


def test_further_fields_go_with_phi(tmp_path):
    case = EXAMPLE_1.replace(n=[12, 10], steps=4, fields=["mu", "energy_density"], verify=False)
    nchlib.run(case, tmp_path / "run.nc")
    export_paraview(tmp_path / "run.nc", tmp_path / "run.pvd")
    data, run = read_image(tmp_path / "run/phi_0001.vti").GetPointData(), load(tmp_path / "run.nc")
    for name in ("phi", "mu", "energy_density"):
        np.testing.assert_array_equal(vtk_to_numpy(data.GetArray(name)), run[name][1].T.values.flat)
