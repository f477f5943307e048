import importlib.util
import locale
import re

import numpy as np
import pytest
import xarray as xr
from initial.reading import read_field
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkImageData, vtkRectilinearGrid, vtkStructuredGrid
from vtkmodules.vtkIOLegacy import vtkDataSetWriter
from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

from nchlib.storage.paraview import export_paraview

FIELD = np.random.default_rng(0).uniform(-1, 1, (5, 4, 3)).round(4)


@pytest.fixture(autouse=True)
def locale_kept():
    """The legacy writer of VTK 9.4 leaves the whole process in ASCII."""
    before = locale.setlocale(locale.LC_ALL)
    yield
    locale.setlocale(locale.LC_ALL, before)


def image(grid, cells=False):
    data = vtkImageData()
    data.SetDimensions(*(size + cells for size in grid.shape))
    data.SetOrigin(*(low for low, _ in grid.domain))
    data.SetSpacing(*grid.spacings)
    return data


def save(path, data, *settings, cells=False, **arrays):
    for name, values in arrays.items():
        array = numpy_to_vtk(values.ravel(order="F"), deep=True)
        array.SetName(name)
        (data.GetCellData() if cells else data.GetPointData()).AddArray(array)
    writer = vtkXMLImageDataWriter() if path.suffix == ".vti" else vtkDataSetWriter()
    for setting in settings:
        getattr(writer, setting)()
    writer.SetFileName(str(path))
    writer.SetInputData(data)
    writer.Write()
    return path


@pytest.mark.parametrize(
    ("suffix", "settings", "cells"),
    [
        (".vti", ["SetDataModeToAscii"], False),
        (".vti", ["SetDataModeToBinary", "SetCompressorTypeToNone"], True),
        (".vti", ["SetDataModeToAppended", "SetCompressorTypeToZLib"], False),
        (".vtk", ["SetFileTypeToBinary"], True),
    ],
)
def test_images(tmp_path, geometry_of, refusal, suffix, settings, cells):
    grid = geometry_of(FIELD.shape, "no_flux" if cells else "periodic")
    path = save(
        tmp_path / f"a{suffix}", image(grid, cells), *settings, cells=cells, u=-FIELD, c=FIELD
    )
    np.testing.assert_array_equal(read_field(path, grid, variable="c"), FIELD)
    if suffix == ".vti":
        narrow = tmp_path / "narrow.vti"
        narrow.write_bytes(re.sub(rb'Extent="0 \d', b'Extent="0 3', path.read_bytes()))
        assert "more values than" in refusal(narrow, grid, variable="c", resample=True)
    path.write_bytes(path.read_bytes()[:-100])
    assert "cut short" in refusal(path, grid, variable="c")


def test_legacy_grids_with_coordinates(tmp_path, geometry_of):
    grid, lines, mesh = geometry_of(FIELD.shape), vtkRectilinearGrid(), vtkStructuredGrid()
    for axis, nodes in zip("XYZ", grid.nodes, strict=True):
        getattr(lines, f"Set{axis}Coordinates")(numpy_to_vtk(nodes, deep=True))
    places = [each.ravel(order="F") for each in np.meshgrid(*grid.nodes, indexing="ij")]
    mesh.SetPoints(points := vtkPoints())
    points.SetData(numpy_to_vtk(np.column_stack(places), deep=True))
    for data in (lines, mesh):
        data.SetDimensions(*grid.shape)
        path = save(tmp_path / "a.vtk", data, u=FIELD)
        np.testing.assert_array_equal(read_field(path, geometry_of((5, 4)), index=1), FIELD[..., 1])


def test_legacy_text_cut_within_a_number(tmp_path, geometry_of, refusal):
    grid = geometry_of(FIELD.shape)
    path = save(tmp_path / "a.vtk", image(grid), u=FIELD)
    path.write_text(path.read_text()[:-50].rstrip()[:-1])
    assert "cut short" in refusal(path, grid)


def test_our_own_export(tmp_path, grid, field, refusal):
    xr.Dataset(
        {"phi": (("time", "x", "y"), [field]), "mu": (("time", "x", "y"), [-field])},
        {"time": [0.0], **dict(zip(grid.axes, grid.nodes, strict=True))},
        {"format_version": 1, "case": ""},
    ).to_netcdf(tmp_path / "run.nc")
    export_paraview(tmp_path / "run.nc", tmp_path / "view.pvd")
    path = tmp_path / "view" / "phi_0000.vti"
    np.testing.assert_array_equal(read_field(path, grid), field)
    whole = path.read_bytes()
    path.write_bytes(whole[: -8 * field.size - 60])
    assert "cut short" in refusal(path, grid)


def test_refusals_from_the_header(tmp_path, geometry_of, refusal, monkeypatch):
    grid = geometry_of(FIELD.shape)
    path = save(tmp_path / "a.vti", image(grid), "SetDataModeToAscii", u=FIELD, c=FIELD)
    assert "'u' (5 x 4 x 3), 'c'" in refusal(path, grid)
    whole = path.read_text()
    for extent, words in (("0 9 0 3 0 2", "only a piece"), ("0 99999 0 99999 0 2", "limit")):
        path.write_text(whole.replace('WholeExtent="0 4 0 3 0 2"', f'WholeExtent="{extent}"'))
        assert words in refusal(path, grid, variable="u", resample=True)
    for rest, words in (
        ("POLYDATA", "no regular"),
        ("STRUCTURED_POINTS\nDIMENSIONS 9999 9999 99", "limit"),
    ):
        (tmp_path / "a.vtk").write_text(f"# vtk DataFile Version 3.0\n\nASCII\nDATASET {rest}\n")
        assert words in refusal(tmp_path / "a.vtk", grid)
    path.write_text(whole)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert "pip install vtk" in refusal(path, grid, variable="u")


def listed(path, grid, order, dimensions, field, cells=False):
    """Write a STRUCTURED_GRID whose points run through the axes in `order`, the slowest first."""
    mesh = [*np.meshgrid(*grid.nodes, indexing="ij"), np.zeros(grid.shape)][:3]
    points = np.column_stack([along.transpose(order).ravel() for along in mesh])
    path.write_text(
        "# vtk DataFile Version 2.0\ntime_10.vtk\nASCII\nDATASET STRUCTURED_GRID\n"
        f"DIMENSIONS {dimensions}\nPOINTS {grid.size} float\n"
        + "".join(f"{x:14.6e} {y:14.6e} {z:14.6e}\n" for x, y, z in points)
        + f"{'CELL' if cells else 'POINT'}_DATA {field.size}\n"
        + "SCALARS CON double 1\nLOOKUP_TABLE default\n"
        + "".join(f"{value}\n" for value in field.transpose(order).ravel())
    )
    return path


@pytest.mark.parametrize(("order", "dimensions"), [((0, 1), "5 4 1"), ((1, 0, 2), "3 5 4")])
def test_listed_points_are_placed_by_their_coordinates(tmp_path, geometry_of, order, dimensions):
    field = FIELD if len(order) == 3 else FIELD[..., 0]
    path = listed(tmp_path / "a.vtk", grid := geometry_of(field.shape), order, dimensions, field)
    np.testing.assert_array_equal(read_field(path, grid), field)


def test_cells_between_listed_points(tmp_path, geometry_of, refusal):
    corners, grid = geometry_of((6, 5), "truncated"), geometry_of((5, 4), "no_flux")
    path = listed(tmp_path / "a.vtk", corners, (0, 1), "5 6 1", FIELD[..., 0], cells=True)
    np.testing.assert_array_equal(read_field(path, grid), FIELD[..., 0])
    listed(path, corners, (0, 1), "6 5 1", FIELD[..., 0], cells=True)
    assert "write DIMENSIONS 5 6 1" in refusal(path, grid)
    path.write_text(path.read_text().replace("7.500000e-01", "9.500000e-01", 1))
    assert "no regular grid" in refusal(path, grid)
