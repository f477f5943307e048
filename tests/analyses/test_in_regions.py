"""Measures, figures and exports of fields that end at the wall of a region."""

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure
from support import BOUNDARIES, carry_out
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import nchlib
from nchlib.analyses.measures.domains import Domains
from nchlib.analyses.measures.norms import NORMS
from nchlib.analyses.measures.structure import structure
from nchlib.errors import InputError
from nchlib.geometry.geometry import geometry_of
from nchlib.plots import fields, snapshots
from nchlib.plots.domains import Picture
from nchlib.plots.style import house_style
from nchlib.results.runs import Run
from nchlib.storage.paraview import export_paraview

KEYS = {"epsilon": 0.2, "initial": "0.5*sin(pi*x)", "t_end": 1e-3, "steps": 1, "verify": False}
DISC = "hypot(x, y) < 0.9"


def grid_of(region, n, ndim=2, **keys):
    return geometry_of(
        nchlib.Case(**KEYS | {"domain": [[-1, 1]] * ndim} | keys, region=region, n=n)
    )


def domains(grid, field):
    return Domains(grid.restricted(field + np.zeros(grid.shape)), grid, 0, 1e-6)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_a_full_region_has_no_interface_and_each_side_of_a_thin_wall_is_apart(ndim, boundary):
    radius = " + ".join(f"{axis}^2" for axis in "xyz"[:ndim])
    grid = grid_of(f"({radius} < 0.7)*(abs(x - 0.03) > 0.06)", 16, ndim, boundary=boundary)
    full, half = domains(grid, 1.0), domains(grid, np.sign(grid.mesh["x"] - 0.03))
    assert (full.count, full.euler, full.interface, full.percolates) == (2, 2, 0, False)
    assert full.sizes.sum() == pytest.approx(grid.volume) and full.fraction == pytest.approx(1)
    assert (half.count, half.interface, half.flat_share) == (1, 0, 0)
    assert half.sizes == pytest.approx([(grid.weights * (grid.mesh["x"] > 0.03)).sum()])


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_a_plane_cuts_a_block_exactly(ndim):
    grid = grid_of(
        "*".join(f"(abs({x}) < 0.5)" for x in "xyz"[:ndim]), 16, ndim, boundary="no_flux"
    )
    found = domains(grid, grid.mesh["x"] - 0.1)
    assert (found.fraction, found.interface) == pytest.approx((0.4, 1), rel=1e-5)


def test_a_drop_on_the_wall_of_a_ring_and_a_channel_that_percolates():
    grid = grid_of(f"({DISC})*(hypot(x, y) > 0.4)", 100)
    half = domains(grid, grid.mesh["x"] + 0.4 * grid.mesh["y"] + 1e-3)
    assert (half.fraction, half.interface) == pytest.approx((0.5, 1), rel=0.03)
    assert (half.euler, domains(grid, 1.0).euler, domains(grid, 0.0).flat_share) == (1, 0, 1)
    channel = grid_of("abs(y) < 0.5", 20, boundary=["periodic", "no_flux"])
    assert domains(channel, channel.mesh["y"]).percolates and channel.width == pytest.approx(1)
    assert not domains(channel, np.cos(np.pi * channel.mesh["x"])).percolates


def test_norms_and_lengths_of_waves_in_a_disc():
    grid = grid_of(DISC, 128)
    x = grid.restricted(grid.mesh["x"])
    assert NORMS["max"].of(grid, x) == pytest.approx(0.9, abs=2 / 128)
    assert NORMS["h1"].of(grid, x) ** 2 == pytest.approx(np.pi * (0.81 + 0.81**2 / 4), rel=0.02)
    ours, whole = (
        structure(np.cos(8 * np.pi * g.restricted(g.mesh["x"] + 0 * g.mesh["y"])), g)
        for g in (grid, grid.box)
    )
    assert ours.correlation_length == pytest.approx(whole.correlation_length, rel=0.03)
    assert ours.length == pytest.approx(whole.length, rel=0.05)
    assert ours.factor @ ours.k == pytest.approx(whole.factor @ whole.k, rel=0.2)


@pytest.mark.parametrize(
    ("analysis", "cure"),
    [({"space_convergence": {"norm": "h-1"}}, "use `l2`, `max` or `h1`"), ("pfhub", "no region")],
)
def test_what_needs_a_box_is_refused(tmp_path, analysis, cure):
    case = KEYS | {
        "epsilon": "sqrt(2.5)",
        "mobility": 4,
        "domain": [[0, 200]] * 2,
        "region": "x < 90",
    }
    with pytest.raises(InputError, match=cure):
        carry_out(tmp_path, {"case": case, "sweep": {"n": [8, 16]}, "analyses": [analysis]})


@pytest.fixture(scope="module")
def disc(tmp_path_factory):
    path = tmp_path_factory.mktemp("disc") / "run.nc"
    nchlib.run(nchlib.Case(**KEYS, region="hypot(x - 0.1, y) < 0.7", n=16, fields=["mu"]), path)
    return Run.alone(path)


@pytest.mark.parametrize("cmap", [None, "gray"])
def test_the_colour_beyond_the_region_is_not_in_the_colour_map(disc, cmap):
    with house_style():
        snapshots.fill(figure := Figure(), [disc], snapshots.Choices(cmap=cmap))
    image = figure.axes[0].images[0]
    beyond = image.to_rgba(image.get_array())[~disc.grid.inside.T]
    used = mpl.colormaps[cmap or "RdBu_r"](np.arange(256))
    assert (beyond == beyond[0]).all() and beyond[0, 3] == 1
    assert abs(used - beyond[0]).max(axis=1).min() > 0.1
    assert image.get_clim() == pytest.approx((-0.5, 0.5), abs=0.02)


def test_pictures_of_domains_and_lines_show_the_region(disc):
    picture = Picture.of(disc, 0, domains(disc.grid, disc.field(0)).labels.numbers)
    assert ((picture.numbers < 0) != disc.grid.inside).all()
    line = grid_of("(x > -0.5)*(abs(x - 0.3) > 0.1)", 20, 1, boundary="no_flux")
    np.testing.assert_allclose(fields.spans_beyond(line), [[-1, -0.5], [0.2, 0.4]])


def test_vtk_blanks_the_nodes_beyond_the_region(disc, tmp_path):
    export_paraview(disc.path, tmp_path / "run.pvd")
    reader = vtkXMLImageDataReader()
    reader.SetFileName(str(tmp_path / "run" / "phi_0001.vti"))
    reader.Update()
    image, inside = reader.GetOutput(), disc.grid.inside.ravel(order="F")
    assert [bool(image.IsPointVisible(i)) for i in range(inside.size)] == inside.tolist()
    assert (np.isfinite(vtk_to_numpy(image.GetPointData().GetArray("mu"))) == inside).all()
