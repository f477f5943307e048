"""The measures of domains, against shapes whose measures are known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import measure

from nchlib.analyses.measures import domains
from nchlib.analyses.measures.domains import Domains
from nchlib.geometry.geometry import Geometry

PI = np.pi
WALLS = ["periodic", "no_flux", "truncated"]


def shape(distance, lengths, counts, boundary="periodic"):
    """The domains where `distance` is positive, with interfaces about two cells wide."""
    grid = Geometry(tuple((-side / 2, side / 2) for side in lengths), counts, boundary)
    field = np.tanh(distance(*grid.mesh.values()) / (1.5 * max(grid.spacings)))
    return Domains(np.broadcast_to(field, grid.shape), grid, 0, 1e-6)


def of_array(field, boundary="periodic", spacings=(1, 1, 1)):
    counts = tuple(size - (boundary == "truncated") for size in np.shape(field))
    box = tuple((0, n * h) for n, h in zip(counts, spacings, strict=False))
    return Domains(np.array(field, float), Geometry(box, counts, boundary), 0, 1e-6)


def topology(found):
    return found.count, found.euler, found.percolates


@pytest.mark.parametrize("boundary", [*WALLS, ("periodic", "no_flux"), ("no_flux", "periodic")])
def test_a_disc_on_the_corners_is_cut_only_by_real_walls(boundary):
    def disc(x, y):
        return 0.4 - np.hypot(1 - abs(x), 0.7 - abs(y))

    found = shape(disc, (2, 1.4), (50, 61), boundary)
    pieces = 2 ** sum(not layout.is_periodic for layout in found.grid.layouts)
    assert topology(found) == (pieces, pieces, False)
    assert found.sizes == pytest.approx([PI * 0.16 / pieces] * pieces, rel=0.005)
    assert found.fraction == pytest.approx(PI * 0.16 / 2.8, rel=0.005)
    assert found.interface == pytest.approx(2 * PI * 0.4, rel=0.005)


@pytest.mark.parametrize("boundary", [*WALLS, ("periodic", "no_flux", "periodic")])
def test_a_ball_on_the_corners(boundary):
    def ball(x, y, z):
        return 0.4 - np.sqrt(sum((0.5 - abs(along)) ** 2 for along in (x, y, z)))

    found = shape(ball, (1, 1, 1), (24, 29, 35), boundary)
    pieces = 2 ** sum(not layout.is_periodic for layout in found.grid.layouts)
    assert topology(found) == (pieces, pieces, False)
    assert found.fraction == pytest.approx(4 / 3 * PI * 0.4**3, rel=0.01)
    assert found.mean_radius == pytest.approx(0.4 / pieces ** (1 / 3), rel=0.005)
    assert found.interface == pytest.approx(4 * PI * 0.4**2, rel=0.01)


@pytest.mark.parametrize("boundary", WALLS)
def test_intervals(boundary):
    found = shape(lambda x: np.maximum(abs(x) - 0.813, 0.207 - abs(x)), (2,), (50,), boundary)
    sizes = [0.374, 0.414] if boundary == "periodic" else [0.187, 0.414, 0.187]
    assert topology(found) == (len(sizes), len(sizes), False) and found.interface == 4
    assert 2 * found.radii == pytest.approx(sizes, rel=0.005)


def test_slanted_stripes_wind_round_the_torus():
    found = shape(lambda x, y: np.sin(2 * PI * (2 * x + 4 * y) + 0.3) / 28, (1, 1), (64, 80))
    assert topology(found) == (2, 0, True)  # as many as the greatest common divisor
    assert found.interface == pytest.approx(2 * np.hypot(2, 4), rel=0.002)
    assert found.sizes == pytest.approx([0.25, 0.25], rel=0.002)


def test_reaching_across_a_periodic_box_is_not_winding_round_it():
    field = -np.ones((8, 8))
    field[:5, 1] = field[4, 1:5] = field[4:, 4] = field[:3, 4] = 1  # over one turn of a spiral
    assert topology(of_array(field)) == (1, 1, False)
    assert topology(of_array(field, "no_flux")) == (2, 2, True)
    field[0, 1:5] = 1
    assert topology(of_array(field)) == (1, 0, True)


@pytest.mark.parametrize(
    ("distance", "expected"),
    [
        (lambda x, y, z: 0.12 - np.hypot(np.hypot(0.5 - abs(x), y) - 0.3, z), (1, 0, False)),
        (lambda x, y, z: 0.1 - abs(np.sqrt(x * x + y * y + z * z) - 0.3), (1, 2, False)),
        (lambda x, y, z: 0.2 - np.hypot(x, y) + 0 * z, (1, 0, True)),
        (lambda x, y, z: np.sqrt(x * x + y * y + z * z) - 0.3, (1, 1, True)),
        (lambda *at: sum(np.cos(2 * PI * along) for along in at), (1, -2, True)),
    ],
    ids=["torus", "shell", "cylinder", "cavity", "Schwarz P"],
)
def test_euler_numbers_in_a_periodic_cube(distance, expected):
    assert topology(shape(distance, (1, 1, 1), (20, 20, 20))) == expected


def test_the_gyroid_has_its_published_area_and_genus():
    def gyroid(*at):
        x, y, z = (2 * PI * along for along in at)
        return (np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x)) / 20

    found = shape(gyroid, (1, 1, 1), (31, 31, 31))
    assert topology(found) == (1, -4, True)  # half of the surface's -8 in a cubic cell
    assert (found.fraction, found.interface) == pytest.approx((0.5, 3.092), rel=0.005)


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("boundary", WALLS[:2])
def test_uniform_fields(ndim, boundary):
    noise = 1e-15 * np.random.default_rng(0).normal(size=(9,) * ndim)
    at_level, full = of_array(noise, boundary), of_array(noise + 1, boundary)
    assert topology(at_level) == (0, 0, False) and np.isnan(at_level.mean_radius)
    assert (at_level.fraction, at_level.interface, at_level.flat_share) == (0, 0, 1)
    assert topology(full) == (1, boundary != "periodic", True)
    assert (full.fraction, full.interface, full.flat_share) == (1, 0, 0)


def test_rounding_does_not_join_a_chequerboard_whose_edges_lie_on_nodes():
    found = shape(lambda x, y: np.sin(PI * x) * np.sin(PI * y), (2, 2), (16, 16))
    assert topology(found) == (2, 2, False) and found.flat_share == 0


@st.composite
def rough_fields(draw, dimensions=(1, 2, 3)):
    ndim = draw(st.sampled_from(dimensions))
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    field = random.normal(draw(st.sampled_from([-0.5, 0, 0.5])), size=random.integers(2, 8, ndim))
    boundary = tuple(map(str, random.choice(WALLS[:2], ndim)))
    return field, draw(st.sampled_from([boundary, boundary, "truncated"])), random


@settings(max_examples=60)
@given(rough_fields())
def test_shifts_reflections_and_swaps_of_axes_change_nothing(drawn):
    field, boundary, random = drawn
    spacings, order = random.uniform(0.5, 2, field.ndim), random.permutation(field.ndim)
    before = of_array(field, boundary, spacings)
    for axis, layout in enumerate(before.grid.layouts):
        field = np.roll(field, random.integers(8) * layout.is_periodic, axis)
        field = np.flip(field, axis) if random.integers(2) else field
    swapped = boundary if boundary == "truncated" else tuple(boundary[axis] for axis in order)
    after = of_array(field.transpose(order), swapped, spacings[order])
    assert topology(after) == topology(before)
    assert np.sort(after.sizes) == pytest.approx(np.sort(before.sizes), rel=1e-9)
    # Marching cubes cut a bent polygon into triangles in a way that depends on the axes.
    assert after.interface == pytest.approx(before.interface, rel=0.1 if field.ndim == 3 else 1e-9)


@settings(max_examples=40)
@given(rough_fields((2, 3)))
def test_counts_and_euler_numbers_agree_with_other_methods(drawn):
    field = drawn[0]
    box, torus = of_array(field, "no_flux"), of_array(field)
    assert box.euler == measure.euler_number(field > 0, connectivity=1)
    if field.ndim == 2:
        holes = ndimage.label(np.pad(field < 0, 1, constant_values=True), np.ones((3, 3)))[1] - 1
        assert box.euler == box.count - holes
    # A torus of twice the size covers this one 2^d times, and so each domain that does not wind.
    cover, sheets = of_array(np.tile(field, (2,) * field.ndim)), 2**field.ndim
    assert cover.euler == sheets * torus.euler
    assert (~cover.labels.percolating).sum() == sheets * (~torus.labels.percolating).sum()
    assert torus.percolates or cover.count == sheets * torus.count
    assert torus.fraction + of_array(-field).fraction == pytest.approx(1)


def test_slabs_do_not_show(monkeypatch):
    field = np.random.default_rng(0).normal(size=(7, 5, 6))
    whole = of_array(field)
    expected = [whole.interface, *whole.sizes]
    monkeypatch.setattr(domains, "CELLS_AT_ONCE", 60)
    parts = of_array(field)
    assert [parts.interface, *parts.sizes] == pytest.approx(expected, rel=1e-6)
